"""`jlstream search`: the nearest points to a file's vectors, or to a point. It never writes."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import add_store, positive
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.options import StoreOptions
from jlstream.text import one_line, shorten

if TYPE_CHECKING:
    from collections.abc import Iterator

    from jlstream.batch import Id
    from jlstream.engine import Engine, Found
    from jlstream.index.filters import Filter

_SCORES = {"cosine": "similarity", "l2": "distance", "dot": "dot product"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    query = parser.add_mutually_exclusive_group(required=True).add_argument
    query("file", nargs="?", type=Path, metavar="FILE", help="the queries, or - for standard input")
    query("--id", help="in place of FILE: a stored point, which is left out of its own hits")
    add_store(parser)
    add("-k", type=positive, default=10, metavar="N", help="hits for each query (default: 10)")
    add("--where", metavar="JSON", help="a filter on payloads, as in the HTTP API")
    add("--exact", action="store_true", help="compare with every stored vector")
    add("--json", action="store_true", help="print one JSON object for each query")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.engine import Engine

    where, done = _filter(arguments.where), 0
    with (
        Engine.open(StoreOptions(arguments.store), read_only=True) as engine,
        progress_bar("search", "queries", hidden=sys.stdout.isatty()) as progress,
    ):
        estimated = not engine.keep_originals
        if estimated:
            log.warning("scores are estimates, since this store keeps no original vectors")
        answers = _by_vector if arguments.id is None else _by_id
        for done, (query, hits) in enumerate(answers(engine, arguments, where), 1):
            if arguments.json:
                print(_as_json(query, hits, estimated))
            else:
                print(_as_table(query, hits, _SCORES[engine.metric], estimated))
            progress(done, None)
    if not done:
        raise InputError(f"{arguments.file} holds no vectors to search for.")
    return 0


def _by_vector(
    engine: "Engine", arguments: argparse.Namespace, where: "Filter | None"
) -> "Iterator[tuple[Id, list[Found]]]":
    from jlstream.formats import VectorConstraints, read_batches
    from jlstream.formats.files.strict import check_upserts

    expected = VectorConstraints(engine.projection.input_dim, nonzero=engine.metric == "cosine")
    for batch in read_batches(arguments.file, file_options(arguments), expected):
        check_upserts(batch, arguments.file)
        for query, vector in zip(batch.ids, batch.vectors, strict=True):
            yield query, engine.search(vector, arguments.k, where, exact=arguments.exact)
        sys.stdout.flush()  # Whoever writes queries to a pipe may wait for the answers.


def _by_id(
    engine: "Engine", arguments: argparse.Namespace, where: "Filter | None"
) -> "Iterator[tuple[Id, list[Found]]]":
    from jlstream.batch import check_id

    found = engine.retrieve([check_id(arguments.id)], with_vectors=True)
    if not found or found[0].vector is None:
        raise InputError(f"{arguments.store} has no point with the id {arguments.id!r}.")
    own, depth = found[0], arguments.k + 1  # A point is not its own neighbour.
    hits = engine.search(found[0].vector, depth, where, exact=arguments.exact, projected=True)
    yield own.id, [hit for hit in hits if hit.id != own.id][: arguments.k]


def _filter(text: str | None) -> "Filter | None":
    from jlstream.index.filters import parse_filter

    if text is None:
        return None
    try:
        return parse_filter(json.loads(text))
    except InputError as error:
        raise InputError(f"--where: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"--where is not JSON ({error}). An example: "
            """--where '{"must": [{"key": "lang", "match": {"value": "en"}}]}'"""
        ) from None


def _as_json(query: "Id", hits: "list[Found]", estimated: bool) -> str:
    shown = [
        {"id": hit.id, "score": hit.score}
        | ({"payload": json.loads(hit.payload)} if hit.payload else {})
        for hit in hits
    ]
    return json.dumps({"query": query, "hits": shown} | ({"estimated": True} if estimated else {}))


def _as_table(query: "Id", hits: "list[Found]", score: str, estimated: bool) -> str:
    heading = f"estimated {score}" if estimated else score
    ids = [one_line(hit.id) for hit in hits]
    width = min(max(map(len, ids), default=0), 40)
    lines = [f"query {one_line(query)}, by {heading}:" + ("" if hits else " no hits")]
    for name, hit in zip(ids, hits, strict=True):
        payload = shorten(hit.payload.decode(), 100) if hit.payload else ""
        lines.append(f"  {hit.score:>#11.6g}  {name:<{width}}  {payload}".rstrip())
    return "\n".join(lines)
