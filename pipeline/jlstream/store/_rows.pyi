import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Rows

def gather(
    extents: NDArray[np.int64], width: int, rows: Rows, unit: bool, scale: float, out: Matrix, /
) -> int: ...
def write(descriptor: int, offset: int, vectors: Matrix, width: int, first: int, /) -> int: ...
