"""Kafka as raw records and offsets, with two client libraries behind one interface.

Only `clients` and `groups` know either library. `reader.TopicReader` rides out outages, expiry
and rebalances, and reads from the offsets that its caller keeps. Nothing here decodes a record.
"""
