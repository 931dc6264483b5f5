"""`jlstream demo`: index the standard library's docstrings, and measure what the map costs."""

import argparse
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from jlstream.cli.commands.status import describe_ratios
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.text import byte_size, one_line, print_fields, shorten

if TYPE_CHECKING:
    from jlstream.arrays import Vector
    from jlstream.demo.corpus import DemoCorpus
    from jlstream.engine import Engine

_QUESTIONS = (
    "remove a directory tree",
    "wait for a thread to terminate",
    "pick a random element of a sequence",
)
_K = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("questions", nargs="*", metavar="TEXT", help="what to look for, in place of the examples")
    add("--store", type=Path, metavar="DIR", help="keep the store in this new folder")


def run(arguments: argparse.Namespace) -> int:
    from jlstream.demo.corpus import DemoCorpus, new_store
    from jlstream.store import exists

    if arguments.store and exists(arguments.store):
        raise InputError(f"{arguments.store} holds a store already. Give --store a new folder.")
    with progress_bar("reading docstrings", "modules") as progress:
        corpus = DemoCorpus(progress)
    with new_store(arguments.store) as engine:
        with progress_bar("indexing", "vectors") as progress:
            corpus.stream_into(engine, progress)
        _describe(engine)
        for question in arguments.questions or _QUESTIONS:
            _answer(engine, question, corpus.embed([question])[0])
        _measure(engine, corpus)
    print("\nNext, your own vectors: jlstream init FILE, or jlstream init --topic NAME")
    return 0


def _describe(engine: "Engine") -> None:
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


def _measure(engine: "Engine", corpus: "DemoCorpus") -> None:
    vectors, queries = corpus.vectors, corpus.queries
    status, distortion = engine.status(), engine.distortion()
    saved = vectors.nbytes / status["index_bytes"]
    print()
    print_fields(
        [
            ("distortion", describe_ratios(distortion.as_dict(), distortion.eps)),
            (
                "recall",
                f"{corpus.recall(engine, _K):.3f} of the top {_K} of exact search, "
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
