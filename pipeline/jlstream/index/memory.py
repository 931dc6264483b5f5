"""Handing freed memory back to the operating system."""

import ctypes


def return_free_memory() -> None:
    """Building frees many small blocks, which glibc would otherwise keep."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
