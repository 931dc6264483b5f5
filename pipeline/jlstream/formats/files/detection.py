"""Choosing the reader for a source: by the option, its signature, its name, then its text."""

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import PurePath

from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext, RowChunk
from jlstream.formats.csv.reader import read_csv
from jlstream.formats.files.readers import arrow, npy, word2vec
from jlstream.formats.files.readers.arrays import (
    read_hdf5,
    read_npy,
    read_npz,
    read_safetensors,
    read_vecs,
)
from jlstream.formats.files.readers.json import read_json
from jlstream.formats.files.readers.xlsx import read_xlsx
from jlstream.formats.input_stream import InputStream
from jlstream.formats.text import text_head

_READERS: dict[str, Callable[[ReadContext], Iterator[RowChunk]]] = {
    "npy": read_npy,
    "npz": read_npz,
    "fvecs": partial(read_vecs, dtype="<f4"),
    "bvecs": partial(read_vecs, dtype="u1"),
    "hdf5": read_hdf5,
    "safetensors": read_safetensors,
    "parquet": arrow.read_parquet,
    "arrow": arrow.read_arrow,
    "xlsx": read_xlsx,
    "word2vec": word2vec.read_word2vec,
    "jsonl": read_json,
    "json": read_json,
    "csv": read_csv,
    "tsv": read_csv,
}
_SIGNATURES = {
    npy.MAGIC: "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"PAR1\x15": "parquet",
    arrow.FILE_MAGIC + b"\0\0": "arrow",
    arrow.STREAM_MAGIC: "arrow",
}
_SAFETENSORS = re.compile(rb'.{4}\0{4}\{["} ]', re.DOTALL)  # The length of a header, which is JSON.
_OTHER_SUFFIXES = {
    **{"ndjson": "jsonl", "h5": "hdf5", "hdf": "hdf5", "pq": "parquet", "tab": "tsv"},
    **{"feather": "arrow", "arrows": "arrow", "ipc": "arrow", "xlsm": "xlsx"},
}
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or pipe it in",
    b"\xfd7zXZ": "packed with xz; unpack it, or pipe it in",
    b"BZh91AY": "packed with bzip2; unpack it, or pipe it in",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as plain .xlsx or as CSV",
    b"FEA1\0": "Feather of version 1; write it again with a later pyarrow or R arrow",
    b"\x80\x04\x95": "a pickle, which is never loaded; save with np.save, or as Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded; save with np.save, or as Parquet",
    b"\xba\x16\x4f\x2f": "a fastText model; read its .vec file",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
}
_BINARY = re.compile(r"[\0-\x08]")


def read_chunks(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the chunks of a started source. A fault of the whole file gets the file's name."""
    try:
        context.reading.format = format = _find_format(context)
        yield from _READERS[format](context)
    except InputError as error:
        raise InputError(f"{context.source.name}: {error}") from None


def format_by_name(name: str) -> str | None:
    """Return the format that a file's name ends in, before any .gz."""
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix.removeprefix(".")
    return suffix if suffix in _READERS else _OTHER_SUFFIXES.get(suffix)


def _find_format(context: ReadContext) -> str:
    source, options = context.source, context.options
    if options.format != "auto":
        return options.format
    named = format_by_name(source.name)
    if named in ("fvecs", "bvecs"):
        return named
    for signature, name in _SIGNATURES.items():
        if source.head.startswith(signature):
            return "xlsx" if name == "npz" and _is_workbook(source, named) else name
    if _SAFETENSORS.match(source.head):
        return "safetensors"
    if word2vec.is_binary(source.head):
        return "word2vec"
    for signature, cause in _FOREIGN.items():
        if source.head.startswith(signature):
            raise InputError(f"the file is {cause}")
    if named:
        return named
    head = text_head(source, options.encoding)
    if not head or head.startswith(("{", "[")):
        return "jsonl"
    if _BINARY.search(head, endpos=1024):
        raise InputError(f"the format is unknown; set format to one of {', '.join(_READERS)}")
    return "csv"


def _is_workbook(source: InputStream, named: str | None) -> bool:
    """It is a zip file, as .npz is. A damaged one is known only by its name."""
    file = source.seekable()
    with suppress(zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    return named == "xlsx"
