"""Messages that confluent-kafka's own serializers wrote."""

import json
import ssl
import subprocess
import time
from http.client import HTTPSConnection

import pytest
from confluent_kafka import schema_registry
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.confluent import meta_pb2
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from jlstream.batch import Action
from jlstream.errors import JlstreamError, OptionError
from jlstream.formats import DecodeOptions
from tests.support.formats import cause, decode, records
from tests.support.registry import serving_registry

ROW = {"id": 2**60 + 1, "embedding": [1, 2, 3], "title": "x"}
FIELDS = {"id": "long", "embedding": {"type": "array", "items": "float"}, "title": "string"}
FILES = [
    """name: "tests/maker.proto" package: "shop" syntax: "proto3"
    message_type { name: "Maker" field { name: "name" number: 1 type: TYPE_STRING } }""",
    f"""name: "tests/shop.proto" package: "shop" syntax: "proto3"
    dependency: ["tests/maker.proto", "{timestamp_pb2.DESCRIPTOR.name}",
        "{decimal_pb2.DESCRIPTOR.name}", "{meta_pb2.DESCRIPTOR.name}"]
    message_type {{ name: "Key" field {{ name: "id" number: 1 type: TYPE_INT64 }} }}
    message_type {{
        name: "Row"
        field {{ name: "id" number: 1 type: TYPE_INT64 }}
        field {{ name: "embedding" number: 2 type: TYPE_FLOAT label: LABEL_REPEATED }}
        field {{ name: "title" number: 3 type: TYPE_STRING }}
        nested_type {{
            name: "Rich"
            field {{ name: "id" number: 1 type: TYPE_INT64 }}
            field {{ name: "vector" number: 2 type: TYPE_DOUBLE label: LABEL_REPEATED }}
            field {{ name: "makers" number: 3 type_name: ".shop.Maker" label: LABEL_REPEATED }}
            field {{ name: "at" number: 4 type_name: ".google.protobuf.Timestamp" }}
            field {{ name: "price" number: 5 type_name: ".confluent.type.Decimal" }}
            field {{ name: "size" number: 6 type_name: ".shop.Size" }}
            field {{ name: "owner" number: 7 type_name: ".shop.Maker" }}
        }}
    }}
    enum_type {{ name: "Size" value {{ name: "SMALL" number: 0 }} }}""",
]
for text in FILES:
    descriptor_pool.Default().Add(text_format.Parse(text, FileDescriptorProto()))

each_format = pytest.mark.parametrize("format", ["avro", "json", "protobuf"])
each_place = pytest.mark.parametrize("place", ["prefix", "header"])


@pytest.fixture
def registry():
    with serving_registry() as server:
        yield server


def serialize(registry, format, name, datum, context, place):
    client = schema_registry.SchemaRegistryClient({"url": registry.url})
    settings = {
        "schema.id.serializer": getattr(schema_registry, f"{place}_schema_id_serializer"),
        "subject.name.strategy": schema_registry.topic_subject_name_strategy,
    }
    if format == "protobuf":
        found = descriptor_pool.Default().FindMessageTypeByName(f"shop.{name}")
        kind = message_factory.GetMessageClass(found)
        return ProtobufSerializer(kind, client, settings)(kind(**datum), context)
    if format == "json":
        schema = json.dumps({"title": name, "type": "object"})
        return JSONSerializer(schema, client, conf=settings)(datum, context)
    fields = [{"name": field, "type": FIELDS[field]} for field in datum]
    schema = json.dumps({"type": "record", "name": name, "fields": fields})
    return AvroSerializer(client, schema, conf=settings)(datum, context)


def message(registry, format, place="prefix", row=ROW, name="Row"):
    headers = []
    key, value = (SerializationContext("t", part, headers) for part in ("key", "value"))
    return (
        serialize(registry, format, "Key", {"id": ROW["id"]}, key, place),
        row and serialize(registry, format, name, row, value, place),
        headers,
    )


@each_format
@each_place
def test_a_row_and_its_tombstone(registry, format, place):
    sent = [message(registry, format, place, row) for row in (ROW, None)]
    assert bool(sent[0][2]) == (place == "header")
    assert records(decode(*sent, format=format, schema_registry_url=registry.url)) == [
        (ROW["id"], [1, 2, 3], {"title": "x"}),
        (ROW["id"], Action.DELETE, None),
    ]


@each_place
def test_json_needs_no_registry(registry, place):
    batch = decode(*(message(registry, "json", place, row) for row in (ROW, None)))
    assert (batch.ids, batch.actions) == ([ROW["id"]] * 2, [Action.UPSERT, Action.DELETE])


@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_binary_values_read_as_json_name_the_mend(registry, format):
    assert "schema_registry_url" in cause(decode(message(registry, format)))


@each_place
def test_a_nested_protobuf_message_with_imported_types(registry, place):
    row = {"vector": [1, 2, 3], "makers": [{"name": "a"}], "at": {"seconds": 86400}}
    row["price"] = {"value": (1999).to_bytes(2, "big"), "scale": 2}
    _, value, headers = message(registry, "protobuf", place, row, "Row.Rich")
    batch = decode((None, value, headers), format="protobuf", schema_registry_url=registry.url)
    payload = {"makers": [{"name": "a"}], "at": "1970-01-02T00:00:00Z", "price": 19.99}
    assert records(batch) == [(0, [1, 2, 3], payload | {"size": "SMALL", "owner": None})]


def test_damaged_protobuf_is_rejected(registry):
    _, value, _ = message(registry, "protobuf")
    options = {"format": "protobuf", "schema_registry_url": registry.url}
    for damaged in (value[:5], value[:-1], value[:5] + b"\x02\x7e", value[:5] + b"\xff" * 9, b"{}"):
        assert "Protobuf" in cause(decode(damaged, **options))
    assert "holds no schema id" in cause(decode((None, value, [("__value_schema_id", b"7")])))


def test_a_bearer_token_is_sent_and_never_shown(registry):
    sent = message(registry, "avro")
    options = {"format": "avro", "schema_registry_url": registry.url}
    assert len(decode(sent, **options, schema_registry_token="hunter2\n")) == 1
    assert registry.seen[-1][1] == "Bearer hunter2"
    registry.status = 401
    with pytest.raises(JlstreamError, match="schema_registry_token") as refused:
        decode(sent, **options, schema_registry_token="hunter2")
    with pytest.raises(OptionError, match="token alone") as malformed:
        DecodeOptions(**options, schema_registry_token="Bearer hunter2")
    shown = DecodeOptions(**options, schema_registry_token="hunter2")
    assert "hunter2" not in f"{refused.value} {malformed.value} {shown}"


@pytest.mark.parametrize("late", [False, True])
def test_a_registry_that_wants_a_client_certificate(registry, tmp_path, monkeypatch, late):
    def connect(connection, connect=HTTPSConnection.connect):
        """Under TLS 1.3, the refusal may come before the request is sent, or after."""
        connect(connection)
        time.sleep(0.1 * late)

    monkeypatch.setattr(HTTPSConnection, "connect", connect)
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    words = "openssl req -x509 -newkey ed25519 -passout pass:sesame -subj /CN=127.0.0.1"
    rest = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*words.split(), *rest], check=True, capture_output=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate)
    tls.load_cert_chain(certificate, key, "sesame")
    tls.verify_mode = ssl.CERT_REQUIRED
    sent = message(registry, "avro")
    with serving_registry(tls) as guarded:
        guarded.answers = registry.answers
        options = {"format": "avro", "schema_registry_url": guarded.url}
        options["schema_registry_ca_file"] = certificate
        with pytest.raises(JlstreamError, match="schema_registry_cert_file"):
            decode(sent, **options)
        options |= {"schema_registry_cert_file": certificate, "schema_registry_key_file": key}
        with pytest.raises(OptionError, match="key_password"):
            decode(sent, **options)
        assert len(decode(sent, **options, schema_registry_key_password="sesame")) == 1
