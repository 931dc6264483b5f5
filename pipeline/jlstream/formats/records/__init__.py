"""One decoded document to its records, wherever it came from.

`reader` opens envelopes and change events, and `fields` finds the parts of what is inside.
"""
