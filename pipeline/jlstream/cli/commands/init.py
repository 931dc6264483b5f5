"""`jlstream init`: write a short, commented config for a file or a topic."""

import argparse
import json
import re
import shlex
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.logs import log
from jlstream.errors import InputError
from jlstream.formats.options import FileOptions, MessageFormat, VectorConstraints
from jlstream.options import Metric
from jlstream.sources.options import require_files
from jlstream.text import one_line

if TYPE_CHECKING:
    from jlstream.sources.options import SourceOptions

_SAMPLE = 100
_TEMPLATE = """\
source:
{source}

projection:
  {input_dim}
  dim: auto  # Half of input_dim, but no less than 384. `jlstream plan` weighs other sizes.

index:
  metric: {metric}  # cosine, l2 or dot: the one that the vectors were made for.

store:
  path: {store}  # Rejected records go to dead-letters.jsonl in this folder.

server:  # Qdrant's REST API and /dashboard. Remove this section to ingest only.
  port: ${{JLSTREAM_PORT:-6333}}
  collection: embeddings
"""


def configure(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("files", nargs="*", default=[], type=Path, metavar="FILE", help="vectors to look at")
    either("--topic", metavar="NAME", help="a Kafka topic to look at")
    add = parser.add_argument
    add(
        "--bootstrap-servers",
        default="127.0.0.1:9092",
        metavar="HOST:PORT",
        help="the topic's broker (default: 127.0.0.1:9092)",
    )
    add("--format", choices=get_args(MessageFormat)[:-1], help="of its messages (default: json)")
    add("--metric", choices=get_args(Metric), default="cosine", help="(default: cosine)")
    add("--store", default="./data", metavar="DIR", help="the store to name (default: ./data)")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("jlstream.yaml"),
        metavar="CONFIG",
        help="a new file, or - for standard output (default: jlstream.yaml)",
    )
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.store import exists

    output = arguments.output
    if str(output) != "-" and output.exists():
        raise InputError(f"{output} exists already. Remove it, or name another with --output.")
    source = _source(arguments)
    input_dim = _input_dim(source)
    text = _TEMPLATE.format(
        source="\n".join(f"  {line}" for line in _source_lines(source)),
        input_dim=(
            f"input_dim: {input_dim}  # The length of the vectors, as found."
            if input_dim
            else "# input_dim: 768  # Left out, it is taken from the first records."
        ),
        metric=arguments.metric,
        store=_yaml(arguments.store),
    )
    if exists(Path(arguments.store)):
        log.warning(
            "%s holds a store already, to which this config adds. For a new one, give --store.",
            arguments.store,
        )
    if str(output) == "-":
        print(text, end="")
        return 0
    with output.open("x", encoding="utf-8") as file:
        file.write(text)
    name = one_line(shlex.quote(str(output)))
    print(f"Wrote {name}. Next:\n  jlstream run {name} --check\n  jlstream run {name}")
    return 0


def _source(arguments: argparse.Namespace) -> "SourceOptions":
    from jlstream.kafka.options import KafkaOptions
    from jlstream.sources.options import FileSourceOptions

    options = file_options(arguments)
    if arguments.topic is None:
        if arguments.format:
            raise InputError("--format is for a topic. For a file, use --input-format.")
        require_files(arguments.files)
        if arguments.files == [Path("-")]:
            return FileSourceOptions(kind="stdin", **vars(options))
        return FileSourceOptions(paths=tuple(arguments.files), **vars(options))
    paths = {name: getattr(options, name) for name in ("id_field", "vector_field", "payload_field")}
    if options != FileOptions(**paths):
        raise InputError("Of the flags for files, only the three --*-field ones apply to a topic.")
    return KafkaOptions(
        bootstrap_servers=arguments.bootstrap_servers,
        topic=arguments.topic,
        format=arguments.format or "json",
        **paths,
    )


def _input_dim(source: "SourceOptions") -> int | None:
    """Read a few records. A broker that cannot be reached may only want a login."""
    from jlstream.kafka.errors import UnreachableError
    from jlstream.sources.chunk import count_upserts
    from jlstream.sources.peek import peek

    try:
        batch = peek(source, VectorConstraints(), _SAMPLE)
    except UnreachableError as error:
        log.warning("%s If it needs a login, add `sasl:` and `tls:` under `source:`.", error)
        return None
    if batch.projected:
        raise InputError(
            "The topic holds a relay's output. Start from the relay's config, and put "
            "`store: {path: ./data, keep_originals: false}` in place of its sink."
        )
    if len(batch.rejected) > len(batch):
        first = batch.rejected[0]
        flag = "--format" if source.kind == "kafka" else "--input-format"
        raise InputError(
            f"Most records cannot be read, such as {first.place}: {first.cause}. "
            f"Say how with {flag}, --vector-field or --id-field."
        )
    return int(batch.vectors.shape[1]) if count_upserts(batch) else None


def _source_lines(source: "SourceOptions") -> Iterator[str]:
    """Yield where the source is, and each other setting that is not at its default."""
    always = ("kind", "bootstrap_servers", "topic", "paths")
    defaults = type(source)(
        **{name: getattr(source, name) for name in always if hasattr(source, name)}
    )
    for name in dict.fromkeys([*always, *(field.name for field in fields(source))]):
        value = getattr(source, name, ())
        if value != () and (name in always or value != getattr(defaults, name)):
            yield f"{name}: {_yaml(value)}"


def _yaml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, bool):
        return json.dumps(value)
    text = str(value).replace("${", "$${")
    plain = re.fullmatch(r"[\w./][\w./:-]*\w", text) and text.lower() != "null"
    return text if plain else json.dumps(text, ensure_ascii=False)
