"""Make sure of a topic before writing to it."""

import logging
from contextlib import closing

from jlstream.stream.client import MissingTopicError, library
from jlstream.stream.options import KafkaOptions

log = logging.getLogger(__name__)


def require_topic(options: KafkaOptions, topic: str) -> None:
    """Raise unless the topic exists in the cluster of `options`."""
    with closing(library(options).open_admin(options)) as admin:
        admin.survey(topic)


def ensure_topic(options: KafkaOptions, topic: str, partitions: int = 1) -> None:
    """Make the topic if it does not exist."""
    with closing(library(options).open_admin(options)) as admin:
        try:
            admin.survey(topic)
        except MissingTopicError:
            admin.create(topic, partitions)
            log.info("Created the topic %r; partitions: %d.", topic, partitions)
