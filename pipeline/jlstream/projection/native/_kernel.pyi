import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Vector
from jlstream.projection.bits import Bytes, Indices

def paths() -> list[str]: ...
def hadamard(path: int, vectors: Matrix, out: Matrix, signs: Bytes, picks: Indices, /) -> None: ...
def hadamard_adjoint(
    path: int, projected: Matrix, out: Matrix, signs: Bytes, picks: Indices, /
) -> None: ...
def sparse(
    values: Vector,
    columns: Indices,
    starts: NDArray[np.int64],
    out: Matrix,
    nonzeros: int,
    key: int,
    /,
) -> None: ...
