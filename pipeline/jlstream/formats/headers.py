"""Kafka headers that carry what a key and raw floats cannot."""

ID = "jlstream.id"
"""The id as JSON, where the key alone would not give it back: an integer, for one."""

PAYLOAD = "jlstream.payload"

ACTION = "jlstream.action"
"""`keep_vector` or `truncate`, on a message with an empty value."""

CHANGE = "jlstream.change"
"""The fields of a `RowChange` as JSON, on a record that is only part of a row."""

PLAIN = "jlstream.plain"
"""On a dead letter: the value is the plain JSON message, whatever the source's field names."""

ORIGINAL = "jlstream.original"
"""On a dead letter: the text of the table row that the value was made from."""
