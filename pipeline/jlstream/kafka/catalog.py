"""Which topics a source follows, and what each of them is like."""

import logging
import math
import time
from dataclasses import replace

from jlstream.kafka.errors import KafkaError, MissingTopicError, UnreachableError
from jlstream.kafka.interface import Admin, TopicMetadata
from jlstream.kafka.options import KafkaOptions

log = logging.getLogger("jlstream.stream.watch")

_LISTING_SECONDS = 5.0
"""How late a new topic, or a new setting, is found: as late as a group finds a new partition."""


class TopicCatalog:
    """Describes a source's topics, keeping their names and settings for a few seconds."""

    def __init__(self, options: KafkaOptions, *, quiet: bool) -> None:
        self._options = options
        self._quiet = quiet
        self._names = options.topics
        self._retentions: dict[str, float | None] = {}
        self._unreadable: set[str] = set()
        self._listed = -math.inf
        self._found_any = False

    def describe(self, admin: Admin) -> dict[str, TopicMetadata]:
        """Return each topic as it is now. Those that only a pattern names may come and go."""
        if time.monotonic() > self._listed + _LISTING_SECONDS:
            if self._options.topic_pattern:
                self._names = tuple(sorted(filter(self._options.follows, admin.topics())))
            self._retentions, self._listed = {}, time.monotonic()
        found = {}
        for topic in self._names:
            try:
                metadata = admin.describe(topic)
            except MissingTopicError:
                if self._options.topic_pattern:
                    continue
                raise
            if topic not in self._retentions:
                self._retentions[topic] = self._delete_retention(admin, topic)
            found[topic] = replace(metadata, delete_retention=self._retentions[topic])
        if not found and not self._found_any:
            raise MissingTopicError(
                f"Kafka at {self._options.servers} has no topic whose whole name matches "
                f"`{self._options.topic_pattern}`. Check source.topic_pattern, or create one."
            )
        self._found_any = True
        return found

    def _delete_retention(self, admin: Admin, topic: str) -> float | None:
        if topic in self._unreadable:
            return None
        try:
            settings = admin.settings(topic)
            compacted = "compact" in settings["cleanup.policy"]
            return int(settings["delete.retention.ms"]) / 1000 if compacted else None
        except UnreachableError:
            raise
        except (KafkaError, KeyError) as error:  # A login that may not read them can get none.
            self._unreadable.add(topic)
            if not self._quiet:
                log.warning(
                    "The settings of the topic %s could not be read (%s). If it is compacted, "
                    "missed deletes go unreported. Grant the login DescribeConfigs on it.",
                    *(topic, error),
                )
            return None
