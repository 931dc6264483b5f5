"""Inverted lists of sign codes, which grow by splitting. A code knows its own error.

`Index` is the way in. `lists` holds the codes, `growth` adds rows and splits lists, and `effort`
says how far a search goes. `native/` has the inner loops, and `numpy_fallback` the formulas.
"""
