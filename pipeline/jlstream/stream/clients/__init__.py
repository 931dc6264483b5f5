"""Adapters of the two Kafka client libraries to the interface in `stream/client.py`."""
