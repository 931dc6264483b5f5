"""The maps' inner loops in C. Each gives the same bits as its NumPy fallback.

The headers are free of Python, so other C code can include them.
"""
