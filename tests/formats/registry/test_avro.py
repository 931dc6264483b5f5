import base64
import datetime
import json
import socket
from decimal import Decimal
from io import BytesIO

import fastavro
import pytest

from jlstream.batch import Action
from jlstream.errors import JlstreamError, OptionError
from jlstream.formats import (
    DecodeOptions,
    MessageDecoder,
    RegistryUnavailableError,
    VectorConstraints,
)
from tests.support.formats import cause, decode, messages, records
from tests.support.registry import serving_registry


def record(name, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": field, "type": kind} for field, kind in fields.items()],
    }


def framed(schema_id, schema, datum):
    body = BytesIO()
    fastavro.schemaless_writer(body, schema, datum)
    return b"\0" + schema_id.to_bytes(4, "big") + body.getvalue()


POINT = record("Point", id="long", embedding={"type": "array", "items": "float"})
GOOD = framed(1, POINT, {"id": 7, "embedding": [1, 2, 3]})
STORED = (7, [1, 2, 3], None)


@pytest.fixture
def registry():
    with serving_registry() as server:
        server.answers["/schemas/ids/1"] = {"schema": json.dumps(POINT)}
        server.options = {"format": "avro", "schema_registry_url": server.url}
        yield server


def test_each_schema_is_fetched_once(registry):
    unknown = framed(9, POINT, {"id": 1, "embedding": []})
    batch = decode(GOOD, unknown, GOOD, unknown, **registry.options)
    assert records(batch) == [STORED] * 2
    assert all("has no schema 9" in rejected.cause for rejected in batch.rejected)
    assert [path for path, _ in registry.seen] == ["/schemas/ids/1", "/schemas/ids/9"]


def test_debezium_with_an_avro_key_and_a_referenced_schema(registry):
    key_schema = record("Key", id="long")
    registry.answers |= {
        "/schemas/ids/2": {"schema": json.dumps(key_schema)},
        "/subjects/a%2Fb/versions/3": {"schema": json.dumps(POINT)},
        "/schemas/ids/3": {
            "schema": json.dumps(record("Change", op="string", after=["null", "Point"])),
            "references": [{"name": "Point", "subject": "a/b", "version": 3}],
        },
    }
    key = framed(2, key_schema, {"id": 7})
    change = record("Change", op="string", after=["null", POINT])
    value = framed(3, change, {"op": "c", "after": {"id": 7, "embedding": [1, 2, 3]}})
    batch = decode((key, value), (key, None), **registry.options)
    assert records(batch) == [STORED, (7, Action.DELETE, None)]


@pytest.mark.parametrize("status", [500, 503, 429])
def test_a_failing_registry_rejects_nothing(registry, status):
    decoder = MessageDecoder(DecodeOptions(**registry.options), VectorConstraints())
    registry.status = status
    with pytest.raises(RegistryUnavailableError):
        decoder.decode(messages(GOOD))
    registry.status = None
    assert records(decoder.decode(messages(GOOD))) == [STORED]


def test_an_unreachable_registry_is_named_without_its_password():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RegistryUnavailableError, match=r"registry at 127\.0\.0\.1") as raised:
            decode(GOOD, format="avro", schema_registry_url=url)
    options = DecodeOptions(format="avro", schema_registry_url=url)
    assert "hunter2" not in f"{raised.value} {options}"


@pytest.mark.parametrize(("status", "words"), [(401, "refused the login"), (404, "Check schema_")])
def test_a_wrong_password_or_address_stops_the_run(registry, status, words):
    registry.status = status
    login = {"schema_registry_username": "me", "schema_registry_password": "pw"}
    with pytest.raises(JlstreamError, match=words) as raised:
        decode(GOOD, **registry.options, **login)
    assert type(raised.value) is JlstreamError
    assert registry.seen[0][1] == f"Basic {base64.b64encode(b'me:pw').decode()}"


def from_file(tmp_path, schema):
    (tmp_path / "point.avsc").write_text(json.dumps(schema), encoding="utf-8-sig")
    return {"format": "avro", "schema_file": tmp_path / "point.avsc"}


def test_types_that_json_lacks_reach_the_payload(tmp_path):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
    day = {"type": "int", "logicalType": "date"}
    schema = record("Row", vector="bytes", price=price, day=day, blob="bytes")
    datum = {"vector": base64.b64decode("AACAPwAAAEAAAEBA"), "price": Decimal("1.25")}
    datum |= {"day": datetime.date(2024, 2, 1), "blob": b"\xff"}
    batch = decode(("k", framed(5, schema, datum)), **from_file(tmp_path, schema))
    assert records(batch) == [
        ("k", [1, 2, 3], {"price": 1.25, "day": "2024-02-01", "blob": "/w=="})
    ]


def test_debezium_s_own_types(tmp_path):
    scaled = record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes")
    entries = {"type": "array", "items": record("MapEntry", key="int", value="double")}
    schema = record("Row", vector=record("Sparse", dimensions="int", vector=entries), price=scaled)
    datum = {"vector": {"dimensions": 3, "vector": [{"key": 3, "value": 3}]}}
    datum["price"] = {"scale": 1, "value": b"\xf1"}
    batch = decode(("k", framed(5, schema, datum)), **from_file(tmp_path, schema))
    assert records(batch) == [("k", [0, 0, 3], {"price": -1.5})]


@pytest.mark.parametrize(
    "value", [b"", b'{"id":1}', GOOD[:-3], GOOD + b"x", GOOD[:6] + b"\xfe" * 9]
)
def test_damaged_avro_is_rejected(tmp_path, value):
    assert "Avro" in cause(decode(value, **from_file(tmp_path, POINT)))


@pytest.mark.parametrize(
    "schema", [{"type": "nonsense"}, record("Bomb", items={"type": "array", "items": "null"})]
)
def test_a_bad_schema_file_is_refused_at_the_start(tmp_path, schema):
    with pytest.raises(OptionError, match="schema_file"):
        decode(**from_file(tmp_path, schema))


@pytest.mark.parametrize(
    "options",
    [
        {"format": "avro"},
        {"format": "protobuf"},
        {"format": "float32", "schema_registry_url": "http://registry"},
        {"format": "avro", "schema_registry_url": "registry:8081"},
        {"vector_field": ""},
    ],
)
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(OptionError, match=r"^source\."):
        DecodeOptions(**options)
