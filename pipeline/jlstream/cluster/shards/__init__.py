"""This node's own partitions: a store for each, which the topic can always build again."""
