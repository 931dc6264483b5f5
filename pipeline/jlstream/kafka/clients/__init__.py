"""kafka-python and confluent-kafka, each adapted to `kafka.interface`, and loaded when chosen.

No client may be called from two threads at once. No call waits without end: see `deadlines`.
"""

from types import ModuleType
from typing import cast

from jlstream.errors import import_extra
from jlstream.kafka.clients.deadlines import DeadlineClient
from jlstream.kafka.interface import Admin, Consumer, GroupMembership, Producer
from jlstream.kafka.options import KafkaOptions, TlsOptions


def open_admin(options: KafkaOptions) -> Admin:
    """Connect to ask about topics."""
    return cast(Admin, DeadlineClient(client_library(options).open_admin, options))


def open_consumer(options: KafkaOptions, membership: GroupMembership | None = None) -> Consumer:
    """Connect to read. With `membership`, join that group on the source's one topic."""
    opener = client_library(options).open_consumer
    return cast(Consumer, DeadlineClient(opener, options, membership))


def open_producer(options: KafkaOptions, transactional_id: str | None = None) -> Producer:
    """Connect to write. An earlier producer with this `transactional_id` is fenced."""
    opener = client_library(options).open_producer
    return cast(Producer, DeadlineClient(opener, options, transactional_id))


def client_library(options: KafkaOptions) -> ModuleType:
    """Return the adapter that `options` names, refusing a missing extra or missing TLS files."""
    if isinstance(options.tls, TlsOptions):
        options.tls.check_files()
    if options.client == "kafka-python":
        from jlstream.kafka.clients import kafka_python

        return kafka_python
    import_extra("confluent_kafka", extra="confluent", feature="`client: confluent-kafka`")
    from jlstream.kafka.clients import confluent

    return confluent
