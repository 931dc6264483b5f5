"""One decoded document to its records, wherever it came from.

`reader` opens envelopes, `changes` reads Debezium's, and `rows` reads the object inside, whose
parts `fields` finds.
"""
