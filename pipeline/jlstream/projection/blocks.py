"""Work on a few rows at a time, so that temporary arrays stay in cache."""

from collections.abc import Callable, Iterator

from jlstream.arrays import Matrix

BLOCK_VALUES = 1 << 18  # One MiB of float32, which stays in a core's own cache.


def spans(count: int, width: int, values: int = BLOCK_VALUES) -> Iterator[slice]:
    """Cut `count` rows of `width` values into blocks of about `values` values."""
    step = max(1, values // width)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def by_blocks(apply: Callable[[Matrix], Matrix], source: Matrix, out: Matrix) -> None:
    """Fill `out` a few rows at a time, so that temporary arrays stay small."""
    for span in spans(len(source), max(source.shape[1], out.shape[1])):
        out[span] = apply(source[span])
