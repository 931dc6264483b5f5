import json

import numpy as np
import pytest

from jlstream.batch import Action, Batch
from jlstream.formats import encode
from tests.support.formats import cause, decode, records


def raw(values, dtype="<f4"):
    return np.array(values, dtype).tobytes()


@pytest.mark.parametrize("format", ["float16", "float32", "float64"])
def test_raw_floats_take_their_id_from_the_key(format):
    batch = decode(("a", raw([1, 2, 3], format)), ("7", raw([4, 5, 6], format)), format=format)
    assert records(batch) == [("a", [1, 2, 3], None), ("7", [4, 5, 6], None)]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (("k", raw([1, 2])), "2 values, expected 3"),
        (("k", raw([1, 2, 3])[:-1]), "11 bytes"),
        (("k", raw([1, np.nan, 3])), "vector[1] is NaN"),
        (("k", b""), "empty"),
        (("k", b'{"v":[1,22]}'), "format: json"),
        ((b"\xff", raw([1, 2, 3])), "not text"),
        ((b"a\0b", raw([1, 2, 3])), "not text"),
        (("k", raw([1, 2, 3]), [("jlstream.payload", b"{")]), "not JSON"),
        (("k", raw([1, 2, 3]), [("jlstream.id", None)]), "not JSON"),
    ],
)
def test_a_bad_message_is_rejected_alone(message, words):
    good = ("a", raw([1, 2, 3]))
    batch = decode(good, message, good, format="float32")
    assert batch.ids == ["a", "a"]
    assert words in cause(decode(message, format="float32")) == batch.rejected[0].cause


def test_a_double_too_large_for_float32_is_named():
    assert "vector[2] is 1e+39" in cause(decode(("k", raw([0, 0, 1e39], "<f8")), format="float64"))


def test_the_commonest_length_wins():
    values = [raw([1, 2]), raw([1, 2, 3]), raw([1, 2, 3])]
    assert decode(*values, format="float32", input_dim=None).vectors.shape == (2, 3)


def test_one_copy_gives_what_message_by_message_gives():
    rows = np.random.default_rng(1).normal(size=(40, 3))
    extras = [[], [("jlstream.id", b"5")], [("jlstream.payload", b'{"a": 1}'), ("x", None)]]
    items = [(f"ké{index}", raw(row), extras[index % 3]) for index, row in enumerate(rows)]
    one_by_one = records(decode(*items, ("gone", None), format="float32"))[:-1]
    assert records(decode(*items, format="float32")) == one_by_one


@pytest.mark.parametrize("format", ["json", "float32"])
def test_every_kind_of_record_survives_encoding(format):
    names = [
        7,
        "7",
        -1,
        2**64 - 1,
        '"quoted"',
        '{"id":7}',
        "a\0b",
        "größe",
        "gone",
        '"gone"',
        8,
        "",
    ]
    actions = [Action.UPSERT] * 8 + [Action.DELETE] * 2 + [Action.KEEP_VECTOR, Action.TRUNCATE]
    payloads = [b'{"a":[1,"\\n"]}', *[None] * 9, b'{"b":2}', None]
    batch = Batch(names, np.arange(36, dtype=np.float32).reshape(-1, 3), payloads, actions)
    sent = list(encode(batch, format, collection="c"))
    assert records(decode(*map(tuple, sent), format=format)) == records(batch)
    assert [message.value is None for message in sent] == [a is Action.DELETE for a in actions]


def test_floats_survive_json_bit_for_bit():
    bits = np.random.default_rng(2).integers(0, 1 << 32, (400, 100), dtype=np.uint32)
    vectors = np.nan_to_num(bits.view(np.float32))
    vectors[0, :3] = [-0.0, 1e-45, 3.4028235e38]
    vectors[1, :2] = np.uint32([0x15AE43FD, 0x95AE43FD]).view(np.float32)  # Rounded twice.
    sent = encode(Batch(list(range(400)), vectors), "json")
    assert decode(*map(tuple, sent), input_dim=100).vectors.tobytes() == vectors.tobytes()


def test_json_has_the_fields_that_the_connectors_read():
    batch = Batch([7], np.float32([[1, 0.5]]), [b'{"a":1}'])
    (message,) = encode(batch, "json", collection="docs")
    expected = {"collection_name": "docs", "id": 7, "vector": [1, 0.5], "payload": {"a": 1}}
    assert (message.key, json.loads(message.value)) == (b"7", expected)


def test_a_kept_key_does_not_rename_the_record():
    batch = Batch(["a", "b"], np.ones((2, 3), np.float32), actions=[Action.UPSERT, Action.DELETE])
    sent = list(encode(batch, "float32", keys=[b"tenant", b"\0\1"]))
    assert [message.key for message in sent] == [b"tenant", b"\0\1"]
    assert decode(*map(tuple, sent), format="float32").ids == ["a", "b"]
