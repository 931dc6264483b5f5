"""`jlstream demo`: index the standard library's docstrings, and measure what the map costs."""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from jlstream.cli.progress import progress_bar
from jlstream.cli.status import describe_ratios
from jlstream.cli.text import byte_size, one_line, print_fields, shorten
from jlstream.errors import InputError, JlstreamError
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions

if TYPE_CHECKING:
    from jlstream.arrays import Matrix, Vector
    from jlstream.cli.docstrings import Docstring
    from jlstream.engine import Engine

_QUESTIONS = (
    "remove a directory tree",
    "wait for a thread to terminate",
    "pick a random element of a sequence",
)
_HELD_OUT = 200
_BATCH = 500
_K = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("questions", nargs="*", metavar="TEXT", help="what to look for, in place of the examples")
    add("--store", type=Path, metavar="DIR", help="keep the store in this new folder")


def run(arguments: argparse.Namespace) -> int:
    from jlstream.cli.docstrings import INPUT_DIM, HashedWords, read_docstrings
    from jlstream.engine import Engine
    from jlstream.store import exists

    if arguments.store and exists(arguments.store):
        raise InputError(f"{arguments.store} holds a store already. Give --store a new folder.")
    with progress_bar("reading docstrings", "modules") as progress:
        docstrings = read_docstrings(progress)
    if len(docstrings) < 5 * _HELD_OUT:
        raise JlstreamError("The demo reads Python's own source, which this installation lacks.")
    embed = HashedWords([docstring.text for docstring in docstrings])
    held_out = docstrings[:: len(docstrings) // _HELD_OUT][:_HELD_OUT]
    stored = sorted({*docstrings} - {*held_out})
    vectors = embed([docstring.text for docstring in stored])
    with (
        tempfile.TemporaryDirectory(prefix="jlstream-demo-") as scratch,
        Engine.open(
            StoreOptions(arguments.store or Path(scratch) / "store"),
            ProjectionOptions(input_dim=INPUT_DIM),
            IndexOptions(metric="cosine"),
        ) as engine,
    ):
        _stream(engine, stored, vectors)
        for question in arguments.questions or _QUESTIONS:
            _answer(engine, question, embed([question])[0])
        _measure(engine, vectors, embed([docstring.text for docstring in held_out]))
    print("\nNext, your own vectors: jlstream init FILE, or jlstream init --topic NAME")
    return 0


def _stream(engine: "Engine", docstrings: "list[Docstring]", vectors: "Matrix") -> None:
    from jlstream.batch import Batch, encode_payload

    with progress_bar("indexing", "vectors") as progress:
        for start in range(0, len(docstrings), _BATCH):
            part = docstrings[start : start + _BATCH]
            payloads = [encode_payload({"text": text}) for _, text in part]
            engine.write(Batch([name for name, _ in part], vectors[start:][:_BATCH], payloads))
            progress(start + len(part), len(docstrings))
        engine.settle()
    projection = engine.projection
    print(f"Streamed {len(engine):,} docstrings of Python's standard library into a store.")
    print(
        f"Each is {projection.input_dim:,} numbers, from hashed words, "
        f"which a random {projection.kind} map takes to {projection.dim:,}."
    )


def _answer(engine: "Engine", question: str, query: "Vector") -> None:
    import orjson

    print(f'\nNearest to "{one_line(question)}":')
    if not query.any():
        print("  No docstring has any of these words.")
        return
    columns = shutil.get_terminal_size((100, 24)).columns
    for hit in engine.search(query, 3):
        text = orjson.loads(hit.payload or b"{}")["text"]
        print(shorten(f"  {hit.score:.2f}  {hit.id}: {text}", columns - 1))


def _measure(engine: "Engine", vectors: "Matrix", queries: "Matrix") -> None:
    status, distortion = engine.status(), engine.distortion()
    saved = vectors.nbytes / status["index_bytes"]
    print()
    print_fields(
        [
            ("distortion", describe_ratios(distortion.as_dict(), distortion.eps)),
            (
                "recall",
                f"{_recall(engine, vectors, queries):.3f} of the top {_K} of exact search, "
                f"over {len(queries)} docstrings left out",
            ),
            (
                "memory",
                f"{byte_size(status['index_bytes'])} of index for {byte_size(vectors.nbytes)} "
                f"of vectors, which stay on disk: {saved:.0f} times less",
            ),
            ("kernel", status["kernel"]),
        ]
    )


def _recall(engine: "Engine", vectors: "Matrix", queries: "Matrix") -> float:
    """Compare with a plain matrix product. A hit that ties with the true k-th counts as true."""
    import numpy as np

    lengths = np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(vectors, axis=1))
    bars = np.sort(queries @ vectors.T / lengths, axis=1)[:, -_K] - 1e-6
    found = sum(
        hit.score >= bar
        for query, bar in zip(queries, bars, strict=True)
        for hit in engine.search(query, _K)
    )
    return float(found / (_K * len(queries)))
