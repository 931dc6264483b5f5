"""A reader is a function from a `ReadContext` to `RowChunk`s, one of which ends at its `cut`.

Checking, numbering and resuming are done for it. It raises InputError for a fault of the whole
file alone: a bad row goes among the faults of its `RawBatch`.
"""
