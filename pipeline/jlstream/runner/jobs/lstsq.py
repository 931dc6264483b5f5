"""A least-squares fit in one pass, through a sketch that can be saved, resumed and merged."""

import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.errors import InputError
from jlstream.progress import Progress
from jlstream.runner.jobs.lstsq_rows import FitState, RowBlock
from jlstream.solvers import StreamingSketch
from jlstream.text import counted

log = logging.getLogger("jlstream")

_DEFAULT_EPS = 0.1
_SAVE_SECONDS = 60


class LstsqJob:
    """Fills one sketch. It is saved only between blocks, when `state` counts exactly its rows."""

    def __init__(
        self, state: FitState, path: Path | None, eps: float | None, seed: int | None
    ) -> None:
        self._state = state
        self._path = path
        self._eps = eps
        self._seed = seed
        self._sketch: StreamingSketch | None = None
        self._save_due = time.monotonic() + _SAVE_SECONDS

    def resume(self, saved: list[Path]) -> None:
        """Start from the merger of this job's own sketch, if it exists, and those in `saved`."""
        if self._path and self._path.exists():
            saved = [self._path, *saved]
        elif self._path and not self._path.parent.is_dir():
            raise InputError(f"--sketch: the folder {self._path.parent} does not exist.")
        for path in saved:
            sketch = StreamingSketch.load(path)
            try:
                self._state.adopt(sketch.notes)
                if self._sketch:
                    self._sketch.merge(sketch)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            self._sketch = self._sketch or sketch
        if self._sketch and (self._eps or self._seed is not None):
            log.warning("a saved sketch keeps its own --eps and --seed")

    def add(self, blocks: Iterable[RowBlock], progress: Progress) -> None:
        """Add rows, making the sketch at the first if need be, and save it as they come."""
        for block in blocks:
            for part, values in block.items():
                a, b = values[:, :-1], values[:, -1]
                if self._state.intercept:
                    a = np.column_stack([a, np.ones(len(a))])
                eps = self._eps or _DEFAULT_EPS
                self._sketch = self._sketch or StreamingSketch(a.shape[1], eps, self._seed)
                self._sketch.update(a, b, part)
                progress(self._sketch.rows, None)
            if self._sketch and time.monotonic() > self._save_due:
                self._save(self._sketch)

    def finish(self) -> dict[str, Any]:
        """Save the sketch, and return its fit as `jlstream lstsq --json` prints it."""
        sketch, state = self._sketch, self._state
        if sketch is None and state.rejected:
            raise InputError(
                f"there are no rows to fit: {counted(state.rejected, 'record')} rejected."
            )
        if sketch is None:
            raise InputError("there are no rows to fit. Give a FILE or a --topic that holds some.")
        self._save(sketch)
        fit = sketch.solve()
        if fit.rank < sketch.columns:
            log.warning("some columns depend on the others, so this is one of many equal fits")
        return {
            "target": state.target,
            "coefficients": dict(zip(state.columns or (), fit.x.tolist(), strict=False)),
            "intercept": fit.x[-1].item() if state.intercept else None,
            "rows": sketch.rows,
            "rejected": state.rejected,
            "rank": fit.rank,
            "sketch_size": fit.sketch_size,
            "estimated_residual": fit.residual,
        }

    def _save(self, sketch: StreamingSketch) -> None:
        if self._path:
            sketch.notes["lstsq"] = vars(self._state)
            sketch.save(self._path)
        self._save_due = time.monotonic() + _SAVE_SECONDS
