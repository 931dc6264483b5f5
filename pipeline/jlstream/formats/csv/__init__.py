"""Delimited text, whose layout is found from its first rows and then holds for the rest.

`profiles`, `columns` and `vector_column` serve Parquet, Arrow and workbooks too, so a table is read
alike in any format.
"""
