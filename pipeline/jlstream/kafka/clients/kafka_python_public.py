"""The steps for which jlstream would rather use kafka-python's private names, done without them.

Reading is slower this way, and these faults of kafka-python 3.0.13 are not guarded against, unless
the release in use has mended them:

- An unclean leader election may go unnoticed, and records be skipped after it.
- A refused login may look like an outage.
- A topic that is deleted while it is read may be made again, if the broker makes topics on demand.
- Reading stops at a header whose name is not UTF-8, or at a transaction marker that compaction has
  emptied.
"""

import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from kafka import errors

from jlstream.kafka.interface import EpochOffset


class PublicApi:
    """The fallback for a release that `PrivateApi` does not fit."""

    def open_network(self, default: Callable[..., Any], config: Mapping[str, object]) -> Any:
        """Return what the library's `kafka_client` setting asks for. `default` is its own."""
        return default(**config)

    def prepare_consumer(self, consumer: Any) -> None:
        """Act on a new consumer, before it has fetched anything."""

    def seek(self, consumer: Any, part: Any, at: Any) -> None:
        """Go to an OffsetAndMetadata. The public call takes no epoch."""
        consumer.seek(part, at.offset)

    def position(self, consumer: Any, part: Any) -> EpochOffset:
        """Return what a consumer reads next in a partition, with the epoch if it can be had."""
        return EpochOffset(consumer.position(part, timeout_ms=0))

    def commit_transaction(
        self, producer: Any, offsets: Mapping[Any, Any], generation: object
    ) -> None:
        """Commit with a group's offsets. These calls take no timeout."""
        producer.send_offsets_to_transaction(offsets, generation)
        producer.commit_transaction()

    def transaction_error(self, producer: Any, sent: Iterable[Any]) -> BaseException | None:
        """Return the fault that ended a transaction, if it is known. `sent` has its futures."""
        return next((future.exception for future in sent if future.failed()), None)

    def abandon(self, producer: Any) -> None:
        """Close a producer that still has unsent records, without waiting for them."""

        def close() -> None:
            with suppress(errors.KafkaError):
                producer.close()  # Which returns once they are sent, or have timed out.

        threading.Thread(target=close, name="jlstream-close", daemon=True).start()
