"""Delimited text, whose layout is found from its first rows and then holds for the rest.

`columns` and `cells` serve Parquet too, so a table is read alike in either format.
"""
