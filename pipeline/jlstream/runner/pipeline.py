"""Put together the source, the store or sink, and the server that a config names."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial

from jlstream import __version__
from jlstream.cluster.node import run_node
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.config import Config
from jlstream.engine import Engine
from jlstream.kafka.options import KafkaOptions
from jlstream.progress import Progress
from jlstream.projection import kernel_name
from jlstream.runner.ingest import ingest
from jlstream.runner.relay import relay
from jlstream.runner.store_opener import StoreOpener
from jlstream.server.service import FED_BY_SOURCE, fed_by_kafka
from jlstream.server.serving import RunningServer, serve
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import FileSourceOptions, SourceOptions, require_files
from jlstream.sources.summary import RunSummary
from jlstream.text import counted

log = logging.getLogger("jlstream")

OpenProgress = Callable[[str], AbstractContextManager[Progress]]
"""Given the unit, "records" or "B", shows the progress of reading for as long as it is entered."""


def run_pipeline(
    config: Config, stop: threading.Event, *, until_idle: bool, bar: OpenProgress
) -> None:
    """Work until `stop` is set or there is nothing left to do. A server outlasts its files."""
    log.info("jlstream %s, on the %s kernel.", __version__, kernel_name())
    if isinstance(config.source, FileSourceOptions):
        require_files(config.source.paths)
    if config.sink is not None:
        _relay(config, stop, until_idle, bar)
    elif config.store is None:
        with ExitStack() as stack:
            _serve(stack, config, None, None)
            stop.wait()
    elif config.cluster is not None:
        _shard(config, stop, until_idle)
    else:
        opener = StoreOpener(config.store, config.projection, config.index, config.monitor)
        with closing(opener):
            _index(config, opener, stop, until_idle, bar)
    log.info("Stopped.")


def serve_beside_writer(config: Config, stop: threading.Event) -> None:
    """Serve searches of a store that another process writes."""
    assert config.store is not None
    with Engine.open(config.store, read_only=True) as engine, ExitStack() as stack:
        _announce(None, engine)
        _serve(stack, config, engine, None)
        stop.wait()


def describe_source(source: SourceOptions) -> str:
    """Name a source in a few words."""
    if isinstance(source, KafkaOptions):
        names = ", ".join(source.topics) or f"that match {source.topic_pattern}"
        return f"the topic{'' if len(source.topics) == 1 else 's'} {names} at {source.servers}"
    if len(source.paths) == 1:
        return str(source.paths[0])
    return counted(len(source.paths), "file") if source.paths else "standard input"


def _index(
    config: Config, opener: StoreOpener, stop: threading.Event, until_idle: bool, bar: OpenProgress
) -> None:
    source = config.source
    engine = opener(None) if source else opener.now()
    if engine is not None:
        _announce(None, engine)
    meter = SourceMeter() if source else None
    with ExitStack() as stack:
        server = _serve(stack, config, engine, meter)
        opener.on_create = partial(_announce, server)
        if source:
            log.info("Reading %s.", describe_source(source))
            with bar("records" if isinstance(source, KafkaOptions) else "B") as progress:
                summary = ingest(
                    source,
                    opener,
                    metric=config.index.metric,
                    dead_letters=config.dead_letters,
                    stop=stop,
                    until_idle=until_idle,
                    meter=meter,
                    progress=progress,
                )
            if isinstance(source, FileSourceOptions) and not stop.is_set():
                log.info("Caught up: read %s to the end.", describe_source(source))
            _sum_up(summary)
            if opener.engine is None:
                log.warning("No vector came, so no store was made.")
                return
        if server and not until_idle:
            stop.wait()


def _shard(config: Config, stop: threading.Event, until_idle: bool) -> None:
    cluster, source, server = config.cluster, config.source, config.server
    assert cluster and server and config.store and isinstance(source, KafkaOptions)  # Checked.
    settings = ShardSettings(config.store, config.projection, config.index, config.monitor)
    log.info("Reading a share of %s.", describe_source(source))
    letters = config.dead_letters
    _sum_up(run_node(cluster, source, settings, server, letters, stop=stop, until_idle=until_idle))


def _sum_up(summary: RunSummary) -> None:
    log.info("%s", summary.describe_counts())
    if summary.rejected and summary.dead_letters:
        log.warning("Rejected records are kept in %s.", summary.dead_letters)


def _relay(config: Config, stop: threading.Event, until_idle: bool, bar: OpenProgress) -> None:
    source, sink, meter = config.source, config.sink, SourceMeter()
    assert isinstance(source, KafkaOptions) and sink is not None  # Config has checked both.
    with ExitStack() as stack:
        if config.server:
            server = stack.enter_context(
                serve(config.server, None, meter, writable=False, relay=True)
            )
            log.info("Serving health checks and metrics on %s", server.url)
        summary = relay(
            source,
            sink,
            config.projection,
            metric=config.index.metric,
            monitor=config.monitor,
            dead_letters=config.dead_letters,
            stop=stop,
            until_idle=until_idle,
            meter=meter,
            progress=stack.enter_context(bar("records")),
        )
    relayed = counted(summary.stored + summary.deleted, "record")
    log.info("Relayed %s, rejected %s.", relayed, f"{summary.rejected:,}")


def _serve(
    stack: ExitStack, config: Config, engine: Engine | None, meter: SourceMeter | None
) -> RunningServer | None:
    if config.server is None:
        return None
    refusal = None
    if config.source or (engine is not None and fed_by_kafka(engine.positions)):
        refusal = FED_BY_SOURCE
    elif engine is not None and engine.read_only:
        refusal = "another process writes this store, so this server only reads it"
    server = stack.enter_context(
        serve(
            config.server,
            engine,
            meter,
            writable=not refusal,
            read_only_reason=refusal or "",
            store_path=config.store.path if config.store else None,
        )
    )
    served = []
    if config.store:
        served.append(f"the collection {config.server.collection}{', read-only,' * bool(refusal)}")
    if config.server.data_dir:
        hosted = counted(len(server.catalog.collections) - len(served), "collection")
        served.append(f"{config.server.data_dir}, which has {hosted},")
    log.info(
        "Serving %s on %s and its dashboard on %s/dashboard",
        *(" and ".join(served), server.url, server.url),
    )
    return server


def _announce(server: RunningServer | None, engine: Engine) -> None:
    if server:
        server.attach(engine)
    shape = engine.projection
    log.info(
        "The store %s holds %s: %s, %s %d -> %d.",
        *(engine.path, counted(len(engine), "point"), engine.metric),
        *(shape.kind, shape.input_dim, shape.dim),
    )
