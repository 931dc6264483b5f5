"""Make sure of a topic before writing to it."""

import logging
from contextlib import closing

from jlstream.kafka.clients import open_admin
from jlstream.kafka.errors import MissingTopicError
from jlstream.kafka.options import KafkaOptions

log = logging.getLogger("jlstream.stream.topics")


def require_topic(options: KafkaOptions, topic: str) -> None:
    """Raise unless the topic exists in the cluster of `options`."""
    with closing(open_admin(options)) as admin:
        admin.describe(topic)


def ensure_topic(options: KafkaOptions, topic: str, partitions: int = 1) -> None:
    """Make the topic if it does not exist."""
    with closing(open_admin(options)) as admin:
        try:
            admin.describe(topic)
        except MissingTopicError:
            admin.create(topic, partitions)
            log.info("Created the topic %r; partitions: %d.", topic, partitions)
