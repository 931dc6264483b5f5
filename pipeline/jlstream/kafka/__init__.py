"""Kafka as raw records and offsets, with two client libraries behind one interface.

Only `clients` and `groups` know either library. `reader.TopicReader` rides out outages and
rebalances, and reads from the positions that its caller keeps, which `cursors` checks against what
Kafka still holds. Nothing here decodes a record.
"""
