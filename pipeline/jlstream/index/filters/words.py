"""The words of one key's strings, for `text`, `text_any` and `phrase`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Rows

TextMatch = Literal["text", "text_any", "phrase"]

_WORD = re.compile(r"[^\W_]+")  # Qdrant's default tokenizer: runs of letters and digits, lowered.
_END = ""
"""Follows the words of each string, so that no phrase runs on into the next. Its code is 0."""


def first_words(text: str, most: int) -> tuple[str, ...]:
    """Return the words of `text`, up to `most`."""
    return tuple(word[0].lower() for word in islice(_WORD.finditer(text), most))


@dataclass(frozen=True)
class WordColumn:
    """All the words of `count` rows, in order and by code."""

    count: int
    vocabulary: dict[str, int]
    codes: NDArray[Any]
    ends: Rows
    """For each string, where it ends in `codes`."""
    rows: Rows
    """For each string, its row."""

    @classmethod
    def of(cls, count: int, values: Iterable[tuple[int, Any]]) -> "WordColumn":
        """Split the strings among (row, value) pairs."""
        words, rows = list[str](), list[int]()
        for row, value in values:
            if type(value) is str:
                words += map(str.lower, _WORD.findall(value))
                words.append(_END)
                rows.append(row)
        vocabulary = {word: code for code, word in enumerate(dict.fromkeys([_END, *words]))}
        codes = np.fromiter(map(vocabulary.get, words), np.min_scalar_type(len(vocabulary)))
        return cls(count, vocabulary, codes, np.flatnonzero(codes == 0), np.array(rows, np.int64))

    @classmethod
    def concat(cls, columns: Sequence["WordColumn"]) -> "WordColumn":
        """Return the rows of `columns`, one after another."""
        vocabulary = dict(columns[0].vocabulary)
        codes, rows, count = [columns[0].codes], [columns[0].rows], columns[0].count
        for column in columns[1:]:
            recoding = [vocabulary.setdefault(word, len(vocabulary)) for word in column.vocabulary]
            codes.append(np.array(recoding, np.min_scalar_type(len(vocabulary)))[column.codes])
            rows.append(column.rows + count)
            count += column.count
        joined = np.concatenate(codes)
        return cls(count, vocabulary, joined, np.flatnonzero(joined == 0), np.concatenate(rows))

    def holding(self, words: Sequence[str], match: TextMatch) -> Mask:
        """Return the rows with a string that holds all the `words`, any, or all in a run."""
        codes = [self.vocabulary[word] for word in words if word in self.vocabulary]
        passed = np.zeros(self.count, np.bool_)
        if not codes or (len(codes) < len(words) and match != "text_any"):
            return passed
        runs = [codes] if match == "phrase" else [[code] for code in set(codes)]
        found = np.zeros(len(self.ends), np.int16)
        for run in runs:
            places = np.flatnonzero(self.codes == run[0])
            for code in run[1:]:
                places = places[self.codes[places + 1] == code] + 1
            found[self.ends.searchsorted(places)] += 1  # Once, however often a string is listed.
        passed[self.rows[found >= (1 if match == "text_any" else len(runs))]] = True
        return passed
