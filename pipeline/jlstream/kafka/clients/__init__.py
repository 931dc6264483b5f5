"""kafka-python and confluent-kafka, each adapted to `kafka.interface`, and loaded when chosen."""

from jlstream.errors import import_extra
from jlstream.kafka.interface import ClientLibrary
from jlstream.kafka.options import KafkaOptions, TlsOptions


def client_library(options: KafkaOptions) -> ClientLibrary:
    """Return the client library that `options` names."""
    if isinstance(options.tls, TlsOptions):
        options.tls.check_files()
    if options.client == "kafka-python":
        from jlstream.kafka.clients import kafka_python

        return kafka_python
    import_extra("confluent_kafka", extra="confluent", feature="`client: confluent-kafka`")
    from jlstream.kafka.clients import confluent

    return confluent
