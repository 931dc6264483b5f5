"""The index's inner loops in C. `index/numpy_fallback.py` says the same in NumPy."""
