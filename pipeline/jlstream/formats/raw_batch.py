"""Records as they were read, and the assembler that checks them and makes the batch."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix
from jlstream.batch import Action, Batch, Id, Rejected, RowChange
from jlstream.errors import InputError
from jlstream.formats.options import VectorConstraints
from jlstream.formats.records.printed import float_type
from jlstream.formats.records.rows import Record
from jlstream.formats.records.vectors import SparseVector, Values, check_length
from jlstream.limits import MAX_INPUT_DIM

BATCH_BYTES = 12 << 20  # 4,096 vectors of 768 values. Each batch costs a store one commit.
_MAX_BATCH_RECORDS = 1 << 15  # For short vectors, whose ids and payloads outweigh them.
_FIRST_BATCH_RECORDS = 100  # Enough for a majority, and few enough at any width.
_FLOAT64 = "the vector's bytes are float64, and are read as float32; write astype('<f4').tobytes()"


@dataclass
class RawBatch:
    """Unchecked records. An origin is the index of the message, line or row that gave one."""

    ids: list[Id | None]
    vectors: NDArray[Any] | Sequence[Values | None]
    """A matrix of any real type, or one value a record."""
    reject: Callable[[int, str], Rejected]
    """Takes an origin and a cause."""
    payloads: Sequence[bytes | None] | None = None
    actions: Sequence[Action | RowChange] | None = None
    origins: Sequence[int] | None = None
    """None when each origin gave one record."""
    faults: dict[int, str] = field(default_factory=dict)
    """The cause, by origin, of what could not be read. Each has one blank record."""
    columns: Sequence[str] | None = None
    """The names of a table's vector columns."""


def read_each(
    items: Sequence[Any],
    read: Callable[[Any], list[Record]],
    reject: Callable[[int, str], Rejected],
) -> RawBatch:
    """Read each item to its records, noting those that raise InputError."""
    records: list[Record] = []
    origins: list[int] = []
    faults = {}
    for origin, item in enumerate(items):
        try:
            found = read(item)
        except InputError as error:
            faults[origin] = str(error)
            found = [(None, None, None, Action.UPSERT)]
        records += found
        origins += [origin] * len(found)
    ids, vectors, payloads, actions = zip(*records, strict=True) if records else ((), (), (), ())
    return RawBatch(list(ids), vectors, reject, payloads, actions, origins, faults)


class BatchAssembler:
    """Makes batches of one width: the expected one, or the commonest among the first vectors.

    Once `input_dim` is set it never changes. One assembler serves one source, on one thread.
    """

    def __init__(self, expected: VectorConstraints) -> None:
        self.input_dim = expected.input_dim
        self._nonzero = expected.nonzero

    @property
    def batch_limit(self) -> int:
        """How many records make a batch of bounded size, however sparse their text."""
        if self.input_dim is None:
            return _FIRST_BATCH_RECORDS
        return rows_per_batch(4 * self.input_dim)

    def assemble(self, raw: RawBatch) -> tuple[Batch, Sequence[int]]:
        """Return the batch, and the origin of each of its records. Every id must be set."""
        origins = raw.origins or range(len(raw.ids))
        width = self.input_dim or _commonest_length(raw.vectors)
        with np.errstate(all="ignore"):
            matrix, causes = _stack(raw.vectors, width)
            for row in _suspects(matrix, self._nonzero):
                values = raw.vectors[row]
                if values is not None and row not in causes and (cause := self._fault(values)):
                    causes[row] = cause
            if _FLOAT64 in causes.values():  # Then the rows that pass by chance are suspect too.
                causes |= {row: _FLOAT64 for row, v in enumerate(raw.vectors) if _is_float64(v)}
        faults = {origins[row]: causes[row] for row in sorted(causes, reverse=True)} | raw.faults
        ids, payloads, told = raw.ids, raw.payloads, raw.actions
        if faults:
            kept = [row for row, origin in enumerate(origins) if origin not in faults]
            matrix, ids, origins = matrix[kept], _take(ids, kept), _take(origins, kept)
            payloads, told = payloads and _take(payloads, kept), told and _take(told, kept)
        told = told if told and any(told) else ()
        changes = {row: one for row, one in enumerate(told) if isinstance(one, RowChange)}
        actions = [one.action if isinstance(one, RowChange) else one for one in told] or None
        if ids and (actions is None or Action.UPSERT in actions):
            self.input_dim = width
        batch = Batch(
            ids=cast("list[Id]", ids),
            vectors=matrix if self.input_dim else matrix[:, :0],
            payloads=payloads if payloads and any(payloads) else None,
            actions=actions,
            rejected=[raw.reject(origin, faults[origin]) for origin in sorted(faults)],
            if_absent={
                row: raw.reject(origins[row], "the vector is unchanged, but none is stored")
                for row, action in enumerate(actions or ())
                if action is Action.KEEP_VECTOR
                or (row in changes and changes[row].key_change is not None)
            },
            changes=changes,
        )
        return batch, origins

    def _fault(self, values: Values) -> str | None:
        numbers = values.values if isinstance(values, SparseVector) else values
        if _is_float64(numbers) and _has_wild_halves(numbers):
            return _FLOAT64
        narrowed = numbers.astype(np.float32)
        if len(bad := np.flatnonzero(~np.isfinite(narrowed))):
            position = values.indices[bad[0]] if isinstance(values, SparseVector) else bad[0]
            number = numbers[bad[0]]
            if np.isfinite(number):
                return f"vector[{position}] is {number!s}, too large for float32"
            shown = "NaN" if np.isnan(number) else "infinite"
            return f"vector[{position}] is {shown}, expected a finite number"
        if self._nonzero and not narrowed.any():
            return "the vector is all zeros, which has no cosine; use the l2 or dot metric"
        return None


def rows_per_batch(row_bytes: int) -> int:
    """Return how many rows of this size make a batch."""
    return max(1, min(_MAX_BATCH_RECORDS, BATCH_BYTES // max(row_bytes, 1)))


def _take(items: Sequence[Any], rows: list[int]) -> list[Any]:
    return [items[row] for row in rows]


def _commonest_length(vectors: NDArray[Any] | Sequence[Values | None]) -> int | None:
    if isinstance(vectors, np.ndarray):
        return int(vectors.shape[1])
    # A tie goes to the later length: a stray first record is the likelier fault.
    sizes = (values.size for values in reversed(vectors) if values is not None)
    votes = Counter(size for size in sizes if size and size <= MAX_INPUT_DIM)
    return votes.most_common(1)[0][0] if votes else None


def _stack(
    vectors: NDArray[Any] | Sequence[Values | None], width: int | None
) -> tuple[Matrix, dict[int, str]]:
    """Return the vectors as one matrix, and the cause for each row that does not fit it."""
    if isinstance(vectors, np.ndarray) and vectors.shape[1] == width:
        return np.ascontiguousarray(vectors, np.float32), {}
    dense = [values for values in vectors if type(values) is np.ndarray and len(values) == width]
    if dense and len(dense) == len(vectors):
        return np.concatenate(dense, dtype=np.float32).reshape(len(dense), -1), {}
    matrix = np.zeros((len(vectors), width or 0), np.float32)
    causes = {}
    for row, values in enumerate(vectors):
        if isinstance(values, np.ndarray) and len(values) == width:
            matrix[row] = values
        elif values is not None:
            try:
                _scatter(values, matrix[row])
            except InputError as error:
                causes[row] = str(error)
    return matrix, causes


def _scatter(values: Values, row: NDArray[np.float32]) -> None:
    if not isinstance(values, SparseVector) or values.size not in (None, len(row)):
        size = values.size or 0
        check_length(size)
        if size == 2 * len(row) and _is_float64(values):
            raise InputError(_FLOAT64)
        raise InputError(f"{size} {'value' if size == 1 else 'values'}, expected {len(row)}")
    if not len(row):
        raise InputError("a sparse vector does not tell its length; set input_dim")
    if (last := max(values.indices, default=0)) >= len(row):
        raise InputError(f"the sparse index {last} is outside a vector of {len(row)} values")
    row[values.indices] = values.values


def _is_float64(values: Values | None) -> bool:
    """Tell values that make more sense two by two, as the halves of doubles."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float32:
        return False
    return float_type(values.tobytes()) == "float64"


def _has_wild_halves(values: NDArray[Any]) -> bool:
    """A double's low half is noise, mostly huge or tiny. A true vector may have an outlier."""
    low = np.abs(values[::2])
    return bool(np.count_nonzero(low[(low > 1e18) | (low < 1e-18)]) >= max(2, len(low) / 8))


def _suspects(matrix: Matrix, nonzero: bool) -> list[int]:
    """Return, in one pass, rows that include all the non-finite ones and all the zero ones."""
    squares = np.vecdot(matrix, matrix)
    doubtful = ~np.isfinite(squares)
    if nonzero:
        doubtful |= squares == 0
    return np.flatnonzero(doubtful).tolist()
