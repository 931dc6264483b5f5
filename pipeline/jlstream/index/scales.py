"""Parting rows by scale. Sixteen steps a coordinate cannot serve a tight group and a wide one."""

from collections.abc import Iterator

import numpy as np

from jlstream.arrays import Doubles, Rows
from jlstream.index.space import Space
from jlstream.store.rows import Frame, RowTable

_SAMPLE = 127
_SAMPLE_BYTES = 8 << 20
_APART = 4.0
_FEW = 64
_DEPTH = 3


def by_scale(
    table: RowTable, rows: Rows, space: Space, random: np.random.Generator, depth: int = _DEPTH
) -> Iterator[tuple[Rows, Frame, Doubles]]:
    """Yield groups of `rows`, each with a frame that gives it about unit length.

    With them comes each row's distance from a point near the middle, equal for identical rows.
    """
    unit = space.metric == "cosine"
    chosen = random.choice(rows, min(len(rows), space.rows_in(_SAMPLE_BYTES, _SAMPLE)), False)
    sample = table.gather(chosen, Frame(np.zeros(space.width), unit=unit)).astype(np.float64)
    centre = np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2]
    reach = float(np.median(np.sqrt(np.square(sample - centre).sum(axis=1))))
    # Off the middle by a little, so that merely symmetric rows, such as one-hot ones, differ.
    nudge = random.standard_normal(space.width) * (reach / 64 / np.sqrt(space.width))
    pivot = np.clip(centre + nudge, -3e38, 3e38).astype(np.float32)
    distances = table.costs(rows, pivot, "cosine" if unit else "l2")
    if unit:
        distances = np.sqrt(2 + 2 * distances)
    typical = float(np.median(distances))
    near, far = distances < typical / _APART, distances > typical * _APART
    if np.count_nonzero(near) < _FEW:
        near[:] = False
    if depth and (near.any() or far.any()):
        for group in (near, ~near & ~far, far):
            if group.any():
                yield from by_scale(table, rows[group], space, random, depth - 1)
    else:
        least = 1e-6 if unit else 1e-60  # Scaling to length 1 rounds, and that is not a spread.
        yield rows, Frame(centre, 1 / max(reach, distances.max() / 1e6, least), unit), distances
