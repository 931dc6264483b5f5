"""Progress bars, drawn on standard error and only when that is a terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jlstream.progress import Progress

_PATIENCE_SECONDS = 2


@contextmanager
def progress_bar(label: str, unit: str = "records", *, hidden: bool = False) -> Iterator[Progress]:
    """Yield a function that moves a bar. The bar is wiped at the end. For bytes, `unit` is "B"."""
    if hidden or not sys.stderr.isatty():
        yield lambda done, total: None
        return

    from tqdm import tqdm

    with tqdm(
        desc=label,
        unit=unit if unit == "B" else f" {unit}",
        unit_scale=True,
        dynamic_ncols=True,
        miniters=0,  # A stream's rate varies too much for tqdm to guess when to redraw.
        leave=False,
    ) as bar:

        def move(done: int, total: int | None) -> None:
            first_total = bar.total is None and total is not None
            bar.total = total
            bar.update(done - bar.n)
            if first_total:
                bar.refresh()

        yield move


@contextmanager
def notice_if_slow(text: str) -> Iterator[None]:
    """Explain a wait that has no measure of progress, once it has lasted a while."""
    timer = threading.Timer(_PATIENCE_SECONDS, lambda: print(text, file=sys.stderr))
    if sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
