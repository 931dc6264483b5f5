"""A drifting stream with nothing to download, made from the docstrings of Python's own library.

`corpus` makes the vectors, `stream` writes and searches them at once, and `folder` keeps samples.
"""
