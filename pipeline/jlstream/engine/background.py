"""Threads that repeat a step until they are stopped."""

import logging
import threading
from collections.abc import Callable

from jlstream.errors import JlstreamError

log = logging.getLogger(__name__)

_TICK = 0.1  # Ten wakings a second cost next to nothing, and bound how late `ttl` can be.
_PAUSE_AFTER_FAULT = 2.0


class BackgroundThreads:
    """A step returns whether to run again at once. A fault is logged, and the step retried."""

    def __init__(self) -> None:
        self._stopping = threading.Event()
        self._threads: list[tuple[threading.Thread, threading.Event]] = []

    def repeat(
        self, name: str, step: Callable[[], bool], wake: threading.Event | None = None
    ) -> None:
        """Start a thread. `wake` cuts its pause short."""
        wake = wake or threading.Event()
        thread = threading.Thread(
            target=self._run, args=(name, step, wake), name=f"jlstream-{name}", daemon=True
        )
        self._threads.append((thread, wake))
        thread.start()

    def stop(self) -> None:
        """Return once every thread has ended."""
        self._stopping.set()
        for thread, wake in self._threads:
            wake.set()
            thread.join()

    def _run(self, name: str, step: Callable[[], bool], wake: threading.Event) -> None:
        reported = None
        while not self._stopping.is_set():
            try:
                if not step():
                    wake.wait(_TICK)
                    wake.clear()
            except Exception as error:
                if reported != (reported := str(error)):
                    known = isinstance(error, JlstreamError | OSError)
                    log.error("The %s step failed: %s", name, error, exc_info=not known)
                self._stopping.wait(_PAUSE_AFTER_FAULT)
