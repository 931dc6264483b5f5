import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Matrix, Rows, Vector

def costs(
    extents: NDArray[np.int64], width: int, rows: Rows, query: Vector, metric: int, out: Doubles, /
) -> int: ...
def gather(
    extents: NDArray[np.int64],
    width: int,
    rows: Rows,
    unit: bool,
    centre: Doubles,
    scale: float,
    out: Matrix,
    /,
) -> int: ...
def write(descriptor: int, offset: int, vectors: Matrix, width: int, first: int, /) -> int: ...
