"""The demo's data: the docstrings of Python's standard library, as vectors of hashed words."""

import ast
import math
import re
import sysconfig
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.progress import Progress

INPUT_DIM = 768  # As long as many text models' vectors.
_PLACES = 8  # For each word, so that two words that share a place still differ.
_FEWEST_WORDS = 4
_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3", "distutils"}
_Definition = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


class Docstring(NamedTuple):
    """The first paragraph of a docstring, and the dotted name that it describes."""

    name: str
    text: str

    @property
    def module(self) -> str:
        """The module or package at the top of the name."""
        return self.name.partition(".")[0]


def read_docstrings(progress: Progress) -> list[Docstring]:
    """Return each distinct docstring of the standard library. Modules are parsed, never run."""
    root = Path(sysconfig.get_path("stdlib"))
    tops = [top for top in root.iterdir() if top.name not in _LEFT_OUT]
    paths = sorted(
        path for top in tops for path in [top, *top.glob("**/*")] if path.suffix == ".py"
    )
    by_name: dict[str, str] = {}
    for done, path in enumerate(paths, 1):
        module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        by_name.update(_walk(_parse(path), module))
        progress(done, len(paths))
    by_text = {text: name for name, text in by_name.items()}
    return [Docstring(name, text) for text, name in by_text.items()]


def _parse(path: Path) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, OSError):  # Distributions add templates and broken links.
        return ast.Module([], [])


def _walk(node: _Definition, name: str) -> Iterator[Docstring]:
    text = " ".join((ast.get_docstring(node) or "").split("\n\n")[0].split())
    if len(_words(text)) >= _FEWEST_WORDS:
        yield Docstring(name, text)
    for child in node.body:
        if isinstance(child, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            yield from _walk(child, f"{name}.{child.name}")


def _words(text: str) -> list[str]:
    """Split into words, cutting the commonest endings so that `files` meets `file`."""
    words = re.findall(r"[a-z][a-z0-9]+", text.lower())
    return [re.sub(r"(?<=\w{3})(ing|ed|es|e|s|ly)$", "", word) for word in words]


@cache
def _hashed(word: str) -> tuple[Rows, Rows]:
    """Return a word's places, and its sign in each."""
    digest = blake2b(word.encode(), digest_size=2 * _PLACES).digest()
    numbers = np.frombuffer(digest, "<u2").astype(np.int64)
    return numbers // 2 % INPUT_DIM, numbers % 2 * 2 - 1


class HashingVectorizer:
    """Turns text into vectors. Each word adds its weight, by rarity, to a few hashed places."""

    def __init__(self, texts: Sequence[str]) -> None:
        counts = Counter(word for text in texts for word in set(_words(text)))
        self._weights = {word: math.log(len(texts) / count) for word, count in counts.items()}

    def __call__(self, texts: Sequence[str]) -> Matrix:
        """Return a row for each text. It is all zeros if none of its words is known."""
        vectors = np.zeros((len(texts), INPUT_DIM), np.float32)
        for vector, text in zip(vectors, texts, strict=True):
            for word in sorted(set(_words(text)) & self._weights.keys()):
                places, signs = _hashed(word)
                vector[places] += signs * self._weights[word]
        return vectors
