"""Protobuf schemas, and their messages as dicts. Importing this needs the `protobuf` extra."""

import base64
import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError, Message

from jlstream.errors import InputError
from jlstream.formats.records.decimals import unscaled

_GOOGLE_FILE = re.compile(r"google/(protobuf|type)/\w+\.proto")
_DECIMAL_FIELDS = {
    "value": FieldDescriptorProto.TYPE_BYTES,
    "precision": FieldDescriptorProto.TYPE_UINT32,
    "scale": FieldDescriptorProto.TYPE_INT32,
}


class ProtobufSchema:
    """A file of messages. `texts` has its descriptor in base64, after those that it imports."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self._pool = DescriptorPool()
        self._added: set[str] = set()
        try:
            for name, text in texts.items():
                self._file = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
                self._file.name = name or "registered-schema.proto"
                self._add(self._file)
        except (DecodeError, ImportError, TypeError, ValueError) as error:
            raise InputError(f"the Protobuf schema cannot be used: {error!s:.200}") from None

    def read(self, body: bytes) -> Any:
        """Return a message, whose bytes start with the place of its type in the file."""
        try:
            name, start = self._message_name(body)
            kind = message_factory.GetMessageClass(self._pool.FindMessageTypeByName(name))
            return _plain(kind.FromString(body[start:]))
        except (DecodeError, json_format.Error, IndexError, TypeError, ValueError) as error:
            raise InputError(f"the value does not fit its Protobuf schema: {error}") from None

    def _message_name(self, body: bytes) -> tuple[str, int]:
        count, at = _varint(body, 0)
        names, among = [self._file.package], self._file.message_type
        for _ in range(count or 1):  # No indexes stand for the first message.
            index, at = _varint(body, at) if count else (0, at)
            names.append(among[index].name)
            among = among[index].nested_type
        return ".".join(filter(None, names)), at

    def _add(self, file: FileDescriptorProto) -> None:
        if file.name not in self._added:
            self._added.add(file.name)
            for name in file.dependency:
                if name not in self._added:
                    self._add(_built_in(name))
            self._pool.AddSerializedFile(file.SerializeToString())


def _built_in(name: str) -> FileDescriptorProto:
    """Return a file that registries take as known, and so do not serve."""
    if _GOOGLE_FILE.fullmatch(name):
        module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
        return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    file = FileDescriptorProto(name=name, package="confluent.type", syntax="proto3")
    if name.startswith("confluent/") and name.endswith("/decimal.proto"):
        fields = file.message_type.add(name="Decimal").field
        for number, (field, kind) in enumerate(_DECIMAL_FIELDS.items(), 1):
            fields.add(name=field, number=number, type=kind, label="LABEL_OPTIONAL")
    return file  # An empty one will do for a file of options, such as confluent/meta.proto.


def _varint(body: bytes, at: int) -> tuple[int, int]:
    """Return a zigzag varint that is not negative, and where it ends."""
    number = 0
    for place, byte in enumerate(body[at : at + 5]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and not number & 1:
            return number >> 1, at + place + 1
    raise DecodeError("it does not start with the index of a message")


def _plain(message: Any) -> Any:
    """Unlike `MessageToDict`, keep 64-bit integers as numbers and bytes as bytes."""
    kind = message.DESCRIPTOR
    if kind.full_name == "confluent.type.Decimal":
        return unscaled(message.value, message.scale)
    if kind.file.name == "google/protobuf/wrappers.proto":
        return message.value
    if kind.file.package == "google.protobuf":
        return json_format.MessageToDict(message, descriptor_pool=kind.file.pool)
    return {field.name: _field(message, field) for field in kind.fields}


def _field(message: Any, field: Any) -> Any:
    if field.has_presence and not message.HasField(field.name):
        return None
    value = getattr(message, field.name)
    if isinstance(value, Message | str | bytes | int | float):
        return _item(value, field)
    if isinstance(value, Mapping):
        entry = field.message_type.fields_by_name["value"]
        return {str(name): _item(value[name], entry) for name in sorted(value)}
    if field.message_type or field.enum_type:
        return [_item(item, field) for item in value]
    return list(value)


def _item(value: Any, field: Any) -> Any:
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return _plain(value) if field.message_type else value
