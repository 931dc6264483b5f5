"""Wait out a schema registry that is down, rather than reject what cannot be read yet."""

import logging
import threading
import time
from collections.abc import Sequence

from jlstream.formats import RegistryUnavailableError
from jlstream.kafka.interface import KafkaRecord
from jlstream.kafka.status import SourceStatus
from jlstream.sources.decoding import DecodedRecords, RecordDecoder

log = logging.getLogger("jlstream.stream.registry_wait")


class RetryingDecoder:
    """Decodes, backing off while the registry is down. `status` then tells why."""

    def __init__(self, decoder: RecordDecoder) -> None:
        self.status = SourceStatus()
        self._decoder = decoder
        self._failures = 0
        self._due = 0.0

    def pieces(
        self, records: Sequence[KafkaRecord], stop: threading.Event
    ) -> list[DecodedRecords] | None:
        """Return the pieces, or None after a short wait: then call again with the same records."""
        if time.monotonic() < self._due:
            stop.wait(0.2)
            return None
        try:
            pieces = self._decoder.pieces(records)
        except RegistryUnavailableError as error:
            if not self._failures:
                log.warning("%s. Retrying, with back-off.", str(error).rstrip("."))
            self.status = SourceStatus("unreachable", str(error), lag=len(records))
            self._due = time.monotonic() + 0.25 * 2 ** min(self._failures, 5)
            self._failures += 1
            return None
        self._failures = 0
        return pieces
