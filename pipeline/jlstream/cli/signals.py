"""What Ctrl-C and SIGTERM do to a command."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from jlstream.cli.logs import log

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
GRACE_SECONDS = 25
"""Within the 30 seconds after which Kubernetes kills a process, so that the log can say why."""


class SigtermInterrupt(KeyboardInterrupt):
    """SIGTERM, which unwinds a command as Ctrl-C does."""


class StopEvent(threading.Event):
    """Set once the work should end."""

    exit_code = 0
    """What a shell reports for the signal that set it, if one did."""


@contextmanager
def unwind_on_sigterm() -> Iterator[None]:
    """Let SIGTERM run `finally` blocks, so that no half-written file is left."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise SigtermInterrupt

    with _handled((signal.SIGTERM,), terminate):
        yield


@contextmanager
def stop_on_signal(grace: float | None = None) -> Iterator[StopEvent]:
    """Yield an event that the first signal sets.

    A second signal ends the process, which loses nothing. So do `grace` seconds after the first.
    """
    stop, ended = StopEvent(), threading.Event()

    def oversee() -> None:
        stop.set()
        if not ended.wait(grace):
            signal.alarm(2)  # Which ends the process even if the log is blocked.
            log.error(
                "Still busy %g seconds after the signal, so ending now. Nothing is lost.", grace
            )
            os._exit(stop.exit_code)

    def ask_to_stop(number: int, frame: FrameType | None) -> None:
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        stop.exit_code = 128 + number
        # The interrupted thread may hold the event's lock, so another thread must set it.
        threading.Thread(target=oversee, daemon=True).start()

    try:
        with _handled(_SIGNALS, ask_to_stop):
            yield stop
    finally:
        ended.set()


@contextmanager
def _handled(
    numbers: tuple[signal.Signals, ...], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()  # Python allows handlers on the main thread alone.
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
