"""`Projection`: the public class, which checks its input and hands it to a map."""

import hashlib
import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jlstream.arrays import Matrix
from jlstream.errors import InputError, OptionError
from jlstream.options import Kind
from jlstream.pickling import public_in
from jlstream.projection import bits, validation
from jlstream.projection.blocks import BLOCK_VALUES
from jlstream.projection.maps import MAPS
from jlstream.projection.maps.base import LinearMap
from jlstream.projection.maps.hadamard import HadamardMap
from jlstream.projection.maps.sparse import SparseMap, default_nonzeros
from jlstream.projection.threads import share_rows

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Vectors: TypeAlias = "ArrayLike | sparray[Any, Any] | spmatrix[Any]"
Apply = Callable[[Any, Matrix], None]

VERSION = 1
MAX_INPUT_DIM = 1 << 24
MAX_SPARSE_INPUT_DIM = (1 << 31) - 1  # The kernel takes columns as int32.


def auto_dim(input_dim: int) -> int:
    """Return half of `input_dim`, but no less than 128 and no more than `input_dim`."""
    return min(input_dim, max(128, input_dim // 2))


@public_in("jlstream")
class Projection:
    """A random linear map A from `input_dim` to `dim` dimensions, with E|Ax|² = |x|².

    The same arguments give the same map on every machine and in every release.

    Args:
        kind: hadamard, dct, fjlt, gaussian, rademacher, achlioptas or sparse.
        input_dim: The length of the vectors to project.
        dim: Their length after the map. "auto" is half of input_dim, but no less than 128.
        seed: 0 to 2^64 - 1, or None for one from the operating system. Distances are kept only
            for data chosen without sight of the map, so treat it as a secret.
        nonzeros: For sparse alone, the entries in each column. The default is √dim, rounded up.
    """

    def __init__(
        self,
        kind: Kind = "hadamard",
        *,
        input_dim: int,
        dim: int | Literal["auto"] = "auto",
        seed: int | None = None,
        nonzeros: int | None = None,
    ) -> None:
        self._kind = validation.known_kind(kind)
        limit = MAX_SPARSE_INPUT_DIM if kind == "sparse" else MAX_INPUT_DIM
        input_dim = validation.whole("input_dim", input_dim, most=limit)
        dim = auto_dim(input_dim) if dim == "auto" else validation.reduced("dim", dim, input_dim)
        seed = (
            secrets.randbits(63) if seed is None else validation.whole("seed", seed, 0, 2**64 - 1)
        )
        self._map: LinearMap
        if kind == "sparse":
            nonzeros = default_nonzeros(dim) if nonzeros is None else nonzeros
            self._map = SparseMap(
                input_dim, dim, seed, validation.whole("nonzeros", nonzeros, most=dim)
            )
        elif nonzeros is None:
            self._map = MAPS[kind](input_dim, dim, seed)
        else:
            raise OptionError("nonzeros", f"is {nonzeros!r}, but only the sparse kind takes it.")

    @property
    def kind(self) -> Kind:
        """The name of the construction."""
        return self._kind

    @property
    def input_dim(self) -> int:
        """The length of the vectors that go in."""
        return self._map.input_dim

    @property
    def dim(self) -> int:
        """The length of the vectors that come out."""
        return self._map.dim

    @property
    def seed(self) -> int:
        """The seed given, or the one drawn."""
        return self._map.seed

    @property
    def nonzeros(self) -> int | None:
        """The entries in each column of a sparse map; None for other kinds."""
        return self._map.nonzeros if isinstance(self._map, SparseMap) else None

    @property
    def version(self) -> int:
        """The version of the maps' definitions."""
        return VERSION

    @property
    def fingerprint(self) -> str:
        """Sixteen hex digits that name this map, the same on every machine."""
        shape = f"{VERSION} {self.kind} {self.input_dim} {self.dim} {self.nonzeros or 0} "
        drawn = bits.words(self.seed, bits.PhiloxStream.FINGERPRINT, 4).astype("<u8")
        return hashlib.sha256(shape.encode() + drawn.tobytes()).hexdigest()[:16]

    def __call__(self, vectors: Vectors, *, threads: int = 1) -> Matrix:
        """Project (input_dim,) or (n, input_dim), dense or SciPy sparse, to dense float32.

        `threads` share the rows of a large batch.
        """
        array = validation.numbers(vectors, self.input_dim, "input_dim")
        apply = self._map.forward if isinstance(array, np.ndarray) else self._map.forward_sparse
        return _checked(apply, array, self.dim, threads)

    def adjoint(self, projected: Vectors, *, threads: int = 1) -> Matrix:
        """Apply the transpose to (dim,) or (n, dim), so that p(x)·y = x·p.adjoint(y)."""
        array = validation.numbers(projected, self.dim, "dim")
        dense = array if isinstance(array, np.ndarray) else array.toarray()
        return _checked(self._map.adjoint, dense, self.input_dim, threads)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Projection) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        sizes = f"{self.input_dim} -> {self.dim}"
        return f"<Projection {self.kind} {sizes}, fingerprint {self.fingerprint}>"

    def __getstate__(self) -> dict[str, Any]:
        names = ("kind", "input_dim", "dim", "seed", "nonzeros", "version")
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = dict(state)
        if (version := arguments.pop("version")) != VERSION:
            raise InputError(f"This map has version {version}, not {VERSION}. Upgrade jlstream.")
        Projection.__init__(self, **arguments)


def project_unchecked(projection: Projection, vectors: Matrix) -> Matrix:
    """Project C-contiguous float32 rows, with no checks: the path of ingest and queries.

    It is no method, so that users of a `Projection` do not meet it.
    """
    out = np.empty((len(vectors), projection._map.dim), np.float32)
    projection._map.forward(vectors, out)
    return out


def _checked(apply: Apply, array: Any, width: int, threads: int) -> Matrix:
    """Apply a map to checked input, and refuse a result that is not finite.

    A NaN or an infinity in the input always reaches the result, which is smaller and in cache.
    """
    rows = validation.float_rows(array)
    out = np.empty((rows.shape[0], width), np.float32)
    if threads != 1:
        threads = min(validation.whole("threads", threads), len(out), rows.size // BLOCK_VALUES)
    if threads > 1:
        finite = all(share_rows(lambda at: _fill(apply, rows[at], out[at]), len(out), threads))
    else:
        finite = _fill(apply, rows, out)
    if not finite:
        raise validation.non_finite(array, out)
    return out[0] if array.ndim == 1 else out


@np.errstate(over="ignore", invalid="ignore")  # A warning would only precede the error.
def _fill(apply: Apply, rows: Any, out: Matrix) -> bool:
    apply(rows, out)
    return validation.all_finite(out)


def hadamard_arrays(projection: Projection) -> tuple[bytes, bytes] | None:
    """Return the signs and the picks that native/hadamard.h takes, or None for another kind."""
    if type(drawn := projection._map) is HadamardMap:
        return drawn.signs.tobytes(), drawn.picks.astype(np.int32).tobytes()
    return None
