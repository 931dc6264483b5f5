"""Threads that repeat a step until they are stopped."""

import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from jlstream.errors import JlstreamError

log = logging.getLogger(__name__)

_TICK = 0.1
_PAUSE_AFTER_FAULT = 2.0
_NICENESS = 10


class Stopped(Exception):
    """Abandons a step when its threads are stopping."""


class Background:
    """A step returns whether to run again at once. A fault is logged, and the step retried."""

    def __init__(self) -> None:
        self._stopping = threading.Event()
        self._threads: list[tuple[threading.Thread, threading.Event]] = []

    def repeat(
        self, name: str, step: Callable[[], bool], *, humble: bool = False
    ) -> threading.Event:
        """Start a thread, and return the event that wakes it. A `humble` one takes spare CPU."""
        wake = threading.Event()
        thread = threading.Thread(
            target=self._run, args=(name, step, wake, humble), name=f"jlstream-{name}", daemon=True
        )
        self._threads.append((thread, wake))
        thread.start()
        return wake

    def check(self) -> None:
        """Raise `Stopped` if the threads are stopping."""
        if self._stopping.is_set():
            raise Stopped

    def stop(self) -> None:
        """Return once every thread has ended."""
        self._stopping.set()
        for thread, wake in self._threads:
            wake.set()
            thread.join()

    def _run(
        self, name: str, step: Callable[[], bool], wake: threading.Event, humble: bool
    ) -> None:
        if humble and sys.platform == "linux":  # Elsewhere, a priority is the whole process's.
            with suppress(OSError):
                os.nice(_NICENESS)
        reported = None
        while not self._stopping.is_set():
            try:
                if not step():
                    wake.wait(_TICK)
                    wake.clear()
            except Stopped:
                return
            except Exception as error:
                if reported != (reported := str(error)):
                    known = isinstance(error, JlstreamError | OSError)
                    log.error("The %s step failed: %s", name, error, exc_info=not known)
                self._stopping.wait(_PAUSE_AFTER_FAULT)
