"""`jlstream run --check`: try each part of a config, storing and committing nothing."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from jlstream.batch import Batch
from jlstream.cluster.shards.folder import is_node
from jlstream.config import Config
from jlstream.engine import Engine
from jlstream.errors import InputError, OptionError
from jlstream.formats import VectorConstraints
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.topics import require_topic
from jlstream.options import StoreOptions
from jlstream.projection import Projection, choose
from jlstream.runner.pipeline import describe_source
from jlstream.runner.store_opener import no_input_dim
from jlstream.server.catalog.data_dir import check_data_dir, is_served
from jlstream.server.options import ServerOptions
from jlstream.server.serving import serve
from jlstream.sources.chunk import count_upserts
from jlstream.sources.options import FileSourceOptions, SourceOptions, require_files
from jlstream.sources.peek import peek
from jlstream.sources.summary import RunSummary
from jlstream.store import exists
from jlstream.store.lock import has_writer
from jlstream.text import counted

ReportFinding = Callable[[str, str], None]
"""Takes the name of a part, such as "source", and what was found of it."""

SAMPLE = 100


def check(config: Config, report: ReportFinding) -> None:
    """Report each part that works, and raise at the first that does not."""
    report("config", "valid")
    projection, metric = None, config.index.metric or ("cosine" if config.store else "l2")
    keeps_originals = config.store is None or config.store.keep_originals is not False
    if config.store and exists(config.store.path):
        settings = config.store, config.projection, config.index, config.monitor
        with Engine.open(*settings, read_only=True) as engine:
            projection, metric = engine.projection, engine.metric
            keeps_originals = engine.keep_originals
            report("store", f"{engine.path} holds {counted(len(engine), 'point')}, and fits")
    elif config.store and config.cluster and is_node(config.store.path):
        report("store", f"{config.store.path} holds this node's shards")
    elif config.store:
        report("store", f"{config.store.path} will be made")
    if config.store:
        _check_writable("store.path", config.store.path)
    input_dim = projection.input_dim if projection else config.projection.input_dim
    sample = None
    if config.source:
        sample = _sample(
            config.source, VectorConstraints(input_dim, nonzero=metric == "cosine"), report
        )
        if count_upserts(sample) and not sample.projected:
            input_dim = sample.vectors.shape[1]
    elif input_dim is None and config.store:
        raise no_input_dim()
    if projection is None and input_dim:
        projection = choose(
            replace(config.projection, input_dim=input_dim), index_only=keeps_originals
        )
    if sample is not None and sample.projected:
        _check_relayed(sample, projection, keeps_originals)
    if projection:
        report("map", f"{projection.kind} {projection.input_dim} -> {projection.dim}, {metric}")
    if config.sink and isinstance(config.source, KafkaOptions):
        require_topic(config.source, config.sink.topic)
        report("sink", f"the topic {config.sink.topic} exists")
    if config.server:
        _check_server(config.server, config.store, report)


def _check_server(server: ServerOptions, store: StoreOptions | None, report: ReportFinding) -> None:
    """The run that this config is to replace may hold the port. It then holds the store too."""
    if server.data_dir:
        check_data_dir(server.data_dir)
        _check_writable("server.data_dir", server.data_dir)
    running = (store and has_writer(store.path)) or (server.data_dir and is_served(server.data_dir))
    trial = replace(server, data_dir=None)
    try:
        with serve(trial, None, None, writable=False) as listening:
            report("server", f"can listen on {listening.url if server.port else server.host}")
    except OptionError as error:
        if error.key != "server.port" or not running:
            raise
        with serve(replace(trial, port=0), None, None, writable=False):
            report("server", f"the port {server.port} is taken: stop the running jlstream first")


def _check_writable(key: str, path: Path) -> None:
    path = path.absolute()
    nearest: Path = next(folder for folder in (path, *path.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise OptionError(key, f"needs {nearest} to be a folder that you can write to.")


def _sample(source: SourceOptions, expected: VectorConstraints, report: ReportFinding) -> Batch:
    if isinstance(source, FileSourceOptions):
        require_files(source.paths)
    batch, summary = peek(source, expected, SAMPLE), RunSummary()
    summary.add(batch)
    seen = len(batch) + summary.rejected
    found = (
        f"{len(batch):,} good of the first {counted(seen, 'record')}" if seen else "empty so far"
    )
    report("source", f"{describe_source(source)}: {found}")
    for line in summary.list_causes():
        report("", f"rejected {line}")
    if summary.rejected > len(batch):  # One stray record in a topic must not fail it for good.
        raise InputError(f"Most records would be rejected: {summary.causes.most_common(1)[0][0]}")
    return batch


def _check_relayed(sample: Batch, projection: Projection | None, keeps_originals: bool) -> None:
    if keeps_originals or projection is None:
        raise OptionError(
            "source.topic",
            "holds a relay's output. "
            "That needs a new store with the relay's `projection:` and `keep_originals: false`.",
        )
    if count_upserts(sample) and (dim := sample.vectors.shape[1]) != projection.dim:
        raise OptionError("projection.dim", f"is {projection.dim}, but the relay's is {dim}.")
