import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Rows, Vector

def sums(
    codes: NDArray[np.uint8], bases: Vector, places: Rows, weights: Vector, out: Vector, /
) -> None: ...
