"""Run one shard node: join the group, follow its share of the topic, and serve."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from jlstream.cluster.app import NodeApp
from jlstream.cluster.backend import ClusterBackend
from jlstream.cluster.options import ClusterOptions
from jlstream.cluster.peers.client import PeerClient
from jlstream.cluster.peers.directory import OwnerDirectory
from jlstream.cluster.shards import folder
from jlstream.cluster.shards.ingester import ShardIngester
from jlstream.cluster.shards.local import LocalShards
from jlstream.cluster.shards.reads import ShardRead
from jlstream.cluster.shards.retention import warn_of_retention
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import from_stored
from jlstream.server.options import ServerOptions
from jlstream.server.serving import serve
from jlstream.sources.child_process import ChildProcessSource
from jlstream.sources.dead_letters.sinks import FILE_NAME, DeadLetterTopic
from jlstream.sources.group_source import FORGET, GroupSource
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions
from jlstream.sources.prefetch import PrefetchQueue
from jlstream.sources.progress_log import ProgressLogger
from jlstream.sources.summary import RunSummary

log = logging.getLogger(__name__)

_CHORE_SECONDS = 0.5


def run_node(
    options: ClusterOptions,
    source: KafkaOptions,
    settings: ShardSettings,
    server: ServerOptions,
    letters: DeadLetterOptions,
    *,
    stop: threading.Event,
    until_idle: bool = False,
) -> RunSummary:
    """Work until `stop` is set or, with `until_idle`, this node's partitions are caught up."""
    meter, signature = SourceMeter(), settings.signature(options.group, source.only_topic)
    host = options.own_address(server.host, server.port or 1).host
    if ":" not in host:  # A server without a key must know the name that others call it by.
        server = replace(server, allowed_hosts=(*server.allowed_hosts, host))
    with ExitStack() as stack:
        stack.enter_context(folder.claimed(settings.folder, source.only_topic))
        after_server = stack.enter_context(ExitStack())
        listening = stack.enter_context(
            serve(server, None, meter, writable=False, make_app=NodeApp)
        )
        address = options.own_address(server.host, listening.port)
        peers = after_server.enter_context(closing(PeerClient(options, server, address, signature)))
        directory = after_server.enter_context(closing(OwnerDirectory(source, options, address)))
        shards = LocalShards(settings, options.node, directory.confirms)
        backend = ClusterBackend(settings, shards, directory, peers, meter, signature)
        listening.attach(backend)
        log.info(
            "Node %s of the group %s is serving the collection %s on %s and is known as %s.",
            *(options.node, options.group, server.collection, listening.url, address),
        )
        note = _NodeNoteWriter(backend, options.group, source.only_topic)
        note.update()
        if not directory.wait_for_name(stop):
            return RunSummary()
        warn_of_retention(source)
        timeout = {"session.timeout.ms": round(1000 * options.session_timeout)}
        member = replace(source, client_options={**source.client_options, **timeout})
        stored = folder.stored_partitions(settings.folder)
        child = stack.enter_context(closing(_share_source(member, backend, stored, letters)))
        letter_topic = None
        if letters.topic:
            letter_topic = stack.enter_context(
                closing(DeadLetterTopic(source, letters.topic, stop))
            )
        ingester = ShardIngester(
            settings,
            shards,
            child,
            stored=stored,
            letters=letters,
            letter_topic=letter_topic,
            meter=meter,
            max_lag=server.ready_max_lag,
        )
        after_server.callback(ingester.close)

        def free_what_has_moved() -> None:
            # Until its new owner has caught up, a partition may come back, as in a slow start.
            if served := backend.gather(ingester.spare, ShardRead("count")).counts:
                child.committed({FORGET: list(served)})

        stack.enter_context(_repeating(free_what_has_moved))
        feed = stack.enter_context(closing(PrefetchQueue(child)))
        progress_log = ProgressLogger()
        while not stop.is_set() and (chunks := feed.take(0.1)) is not None:
            ingester.take(chunks)
            progress_log.update(ingester.summary.records, meter.snapshot())
            directory.check()
            note.update()
            if until_idle and meter.snapshot().caught_up:
                break
    files = str(settings.folder / "partition-*" / FILE_NAME)
    ingester.summary.dead_letters = f"the topic {letters.topic}" if letters.topic else files
    return ingester.summary


def _share_source(
    source: KafkaOptions, backend: ClusterBackend, stored: list[int], letters: DeadLetterOptions
) -> ChildProcessSource:
    settings = backend.settings
    positions = {
        partition: at
        for number in stored
        for partition, at in from_stored(folder.stored_positions(settings.folder, number)).items()
        if partition == (source.only_topic, number)
    }
    destination = settings.destination(empty=not any(at.offset for at in positions.values()))
    membership = backend.directory.membership
    return ChildProcessSource(
        GroupSource(source, membership, destination, positions, long_run=letters.stop_after)
    )


class _NodeNoteWriter:
    """Keeps the folder's note true, writing it only when it changes."""

    def __init__(self, backend: ClusterBackend, group: str, topic: str) -> None:
        own = backend.directory.own
        self._backend = backend
        self._names = {"group": group, "node": own.name, "address": str(own.address)}
        self._names["topic"] = topic
        self._states: dict[int, str] | None = None

    def update(self) -> None:
        if (states := self._backend.shards.states()) != self._states:
            folder.write_note(self._backend.settings.folder, self._names | {"states": states})
            self._states = states


@contextmanager
def _repeating(chore: Callable[[], None]) -> Iterator[None]:
    """Do a chore that waits for other nodes, so that storing does not."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(_CHORE_SECONDS):
            chore()

    threading.Thread(target=repeat, name="jlstream-chore", daemon=True).start()
    try:
        yield
    finally:
        done.set()
