"""Every input becomes a `RawBatch` of unchecked records, which one assembler checks into a batch.

So a bad record is rejected in the same words whatever its format. `message_decoder` starts from
Kafka messages, with Avro in `registry/`. `files/` starts from a file or a pipe, with delimited
text in `csv/`. Both find the id, the vector and the payload through `records/`.
"""

from jlstream.formats.files.batches import read_batches
from jlstream.formats.files.strict import FileContents, read_columns, read_matrix
from jlstream.formats.message_decoder import MessageDecoder, MessageLike
from jlstream.formats.message_encoder import EncodedMessage, encode
from jlstream.formats.options import DecodeOptions, FieldOptions, FileOptions, VectorConstraints
from jlstream.formats.registry.client import RegistryUnavailableError

__all__ = [
    "DecodeOptions",
    "EncodedMessage",
    "FieldOptions",
    "FileContents",
    "FileOptions",
    "MessageDecoder",
    "MessageLike",
    "RegistryUnavailableError",
    "VectorConstraints",
    "encode",
    "read_batches",
    "read_columns",
    "read_matrix",
]
