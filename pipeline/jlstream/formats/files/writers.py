"""Batches to a file, in bounded memory. The file appears whole or not at all."""

import csv
import gzip
import io
import logging
import os
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from jlstream.batch import Action, Batch
from jlstream.errors import InputError, import_extra
from jlstream.formats.csv.cells import guard_text
from jlstream.formats.files.detection import format_by_name
from jlstream.formats.files.readers.npy import MAGIC
from jlstream.formats.files.spool import BatchSpool
from jlstream.formats.message_encoder import json_record, json_vector
from jlstream.store.disk import sync_path

log = logging.getLogger("jlstream")

OUTPUT_FORMATS = ("npy", "npz", "fvecs", "hdf5", "parquet", "jsonl", "json", "csv", "tsv")
WITH_DELETES = ("jsonl", "json")
STANDARD_OUTPUT = ("-", "/dev/stdout")
_TEXT = ("jsonl", "json", "csv", "tsv")
WITHOUT_IDS = ("npy", "fvecs")
_WITHOUT_PAYLOADS = ("npy", "fvecs", "npz", "hdf5")


def output_format(path: str, stated: str | None, known: Sequence[str] = OUTPUT_FORMATS) -> str:
    """Return the stated format, or the one that a name ends in. For "-" that is JSON Lines."""
    found = stated or ("jsonl" if path in STANDARD_OUTPUT else format_by_name(path))
    found = found or Path(path).suffix[1:].lower()
    if found not in known:
        endings = ", ".join(f".{name}" for name in known)
        raise InputError(f"{path}: end the name in one of {endings}, or state the output format")
    if found not in _TEXT and path.lower().endswith(".gz"):
        raise InputError(f"{path}: only text is written gzipped")
    return found


def write_batches(path: str, format: str, batches: Iterable[Batch]) -> None:
    """Write to a file, or to standard output for "-". Only JSON takes records besides upserts."""
    batches, piped = _noting_losses(batches, format), path in STANDARD_OUTPUT
    with ExitStack() as stack:
        file = stack.enter_context(whole_file(path))
        if format in ("npy", "hdf5") and (piped or not file.seekable()):
            raise InputError(f"{path}: {format} cannot be written to a pipe; name a file")
        if path.lower().endswith(".gz"):
            packed = gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0)
            file = cast("IO[bytes]", stack.enter_context(packed))
        if format in _STREAMED:
            _STREAMED[format](file, batches)
            return
        if format in _EXTRAS:
            import_extra(_EXTRAS[format], extra=format, feature=f"Writing {format}")
        beside = None if piped or _is_special(Path(path)) else Path(path).parent
        scratch = stack.enter_context(tempfile.TemporaryFile(dir=beside))
        _SPOOLED[format](file, BatchSpool(batches, scratch))


def _noting_losses(batches: Iterable[Batch], format: str) -> Iterator[Batch]:
    """Say once what the format has no place for."""
    watch_ids, watch_payloads = format in WITHOUT_IDS, format in _WITHOUT_PAYLOADS
    watch_types, watch_spaces = format in ("npz", "hdf5", "parquet"), format in ("csv", "tsv")
    row, kinds = 0, set[type]()
    for batch in batches:
        if watch_ids and batch.ids != list(range(row, row + len(batch))):
            log.warning(
                "%s keeps the rows' order, but not their ids; .npz or .jsonl would.", format
            )
            watch_ids = False
        if watch_payloads and batch.payloads:
            log.warning("%s keeps no payloads; .parquet or .jsonl would.", format)
            watch_payloads = False
        kinds.update(map(type, batch.ids))
        if watch_types and len(kinds) > 1:
            log.warning("%s keeps ids of one type, so all become text; .jsonl would not.", format)
            watch_types = False
        if watch_spaces and any(str(name) != str(name).strip() for name in batch.ids):
            log.warning("%s is read without the spaces around an id; .jsonl keeps them.", format)
            watch_spaces = False
        row += len(batch)
        yield batch


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def whole_file(name: str) -> Iterator[IO[bytes]]:
    """Yield a file that takes its name, synced, only once all of it is written."""
    if name in STANDARD_OUTPUT:  # /dev/stdout may lead to a file that the shell appends to.
        yield sys.stdout.buffer
        return
    if _is_special(Path(name)):
        with Path(name).open("wb") as special:
            yield special
        return
    path = Path(name).resolve()
    draft = path.with_name(f".{path.name[:50]}.{os.getpid()}.part")
    try:
        file = draft.open("w+b")
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    try:
        with file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            yield file
        sync_path(draft)
        draft.replace(path)
        sync_path(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """Return a header of one size for any shape, so that it can be written again at the end."""
    fields = repr({"descr": dtype.str, "fortran_order": False, "shape": shape})
    return MAGIC + b"\x01\x00" + (118).to_bytes(2, "little") + f"{fields:<117}\n".encode()


def _write_npy(file: IO[bytes], batches: Iterable[Batch]) -> None:
    dtype, shape = np.dtype("<f4"), (0, 0)
    file.write(_npy_header(dtype, shape))
    for batch in batches:
        file.write(np.ascontiguousarray(batch.vectors, dtype).ravel().data)
        shape = (shape[0] + len(batch), batch.vectors.shape[1])
    file.seek(0)
    file.write(_npy_header(dtype, shape))


def _write_fvecs(file: IO[bytes], batches: Iterable[Batch]) -> None:
    for batch in filter(len, batches):
        width = batch.vectors.shape[1]
        rows = np.empty(len(batch), [("width", "<i4"), ("values", "<f4", (width,))])
        rows["width"], rows["values"] = width, batch.vectors
        file.write(rows.tobytes())


def _json_records(batch: Batch) -> Iterator[bytes]:
    payloads = batch.payloads or [None] * len(batch)
    actions = batch.actions or [Action.UPSERT] * len(batch)
    return map(json_record, batch.ids, batch.vectors, payloads, actions)


def _write_jsonl(file: IO[bytes], batches: Iterable[Batch]) -> None:
    for batch in batches:
        file.write(b"\n".join([*_json_records(batch), b""]))
        file.flush()  # The next program in a pipe is waiting.


def _write_json(file: IO[bytes], batches: Iterable[Batch]) -> None:
    file.write(b"[")
    for index, batch in enumerate(filter(len, batches)):
        file.write((b",\n" if index else b"\n") + b",\n".join(_json_records(batch)))
    file.write(b"\n]\n")


def _write_delimited(file: IO[bytes], spool: BatchSpool, delimiter: str) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=delimiter)
    last = ["payload"] if spool.has_payloads else []
    writer.writerow(["id", *(f"v{index}" for index in range(spool.width)), *last])
    for batch in spool:
        for name, vector, payload in zip(
            batch.ids, batch.vectors, batch.payloads or (), strict=True
        ):
            numbers = json_vector(vector)[1:-1].decode().split(",")
            last = [(payload or b"").decode()] if spool.has_payloads else []
            writer.writerow([guard_text(name) if isinstance(name, str) else name, *numbers, *last])
    text.detach()


def _write_npz(file: IO[bytes], spool: BatchSpool) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open("vectors.npy", "w", force_zip64=True) as member:
            member.write(_npy_header(np.dtype("<f4"), (spool.count, spool.width)))
            member.writelines(batch.vectors.astype("<f4").tobytes() for batch in spool)
        with archive.open("ids.npy", "w", force_zip64=True) as member:
            member.write(_npy_header(spool.id_type, (spool.count,)))
            member.writelines(
                np.array(_ids(batch, spool), spool.id_type).tobytes() for batch in spool
            )


def _write_hdf5(file: IO[bytes], spool: BatchSpool) -> None:
    import h5py

    id_type = h5py.string_dtype() if spool.id_type.kind == "U" else spool.id_type
    with h5py.File(file, "w") as root:
        vectors = root.create_dataset("vectors", (spool.count, spool.width), np.float32)
        ids = root.create_dataset("ids", (spool.count,), id_type)
        start = 0
        for batch in spool:
            rows = slice(start, start := start + len(batch))
            if any("\0" in str(name) for name in batch.ids):
                raise InputError("an id holds a NUL character, which HDF5 cannot store")
            vectors[rows], ids[rows] = batch.vectors, np.array(_ids(batch, spool), id_type)


def _write_parquet(file: IO[bytes], spool: BatchSpool) -> None:
    import pyarrow as arrow
    from pyarrow import parquet

    kinds = {
        "id": arrow.from_numpy_dtype(spool.id_type),
        "vector": arrow.list_(arrow.float32(), spool.width),
    }
    schema = arrow.schema(kinds | ({"payload": arrow.string()} if spool.has_payloads else {}))
    with parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for batch in spool:
            vectors = arrow.FixedSizeListArray.from_arrays(batch.vectors.reshape(-1), spool.width)
            columns = [_ids(batch, spool), vectors, batch.payloads][: len(schema)]
            writer.write_batch(arrow.record_batch(columns, schema=schema))


def _ids(batch: Batch, spool: BatchSpool) -> list[Any]:
    return list(map(str, batch.ids) if spool.id_type.kind == "U" else batch.ids)


_EXTRAS = {"hdf5": "h5py", "parquet": "pyarrow"}
_STREAMED: dict[str, Callable[[IO[bytes], Iterable[Batch]], None]] = {
    "npy": _write_npy,
    "fvecs": _write_fvecs,
    "jsonl": _write_jsonl,
    "json": _write_json,
}
_SPOOLED: dict[str, Callable[[IO[bytes], BatchSpool], None]] = {
    "npz": _write_npz,
    "hdf5": _write_hdf5,
    "parquet": _write_parquet,
    "csv": partial(_write_delimited, delimiter=","),
    "tsv": partial(_write_delimited, delimiter="\t"),
}
