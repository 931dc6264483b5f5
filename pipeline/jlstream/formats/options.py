"""How messages and files are read. The fields are flat keys of a config's `source:`."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args
from urllib.parse import urlsplit

from jlstream.errors import OptionError
from jlstream.options import check_choice

MessageFormat = Literal["json", "float32", "float16", "float64", "avro", "protobuf"]
KeyFormat = Literal["text", "integer"]
FileFormat = Literal[
    "auto",
    "npy",
    "npz",
    "fvecs",
    "bvecs",
    "hdf5",
    "parquet",
    "jsonl",
    "json",
    "csv",
    "tsv",
    "arrow",
    "safetensors",
    "xlsx",
    "word2vec",
]


@dataclass(frozen=True)
class VectorConstraints:
    """What the destination asks of a vector. `nonzero` is for the cosine metric."""

    input_dim: int | None = None
    nonzero: bool = False


@dataclass(frozen=True, kw_only=True)
class FieldOptions:
    """Where a record keeps its parts: a dotted path, a column or an array's name."""

    id_field: str | None = None
    vector_field: str | None = None
    payload_field: str | None = None

    def __post_init__(self) -> None:
        for name in ("id_field", "vector_field", "payload_field"):
            if getattr(self, name) == "":
                raise OptionError(f"source.{name}", "is empty. Name a field, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(FieldOptions):
    """How Kafka messages are read."""

    format: MessageFormat = "json"
    key_format: KeyFormat = "text"
    schema_file: Path | None = None
    schema_registry_url: str | None = field(default=None, repr=False)  # It may hold a password.
    schema_registry_username: str | None = None
    schema_registry_password: str | None = field(default=None, repr=False)
    schema_registry_token: str | None = field(default=None, repr=False)
    schema_registry_ca_file: Path | None = None
    schema_registry_cert_file: Path | None = None
    schema_registry_key_file: Path | None = None
    schema_registry_key_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("source.format", self.format, get_args(MessageFormat))
        check_choice("source.key_format", self.key_format, get_args(KeyFormat))
        given = [name for name in ("schema_file", "schema_registry_url") if getattr(self, name)]
        if self.format != "avro" and self.schema_file:
            raise OptionError("source.schema_file", "has no effect. Set `format: avro` too.")
        if self.format.startswith("float") and given:
            raise OptionError(f"source.{given[0]}", f"has no effect on `format: {self.format}`.")
        if self.format == "protobuf" and not given:
            raise OptionError("source.format", "is protobuf. Set schema_registry_url.")
        if self.format == "avro" and len(given) != 1:
            raise OptionError(
                "source.format", "is avro. Set one of schema_registry_url and schema_file."
            )
        if self.schema_registry_url and not _is_web_address(self.schema_registry_url):
            raise OptionError(
                "source.schema_registry_url", "is no web address. Use http(s)://host:port."
            )
        self._check_registry_login()

    def _check_registry_login(self) -> None:
        token, url = self.schema_registry_token, (self.schema_registry_url or "").lower()
        if token and self.schema_registry_username:
            raise OptionError("source.schema_registry_token", "is set beside a username. Keep one.")
        if token and not re.fullmatch(r"[!-~]+", token.strip()):
            raise OptionError(
                "source.schema_registry_token",
                "has a space or a character outside ASCII. Give the token alone.",
            )
        if self.schema_registry_cert_file and not url.startswith("https:"):
            raise OptionError(
                "source.schema_registry_cert_file", "needs an https:// schema_registry_url."
            )
        if self.schema_registry_key_file and not self.schema_registry_cert_file:
            raise OptionError("source.schema_registry_key_file", "needs schema_registry_cert_file.")


@dataclass(frozen=True, kw_only=True)
class FileOptions(FieldOptions):
    """How a file is read. What is left out is found from the file."""

    format: FileFormat = "auto"
    vector_columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("source.format", self.format, get_args(FileFormat))
        check_choice("source.decimal", self.decimal, (".", ","))
        if self.vector_columns and self.vector_field:
            raise OptionError("source.vector_columns", "is set beside vector_field. Keep one.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise OptionError(
                "source.delimiter", f"is {self.delimiter!r}. Use one character, `tab` or `space`."
            )
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "a".encode(self.encoding)  # Codecs such as zlib are no text encodings.
            except (LookupError, ValueError):
                raise OptionError(
                    "source.encoding", f"is {self.encoding!r}. Use a name such as cp1252."
                ) from None

    @property
    def separator(self) -> str | None:
        """The delimiter as a character."""
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)


def _is_web_address(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
    except ValueError:
        return False
