"""Lists of words and their vectors, as GloVe, word2vec and fastText write them, with no quoting."""

import re
from collections import Counter
from collections.abc import Sequence

from jlstream.formats.csv.cells import cell_kind

_COUNT_LINE = re.compile(r"([0-9]{1,12}) ([0-9]{1,9})\s*")
_QUOTED = re.compile(r'"((?:[^"]++|"")*+)"')


def declared_count(lines: Sequence[str]) -> int | None:
    """Return the count of words, if the first line has that and the length, as in word2vec."""
    if not (found := _COUNT_LINE.fullmatch(lines[0])) or len(lines) < 2:
        return None
    rows = [line.split() for line in lines[1:] if line.strip()]
    fitting = [row for row in rows if len(row) == int(found[2]) + 1]
    only_numbers = int(found[2]) == 1 and all(cell_kind(row[0]) == "number" for row in fitting)
    return int(found[1]) if 2 * len(fitting) > len(rows) and not only_numbers else None


def word_list_width(lines: Sequence[str], delimiter: str) -> int | None:
    """Return the cells in a row, if most are a bare word and then numbers alone."""
    if delimiter not in " \t":
        return None
    rows = [line.rstrip("\r\n \t").split(delimiter) for line in lines]
    words = [row for row in rows if len(row) > 1 and _are_numbers(row[1:3] + row[-1:])]
    quoted = sum(len(row[0]) > 2 and bool(_QUOTED.fullmatch(row[0])) for row in words)
    if 2 * len(words) <= len(rows) or 2 * quoted > len(words):
        return None
    width = Counter(map(len, words)).most_common(1)[0][0]
    return (
        width if _are_numbers(next(row for row in words[::-1] if len(row) == width)[1:]) else None
    )


def split_word_row(line: str, delimiter: str, width: int) -> list[str] | None:
    """Return a word, which may hold quotes and spaces, and its values. None for any other line."""
    word, *values = line.rstrip("\r\n \t").rsplit(delimiter, width - 1)
    if len(values) != width - 1 or not _are_numbers([values[0], values[-1]]) or "" in values:
        return None
    if line.find('"', len(word)) >= 0:
        return None
    quoted = _QUOTED.fullmatch(word)
    if quoted and any(mark in quoted[1] for mark in (delimiter, '"', ",")):
        return [quoted[1].replace('""', '"'), *values]  # As pandas and Excel quote, if they must.
    rest, parted, last = word.strip(" ").rpartition(delimiter)
    if parted and (delimiter != " " or cell_kind(last) == "number" or not rest.strip()):
        return None  # The row has a value too many.
    return [word, *values]


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(cell_kind(cell) == "number" for cell in cells)
