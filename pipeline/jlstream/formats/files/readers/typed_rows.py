"""Rows whose columns have types of their own, as in NumPy, HDF5 and Parquet files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jlstream.batch import Id, Rejected, check_id
from jlstream.errors import InputError
from jlstream.formats.chunks import RowChunk, rejected_row
from jlstream.formats.raw_batch import RawBatch
from jlstream.formats.records.payloads import json_ready, row_payload
from jlstream.formats.records.vectors import Values, read_vector


@dataclass(frozen=True)
class TypedRows:
    """Rows from `start` on. The vectors are a matrix, or one value a row."""

    name: str
    start: int
    vectors: NDArray[Any] | list[Any]
    ids: list[Any] | None = None
    labels: Mapping[str, list[Any]] = field(default_factory=dict)
    payload_column: str | None = None
    """The label that holds a whole payload."""
    counter: list[Any] | None = None
    columns: Sequence[str] | None = None

    def chunk(self, share: float | None) -> RowChunk:
        """Return the rows as a chunk."""
        return RowChunk(len(self.vectors), self._content, self._decode, share)

    def _content(self) -> Any:
        others = [column for column in (self.ids, self.counter, *self.labels.values()) if column]
        if isinstance(self.vectors, np.ndarray) and not others:
            return np.ascontiguousarray(self.vectors).reshape(-1).view(np.uint8)
        return b"".join(
            (row.tobytes() if isinstance(row, np.ndarray) else ascii(row).encode())
            + (ascii(rest).encode() if rest else b"")
            for row, *rest in zip(self.vectors, *others, strict=True)
        )

    def _decode(self) -> RawBatch:
        count = len(self.vectors)
        ids: list[Id | None] = [None] * count
        payloads: list[bytes | None] = [None] * count
        loose: list[Values | None] = [None] * count if isinstance(self.vectors, list) else []
        faults = {}
        for row in range(count) if self.ids or self.labels or self.counter or loose else ():
            try:
                payloads[row] = self._payload(row)
                if self.ids:
                    ids[row] = _column_id(self.ids[row])
                if loose:
                    value = self.vectors[row]
                    loose[row] = value if isinstance(value, np.ndarray) else read_vector(value)
            except InputError as error:
                faults[row] = str(error)

        def reject(row: int, cause: str) -> Rejected:
            vector = self.vectors[row]
            if isinstance(vector, np.ndarray):
                with np.errstate(all="ignore"):
                    vector = vector.astype(np.float64).tolist()
            name = ids[row] if ids[row] is not None or not self.ids else self.ids[row]
            place = f"{self.name}[{self.start + row}]"
            return rejected_row(place, cause, name, json_ready(vector), payloads[row])

        vectors = loose or self.vectors
        return RawBatch(ids, vectors, reject, payloads, faults=faults, columns=self.columns)

    def _payload(self, row: int) -> bytes | None:
        fields = {name: values[row] for name, values in self.labels.items()}
        if self.counter and self.counter[row] != self.start + row:
            fields["index"] = self.counter[row]
        return row_payload(fields, self.payload_column)


def _column_id(value: object) -> Id:
    """Return the id in a typed column, where whole numbers are often kept as floats."""
    value = json_ready(value) if not isinstance(value, bytes) else value.hex()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1 << 53:
        return int(value)
    return check_id(value)
