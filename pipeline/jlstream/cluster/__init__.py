"""Shards: one index over several nodes, which a Kafka consumer group holds together."""
