"""A deadline on every call to a Kafka client.

The libraries' own timeouts do not always hold: librdkafka ignores that of
`send_offsets_to_transaction` (its issue 5456), and kafka-python waits for its IO thread without
one. A call cannot be interrupted, so each client runs on a thread that can be left behind.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from jlstream.kafka.errors import AbandonedError
from jlstream.kafka.interface import DELIVERY_SECONDS, REQUEST_SECONDS
from jlstream.kafka.options import KafkaOptions

CALL_SECONDS: float = 3 * REQUEST_SECONDS
"""A call makes up to three requests in a row."""
_OTHER_SECONDS = {
    "commit": 2 * REQUEST_SECONDS,  # Two requests, by when a transaction has timed out too.
    "flush": DELIVERY_SECONDS + REQUEST_SECONDS,
    "close": REQUEST_SECONDS / 2,  # Leaving a group is a courtesy, and delays the exit.
}


class DeadlineClient:
    """Stands for the client that `opener` returns, which lives on the thread `jlstream-kafka`.

    A call that outlasts its deadline raises AbandonedError, as all later ones do at once. It may
    yet take effect. Should it return, the thread closes the client and ends.
    """

    def __init__(self, opener: Callable[..., Any], options: KafkaOptions, *more: object) -> None:
        self._servers = options.servers
        self._client: Any = None
        self._abandoned: str | None = None
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="jlstream-kafka", daemon=True)
        self._thread.start()

        def connect() -> None:
            self._client = opener(options, *more)

        try:
            self._call("connect", connect)
        except BaseException:
            self._calls.put(None)
            raise

    def __getattr__(self, name: str) -> Any:
        if self._abandoned:
            raise AbandonedError(self._abandoned)
        if not callable(found := getattr(self._client, name)):
            return found
        return lambda *arguments: self._call(name, partial(found, *arguments))

    def close(self) -> None:
        """Close the client, or leave that to its thread."""
        self._calls.put(None)
        self._thread.join(0 if self._abandoned else _OTHER_SECONDS["close"])

    def _call(self, name: str, call: Callable[[], Any]) -> Any:
        outcome, seconds = Future[Any](), _OTHER_SECONDS.get(name, CALL_SECONDS)
        self._calls.put((call, outcome))
        with suppress(TimeoutError):
            outcome.exception(seconds)
        if outcome.done():
            return outcome.result()
        self._abandoned = (
            f"Kafka at {self._servers} cannot be reached "
            f"(the client's `{name}` did not return in {seconds:g} seconds)"
        )
        self._calls.put(None)
        raise AbandonedError(self._abandoned)

    def _serve(self) -> None:
        for call, outcome in iter(self._calls.get, None):
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)
            del call, outcome  # They would keep a whole fetch in memory.
        if self._client is not None:
            with suppress(Exception):  # The caller has gone on, and has nothing to lose by it.
                self._client.close()
