"""Real vectors with nothing to download: the docstrings of Python's own standard library."""
