"""Filters on payloads and ids: a condition is a scan of columns, and gives a set of rows."""

from jlstream.index.filters.conditions import Filter
from jlstream.index.filters.parser import parse_filter

__all__ = ["Filter", "parse_filter"]
