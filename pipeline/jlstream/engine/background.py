"""Threads that repeat steps until they are cancelled."""

import logging
import threading
import time
from collections.abc import Callable

from jlstream.errors import JlstreamError

log = logging.getLogger(__name__)

_TICK = 0.1  # Ten wakings a second cost next to nothing, and bound how late `ttl` can be.
_PAUSE_AFTER_FAULT = 2.0


class _RepeatedStep:
    """A step returns whether to run again at once. A fault is logged, and the step retried."""

    def __init__(
        self, owner: object, name: str, step: Callable[[], bool], wanted: Callable[[], bool]
    ) -> None:
        self.owner, self.cancelled = owner, False
        self._name, self._step, self._wanted = name, step, wanted
        self._running = threading.Lock()
        self._unfinished = False
        self._fault: str | None = None
        self._retry_at = 0.0

    def cancel(self) -> None:
        """Return once the step is not running, and never will."""
        self.cancelled = True
        with self._running:
            pass

    def run(self) -> bool:
        """Take the step if it is due, and return whether it has more to do."""
        with self._running:
            due, self._unfinished = self._unfinished or self._wanted(), False
            try:
                if due and not self.cancelled and time.monotonic() >= self._retry_at:
                    self._unfinished = self._step()
            except Exception as error:
                if self._fault != str(error):
                    known = isinstance(error, JlstreamError | OSError)
                    log.error("The %s step failed: %s", self._name, error, exc_info=not known)
                self._fault, self._retry_at = str(error), time.monotonic() + _PAUSE_AFTER_FAULT
            return self._unfinished


class BackgroundThreads:
    """One thread for each name. Stores that share them take turns, step by step."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stopping = False
        self._steps: dict[str, list[_RepeatedStep]] = {}
        self._wakers: dict[str, threading.Event] = {}
        self._threads: list[threading.Thread] = []

    def repeat(
        self, owner: object, name: str, step: Callable[[], bool], wanted: Callable[[], bool]
    ) -> None:
        """Give the thread `name` a step, which it passes over while that is not `wanted`."""
        wake = self.waker(name)
        with self._lock:
            if name not in self._steps:
                self._steps[name] = []
                thread = threading.Thread(
                    target=self._run, args=(name, wake), name=f"jlstream-{name}", daemon=True
                )
                self._threads.append(thread)
                thread.start()
            self._steps[name].append(_RepeatedStep(owner, name, step, wanted))

    def cancel(self, owner: object) -> None:
        """Return once none of the owner's steps is running, and none will."""
        with self._lock:
            owned = [one for steps in self._steps.values() for one in steps if one.owner is owner]
        for step in owned:
            step.cancel()

    def waker(self, name: str) -> threading.Event:
        """Return the event that cuts the pause of the thread `name` short."""
        return self._wakers.setdefault(name, threading.Event())

    def stop(self) -> None:
        """Return once every thread has ended."""
        self._stopping = True
        for wake in self._wakers.values():
            wake.set()
        for thread in self._threads:
            thread.join()

    def _run(self, name: str, wake: threading.Event) -> None:
        while not self._stopping:
            with self._lock:
                steps = self._steps[name] = [one for one in self._steps[name] if not one.cancelled]
            if not sum(step.run() for step in steps):
                wake.wait(_TICK)
                wake.clear()
