"""Bytes and files to batches, and back."""

from jlstream.formats.encoding import Encoded, encode
from jlstream.formats.files import read_batches
from jlstream.formats.messages import MessageDecoder, MessageLike
from jlstream.formats.options import DecodeOptions, Expected, FieldOptions, FileOptions
from jlstream.formats.registry import RegistryUnavailableError
from jlstream.formats.whole import Table, read_columns, read_matrix

__all__ = [
    "DecodeOptions",
    "Encoded",
    "Expected",
    "FieldOptions",
    "FileOptions",
    "MessageDecoder",
    "MessageLike",
    "RegistryUnavailableError",
    "Table",
    "encode",
    "read_batches",
    "read_columns",
    "read_matrix",
]
