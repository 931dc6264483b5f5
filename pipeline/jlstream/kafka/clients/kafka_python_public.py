"""The steps for which jlstream would rather use kafka-python's private names, done without them."""

import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from kafka import errors

from jlstream.kafka.interface import REQUEST_SECONDS

NO_ANSWER = "a transaction got no answer"


class PublicApi:
    """The fallback for a release that `PrivateApi` does not fit. It loses and doubles no record."""

    def open_network(self, default: Callable[..., Any], config: Mapping[str, object]) -> Any:
        """Return what the library's `kafka_client` setting asks for. `default` is its own."""
        return default(**config)

    def prepare_consumer(self, consumer: Any) -> None:
        """Act on a new consumer, before it has fetched anything."""

    def commit_transaction(
        self, producer: Any, offsets: Mapping[Any, Any], generation: object
    ) -> None:
        """Commit with a group's offsets, but do not wait for ever if the broker has gone."""
        _with_timeout(lambda: producer.send_offsets_to_transaction(offsets, generation))
        _with_timeout(producer.commit_transaction)

    def transaction_error(self, producer: Any, sent: Iterable[Any]) -> BaseException | None:
        """Return the fault that ended a transaction, if it is known. `sent` has its futures."""
        return next((future.exception for future in sent if future.failed()), None)

    def abandon(self, producer: Any) -> None:
        """Close a producer that still has unsent records, without waiting for them."""

        def close() -> None:
            with suppress(errors.KafkaError):
                producer.close()  # Which returns once they are sent, or have timed out.

        threading.Thread(target=close, name="jlstream-close", daemon=True).start()


def _with_timeout(step: Callable[[], object]) -> None:
    """Run a call that takes no timeout on a thread, which is left behind if it hangs."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(step())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="jlstream-commit", daemon=True).start()
    if wait([outcome], REQUEST_SECONDS).not_done:
        raise errors.KafkaTimeoutError(NO_ANSWER)
    outcome.result()
