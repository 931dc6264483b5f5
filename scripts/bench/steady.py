"""Ten minutes of overwrites at 10,000 a second: rate, query time, memory and disk, each minute.

python scripts/bench/steady.py [MINUTES]

100,000 points take ever new vectors from WordNet's tokens, while one thread asks without a pause.
"""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from corpora import Matrix, tokens
from jlstream import Collection
from jlstream.store import read_status
from load import WRITTEN_AT_ONCE, overwriting, query_times
from measuring import Ids, anonymous_bytes, fill, print_table

POINTS = 100_000


def minutes(count: int, folder: str) -> Iterator[tuple[object, ...]]:
    data, taken = tokens(), POINTS

    def next_vectors(ids: Ids) -> Matrix:
        nonlocal taken
        taken += len(ids)
        return data.vectors.take(range(taken - len(ids), taken), axis=0, mode="wrap")

    with Collection.open(folder, input_dim=384) as points:
        idle = anonymous_bytes()
        fill(points, data.vectors[:POINTS])
        for minute in range(1, count + 1):
            with overwriting(lambda ids: points.upsert(ids, next_vectors(ids)), POINTS) as done:
                times = query_times(points.search, data.queries, 60)
            median, p99 = np.quantile(times, (0.5, 0.99))
            status = read_status(folder)
            yield (
                *(minute, f"{len(done) * WRITTEN_AT_ONCE / 60:,.0f}"),
                *(f"{median * 1e3:.3f}", f"{p99 * 1e3:.2f}", f"{status['recall']['value']:.3f}"),
                *(status["segments"], f"{(anonymous_bytes() - idle) / 1e6:.0f}"),
                f"{status['disk_bytes'] / 1e6:.0f}",
            )


def main(count: str = "10") -> None:
    header = "minute", "written/s", "median, ms", "p99, ms", "live recall", "lists"
    with tempfile.TemporaryDirectory() as folder:
        print_table((*header, "memory, MB", "disk, MB"), minutes(int(count), folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
