"""Files of arrays: .npy, .npz, HDF5, safetensors, .fvecs and .bvecs."""

import logging
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jlstream.errors import InputError, import_extra
from jlstream.formats.chunks import ReadContext, RowChunk, spans
from jlstream.formats.files.readers.hdf5_heaps import HeapCheckedFile
from jlstream.formats.files.readers.npy import NpyArray, fill
from jlstream.formats.files.readers.typed_rows import TypedRows
from jlstream.formats.options import FileOptions
from jlstream.formats.raw_batch import rows_per_batch
from jlstream.formats.records.fields import PAYLOAD_NAMES, listed
from jlstream.limits import MAX_INPUT_DIM, MAX_RECORD_BYTES

_VECTOR_ARRAYS = ("vectors", "vector", "embeddings", "embedding", "train", "x")
_ID_ARRAYS = ("ids", "id")
_TENSOR_TYPES = {
    **{f"{kind}{8 * size}": f"{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    **{"BOOL": "?", "F16": "f2", "BF16": "f4", "F32": "f4", "F64": "f8"},
}

log = logging.getLogger(__name__)


class DiskArray(Protocol):
    """An array on disk, whose rows are read in order."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, rows: slice) -> NDArray[Any]: ...


def read_npy(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of an array. One of a single axis is one vector."""
    file = context.source.stream()
    with ExitStack() as cleanup:
        array = NpyArray(file, cleanup, on_disk=file.seekable())
        yield from _chunks(context, array, None, {})


def read_npz(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of an archive's array of vectors, with ids and labels from the others."""
    try:
        with ExitStack() as cleanup:
            archive = cleanup.enter_context(zipfile.ZipFile(context.source.seekable()))
            arrays = {
                name.removesuffix(".npy"): NpyArray(
                    cleanup.enter_context(archive.open(name)), cleanup, on_disk=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise InputError("torch.save pickles, which is never loaded; save as safetensors")
            if not arrays:
                raise InputError("this zip file holds no NumPy array; unpack it")
            if {"format", "shape", "data"} <= arrays.keys():
                raise InputError("this is a SciPy sparse matrix; save its toarray() with np.save")
            yield from _named_chunks(context, arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError) as error:
        raise InputError(f"the .npz archive is damaged ({error})") from None


def read_hdf5(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of a dataset: `train`, in a file of ann-benchmarks."""
    h5py = import_extra("h5py", extra="hdf5", feature="Reading HDF5")
    arrays: dict[str, DiskArray] = {}

    def note(name: str, item: Any) -> None:
        # An external or virtual dataset would have other files read in this one's name.
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            arrays[str(name)] = item

    try:
        with h5py.File(HeapCheckedFile(context.source.seekable()), "r") as file:
            file.visititems(note)
            yield from _named_chunks(context, arrays)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"the HDF5 file is damaged ({error})") from None


def read_safetensors(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of a tensor, from a mapping of the file."""
    feature = "Reading safetensors"
    library = import_extra("safetensors", extra="safetensors", feature=feature)
    import_extra("ml_dtypes", extra="safetensors", feature=feature)  # It gives NumPy bfloat16.
    (file := context.source.seekable()).flush()
    try:
        with library.safe_open(f"/dev/fd/{file.fileno()}", "numpy") as tensors:
            names = tensors.keys()
            yield from _named_chunks(context, {n: _Tensor(tensors.get_slice(n)) for n in names})
    except (library.SafetensorError, OSError) as error:
        raise InputError(f"the safetensors file is damaged ({error!s:.200})") from None


class _Tensor:
    def __init__(self, tensor: Any) -> None:
        self.shape: tuple[int, ...] = tuple(tensor.get_shape())
        self.dtype: np.dtype[Any] = np.dtype(_TENSOR_TYPES.get(tensor.get_dtype(), "f4"))
        self._tensor = tensor

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if (kind := self._tensor.get_dtype()) not in _TENSOR_TYPES:
            raise InputError(f"a tensor holds {kind}, which is not read; save it as float16")
        return np.asarray(self._tensor[rows], self.dtype)


def read_vecs(context: ReadContext, dtype: str) -> Iterator[RowChunk]:
    """Yield rows that each start with their length, as a little-endian 32-bit integer."""
    file = context.source.stream()
    if not context.source.head:
        return
    width = int.from_bytes(context.source.head[:4], "little", signed=True)
    if not 0 < width <= MAX_INPUT_DIM:
        raise InputError(f"the first row claims {width} values, expected 1 to {MAX_INPUT_DIM}")
    context.check_width(width)
    layout = np.dtype([("width", "<i4"), ("values", dtype, (width,))])
    for start, stop in spans(1 << 62, rows_per_batch(4 * width), context.cut):
        rows = np.empty(stop - start, layout)
        count, spare = divmod(fill(file, rows), layout.itemsize)
        if len(odd := np.flatnonzero(rows["width"][:count] != width)):
            raise InputError(
                f"row {start + odd[0]} claims {rows['width'][odd[0]]} values and the first "
                f"{width}; the file is damaged or of another format"
            )
        if count:
            size = context.source.status.st_size if file.seekable() else 0
            share = (start + count) * layout.itemsize / size if size else None
            yield TypedRows(context.source.name, start, rows["values"][:count]).chunk(share)
        if spare:
            raise InputError(f"the file is cut short inside row {start + count}")
        if count < len(rows):
            return


def _named_chunks(context: ReadContext, arrays: Mapping[str, DiskArray]) -> Iterator[RowChunk]:
    options = context.options
    vector_name = _vector_array(arrays, options)
    vectors = arrays[vector_name]
    count = vectors.shape[0] if len(vectors.shape) > 1 else 1
    id_name = options.id_field or next((n for n in arrays if n.lower() in _ID_ARRAYS), None)
    columns = {
        name: array
        for name, array in arrays.items()
        if name != vector_name and array.shape in ((count,), (count, 1))
    }
    for name in filter(None, (id_name, *options.label_columns)):
        if name not in columns:
            raise InputError(f"{name!r} is no array of {count} values, one for each vector")
    ids = columns.pop(id_name) if id_name else None
    labels = {name: columns[name] for name in options.label_columns or columns if name in columns}
    alike = (name for name, array in arrays.items() if array.shape[:1] == (count,))
    lost = [name for name in alike if name not in (vector_name, id_name, *labels)]
    if lost and not options.label_columns:
        log.warning(
            "%s: not stored, for having many values a row: %s", context.source.name, listed(lost)
        )
    reading = context.reading
    reading.id, reading.vector, reading.payload = (
        [id_name] if id_name else [],
        [vector_name],
        [*labels],
    )
    yield from _chunks(context, vectors, ids, labels)


def _vector_array(arrays: Mapping[str, DiskArray], options: FileOptions) -> str:
    if options.vector_field:
        if (name := options.vector_field.lstrip("/")) not in arrays:
            raise InputError(f"no array {name!r} among {listed(list(arrays))}")
        return name
    found = [name for name in arrays if name.lower() in _VECTOR_ARRAYS]
    found = found or [name for name, array in arrays.items() if len(array.shape) > 1]
    found = found or list(arrays)
    if not found:
        raise InputError("the file holds no array of its own")
    if len(found) > 1:
        raise InputError(
            f"the vectors could be any of {listed(found)}; "
            f"set vector_field to {' or '.join(map(repr, found[:2]))}"
        )
    return found[0]


def _chunks(
    context: ReadContext, vectors: DiskArray, ids: DiskArray | None, labels: Mapping[str, DiskArray]
) -> Iterator[RowChunk]:
    shape = vectors.shape
    if vectors.dtype.hasobject:
        raise InputError("the array holds objects, which are never unpickled; save np.stack(rows)")
    if vectors.dtype.kind not in "biuf":
        raise InputError(f"the array holds {vectors.dtype!s:.60}, expected real numbers")
    if not shape:
        raise InputError("the array is a single number, expected one vector a row")
    if shape[0] == 0:
        return
    single = len(shape) == 1
    total, width = (1, shape[0]) if single else (shape[0], math.prod(shape[1:]))
    context.check_width(width)
    extra = sum(array.dtype.itemsize for array in (ids, *labels.values()) if array is not None)
    if extra > MAX_RECORD_BYTES:
        raise InputError(f"a row's labels are longer than the limit of {MAX_RECORD_BYTES} bytes")
    step = rows_per_batch(max(4, vectors.dtype.itemsize) * width + extra)
    for start, stop in spans(total, step, context.cut):
        rows = slice(start, stop)
        matrix = vectors[slice(0, width) if single else rows].reshape(-1, width)
        names = None if ids is None else _values(ids[rows])
        columns = {name: _values(array[rows]) for name, array in labels.items()}
        payload = context.options.payload_field or next(filter(_is_payload, labels), None)
        typed = TypedRows(context.source.name, start, matrix, names, columns, payload)
        yield typed.chunk(stop / total)


def _is_payload(name: str) -> bool:
    return name.lower().removesuffix("s") in PAYLOAD_NAMES


def _values(column: NDArray[Any]) -> list[Any]:
    column = column.reshape(-1)
    if column.dtype.kind == "U":  # NumPy cannot make a str of a code point that does not exist.
        codes = column.astype(column.dtype.newbyteorder("=")).view(np.uint32)
        if codes.max(initial=0) > 0x10FFFF:
            raise InputError("an array of text is damaged")
    values = (column.astype(str) if column.dtype.kind == "M" else column).tolist()
    return [v.decode(errors="surrogateescape") if isinstance(v, bytes) else v for v in values]
