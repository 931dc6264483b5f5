"""A thread that describes topics and commits offsets, so that fetching never waits for either."""

import logging
import threading
import time
from collections.abc import Mapping

from jlstream.kafka.catalog import TopicCatalog
from jlstream.kafka.clients import client_library, open_admin
from jlstream.kafka.errors import KafkaError, UnreachableError
from jlstream.kafka.interface import Admin, Partition, TopicMetadata
from jlstream.kafka.options import KafkaOptions

log = logging.getLogger("jlstream.stream.watch")

_METADATA_SECONDS = 1.0
"""How stale the lag, and the offsets that lag tools see, may be."""
_LONGEST_BACKOFF = 8.0
_REMINDER_SECONDS = 60.0


class TopicWatcher:
    """Keeps recent metadata by topic, and says in the log when Kafka goes and comes back.

    The thread `jlstream-watch` describes and commits. `fresh` runs on its caller's thread too, so
    the lock guards the admin client. The offsets to commit are replaced whole, and never changed.
    """

    def __init__(self, options: KafkaOptions, *, quiet: bool = False) -> None:
        self.problem: str | None = None
        self._options = options
        self._quiet = quiet
        client_library(options)  # A missing extra is the caller's error, at once.
        self._catalog = TopicCatalog(options, quiet=quiet)
        self._admin: Admin | None = None
        self._metadata: Mapping[str, TopicMetadata] | None = None
        self._fatal: Exception | None = None
        self._wanted: Mapping[Partition, int] = {}
        self._committed: Mapping[Partition, int] = self._wanted
        self._commit_failures = 0
        self._reminded = 0.0
        self._lock = threading.Lock()
        self._answered = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="jlstream-watch", daemon=True)
        self._thread.start()

    def latest(self, seconds: float) -> Mapping[str, TopicMetadata] | None:
        """Return the last metadata, waiting up to `seconds` for the first. Raise a fatal fault."""
        self._answered.wait(seconds)
        if self._fatal:
            raise self._fatal
        return self._metadata

    def fresh(self) -> Mapping[str, TopicMetadata]:
        """Describe the topics now."""
        with self._lock:
            try:
                self._admin = self._admin or open_admin(self._options)
                self._metadata = self._catalog.describe(self._admin)
            except UnreachableError:
                self._disconnect()  # The next attempt starts from the bootstrap servers.
                raise
            return self._metadata

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Have these offsets committed to the group soon, and at the latest on closing."""
        if offsets:
            self._wanted = {**self._wanted, **offsets}

    def close(self) -> None:
        """Stop, giving the last commit a few seconds."""
        self._closing.set()
        self._thread.join(4 if self.problem is None and self._metadata else 0)

    def _run(self) -> None:
        try:
            self._watch()
            for _ in range(10):  # A new cluster takes a moment to choose a coordinator.
                if self._commit():
                    break
                time.sleep(0.2)
        except Exception as error:
            self._fatal = error
            self._answered.set()
        finally:
            with self._lock:
                self._disconnect()

    def _watch(self) -> None:
        pause = 0.0
        while not self._closing.wait(pause):
            try:
                self.fresh()
            except UnreachableError as error:
                pause = min(2 * pause, _LONGEST_BACKOFF) if self.problem else 0.5
                self._complain(str(error))
                continue
            if self.problem:
                log.info("Kafka at %s answers again.", self._options.servers)
            self.problem, pause = None, _METADATA_SECONDS
            self._answered.set()
            self._commit()

    def _complain(self, problem: str) -> None:
        due = not self.problem or time.monotonic() > self._reminded + _REMINDER_SECONDS
        if due and not self._quiet:
            log.warning("%s. Retrying, with back-off.", problem)
            self._reminded = time.monotonic()
        self.problem = problem

    def _commit(self) -> bool:
        """Return whether there is no point in trying again."""
        wanted, group = self._wanted, self._options.group or "jlstream"
        with self._lock:
            if wanted is self._committed or self._admin is None:
                return True
            topics = self._metadata or {}
            try:
                if offsets := {p: at for p, at in wanted.items() if p.topic in topics}:
                    self._admin.commit(group, offsets)
            except UnreachableError:
                return False
            except KafkaError as error:
                self._commit_failures += 1
                if self._commit_failures == 1:
                    log.warning(
                        "Offsets were not committed to the group %r (%s). Only lag tools miss "
                        "them. Set source.group to a group that no other consumer uses.",
                        group,
                        error,
                    )
                return True
        self._committed = wanted
        return True

    def _disconnect(self) -> None:
        if self._admin:
            self._admin.close()
            self._admin = None
