"""Whether a topic keeps enough for a partition to be rebuilt from it."""

import logging
from collections.abc import Mapping
from contextlib import closing

from jlstream.kafka.clients import open_admin
from jlstream.kafka.errors import KafkaError, MissingTopicError
from jlstream.kafka.options import KafkaOptions

log = logging.getLogger("jlstream.cluster.retention")


def expiring_by(settings: Mapping[str, str]) -> list[str]:
    """Return the settings by which a topic drops records that nothing has replaced."""
    if "delete" not in settings["cleanup.policy"]:
        return []
    limits = ("retention.ms", "retention.bytes")
    return [f"{name}={settings[name]}" for name in limits if int(settings[name]) >= 0]


def warn_of_retention(source: KafkaOptions) -> None:
    """Warn if a partition that moves would lose points. A missing topic is an error."""
    try:
        with closing(open_admin(source)) as admin:
            admin.describe(source.only_topic)
            settings = admin.settings(source.only_topic)
        limits = expiring_by(settings)
    except MissingTopicError:
        raise
    except (KafkaError, KeyError) as error:  # A login that may not read them can get none.
        log.warning(
            "The retention of the topic %s could not be read (%s). "
            "Unless it keeps every point, a partition that moves loses those that have expired.",
            *(source.only_topic, error),
        )
        return
    if limits:
        log.warning(
            "The topic %s expires records (%s). A partition that moves is rebuilt from the "
            "topic, and loses the points that have expired. Set cleanup.policy=compact, or "
            "retention.ms=-1 and retention.bytes=-1.",
            *(source.only_topic, ", ".join(limits)),
        )
