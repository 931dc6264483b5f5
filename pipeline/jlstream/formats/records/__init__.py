"""One decoded document to its records, wherever it came from.

`reader` opens envelopes, `changes` reads Debezium's, `record_lists` those that hold many records,
and `rows` reads the object inside, whose parts `fields` finds.
"""
