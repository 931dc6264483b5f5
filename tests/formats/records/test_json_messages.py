import base64
import json
import sys
import tracemalloc
import uuid

import numpy as np
import pytest

from jlstream.batch import Action
from jlstream.formats import DecodeOptions, MessageDecoder, VectorConstraints
from jlstream.limits import MAX_ID_BYTES, MAX_INPUT_DIM, MAX_PAYLOAD_DEPTH, MAX_RECORD_BYTES
from tests.support.formats import cause, decode, messages, records

V = [1, 2, 3]
UNAVAILABLE = "__debezium_unavailable_value"


def test_integers_and_floats_mix():
    batch = decode('{"id":"a","vector":[1,0.5,-2e-3]}')
    assert records(batch) == [("a", np.float32([1, 0.5, -2e-3]).tolist(), None)]


@pytest.mark.parametrize(
    "name",
    [
        9007199254740993,
        2**64 - 1,
        -(2**63),
        0,
        "007",
        "7",
        "x7Kq",
        "größe/1",
        str(uuid.UUID(int=1 << 99)),
        uuid.UUID(int=1 << 99).hex,
    ],
)
def test_an_id_comes_back_exactly(name):
    batch = decode(*[{"id": name, "vector": V}] * 2)
    assert [(type(got), got) for got in batch.ids] == [(type(name), name)] * 2


def test_records_of_one_id_keep_their_order():
    batch = decode({"id": "a", "vector": V}, ("a", None), {"id": "a", "vector": [4, 5, 6]})
    assert records(batch) == [("a", V, None), ("a", Action.DELETE, None), ("a", [4, 5, 6], None)]


@pytest.mark.parametrize("value", [None, "null", {"schema": None, "payload": None}])
@pytest.mark.parametrize(
    "key", ["7", '"7"', {"id": 7}, {"doc": 7}, {"schema": {}, "payload": {"id": 7}}]
)
def test_a_null_value_deletes_the_id_in_the_key(key, value):
    ((name, action, _),) = records(decode((key, value)))
    assert (str(name), action) == ("7", Action.DELETE)


def test_the_key_names_a_record_without_an_id():
    batch = decode(("007", {"vector": V}), ("{odd", V), (b"\xff", {"id": 1, "vector": V}))
    assert batch.ids == ["007", "{odd", 1]


def test_a_key_of_several_columns_is_one_id_in_any_order():
    batch = decode(({"b": 1, "a": "x"}, V), ({"a": "x", "b": 1}, None))
    assert batch.ids == ['{"a":"x","b":1}'] * 2


def test_binary_keys_need_their_option():
    key = (258).to_bytes(8, "big")
    assert "key_format" in cause(decode((key, V)))
    assert decode((key, V), (key[4:], V), key_format="integer").ids == [258, 258]


def test_a_record_without_id_or_key_is_named_by_its_place():
    response = {"data": [{"embedding": V}, {"embedding": V}]}
    assert decode(V, response).ids == ["t[0]@0", "t[0]@1:0", "t[0]@1:1"]


@pytest.mark.parametrize(
    ("vector", "words"),
    [
        ("[1,2]", "2 values, expected 3"),
        ("[1,NaN,3]", "vector[1] is NaN"),
        ("[1,null,3]", "vector[1] is null"),
        ("[1e39,0,0]", "vector[0] is 1e+39, too large"),
        ("[0,0,1e999]", "vector[2] is infinite"),
        ("[true,0,0]", "vector[0] is true"),
        ('[1,"2",3]', "vector[1] is '2'"),
        ("[1,[2],3]", "vector[1] is an array"),
        ("[[1,2],[],3]", "vector[0] is an array"),
        ("[ [1], [2], [3] ]", "vector[0] is an array"),
        ("[]", "empty"),
        ("null", "the vector is null"),
        ('"[1,x,3]"', "vector[1] is 'x'"),
        ('"[1,1_0,3]"', "vector[1] is '1_0'"),
        ('"[1 ... 3]"', "cut short"),
        ('"hello"', "nor base64"),
        ('{"indices":[3],"values":[1]}', "index 3 is outside"),
        ('{"indices":[-1],"values":[1]}', "indices[0] is -1"),
        ('{"indices":[1,1],"values":[1,2]}', "twice"),
        ('{"indices":[0,1],"values":[1]}', "2 indices for 1 values"),
        ('{"indices":[2],"values":[NaN]}', "vector[2] is NaN"),
        ('"{1:1}/4"', "4 values, expected 3"),
    ],
)
def test_a_bad_vector_is_rejected_alone(vector, words):
    bad = f'{{"id":"b","vector":{vector}}}'
    batch = decode({"id": "a", "vector": V}, ("k", bad, [("h", b"1")]), {"id": "c", "vector": V})
    assert records(batch) == [("a", V, None), ("c", V, None)]
    (rejected,) = batch.rejected
    assert words in rejected.cause
    assert (rejected.place, rejected.origin) == ("t[0]@1", ("t", 0, 1))
    assert (rejected.key, rejected.value, rejected.headers) == (b"k", bad.encode(), (("h", b"1"),))


def test_zeros_are_rejected_under_cosine_alone():
    assert "all zeros" in cause(decode([0, 0, 0], nonzero=True))
    assert "all zeros" in cause(decode([1e-60, 0, 0], nonzero=True))
    assert len(decode([0, 0, 0])) == 1
    assert len(decode([1e-30, 0, 0], [3e38, 3e38, 0], nonzero=True)) == 2


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("{oops", "not JSON"),
        (b"", "empty"),
        (b'{"id":"\xff"}', "not UTF-8"),
        (None, "no key"),
        ({"id": 1.5, "vector": V}, "the id is 1.5"),
        ({"id": True, "vector": V}, "the id is True"),
        ({"id": 2**64, "vector": V}, "beyond 64 bits"),
        ({"id": "", "vector": V}, "the id is empty"),
        ({"id": 1, "vector": V, "payload": 3}, "expected an object"),
        ({"id": 1, "vec": V}, "'id', 'vec'; set vector_field"),
        ({"vector": V, "embedding": V}, "both 'vector' and 'embedding'"),
        ({"vector": V, "payload": {}, "metadata": {}}, "set payload_field"),
    ],
)
def test_a_bad_message_gets_its_cause(value, words):
    assert words in cause(decode(value))


@pytest.mark.parametrize("payload", ["payload", "metadata"])
@pytest.mark.parametrize("vector", ["vector", "embedding", "values", "Embedding"])
def test_the_usual_names_need_no_option(vector, payload):
    batch = decode({"id": "a", vector: V, payload: {"tags": [[1], []]}})
    assert records(batch) == [("a", V, {"tags": [[1], []]})]


def test_paths_reach_nested_fields():
    value = {"doc": {"key": 5, "meta": {"a": 1}}, "parts": [{"v": V}]}
    fields = {"id_field": "doc.key", "vector_field": "parts[0].v", "payload_field": "doc.meta"}
    assert records(decode(value, **fields)) == [(5, V, {"a": 1})]
    assert "no id 'sku'" in cause(decode({"vector": V}, id_field="sku"))


def test_other_fields_are_the_payload_where_none_is_named():
    assert records(decode({"id": 1, "vector": V, "text": "x"}))[0][2] == {"text": "x"}
    value = {"id": 1, "vector": V, "text": "x", "metadata": {"a": 1}}
    assert records(decode(value))[0][2] == {"text": "x", "a": 1}
    assert records(decode(value, payload_field="."))[0][2] == {"text": "x", "metadata": {"a": 1}}


@pytest.mark.parametrize(
    ("written", "vector"),
    [
        ("AACAPwAAAEAAAEBA", V),
        ("[1,2,3]", V),
        ("{1,2,3}", V),
        ("[1. 2.\n 3.]", V),
        ("[np.float32(1.0), np.float32(2.0), np.float32(3.0)]", V),
        ([1, 2, 10**20], [1, 2, float(np.float32(1e20))]),
        ({"indices": [0, 2], "values": [1, 3]}, [1, 0, 3]),
        ("{1:1,3:3}/3", [1, 0, 3]),
        ({"dimensions": 3, "vector": {"1": 1, "3": 3}}, [1, 0, 3]),
    ],
)
def test_other_spellings_of_a_vector(written, vector):
    assert records(decode({"id": 1, "embedding": written})) == [(1, vector, None)]


def test_sparse_values_beside_the_id_are_not_taken_as_dense():
    value = {"id": 1, "indices": [0, 2], "values": [1, 3]}
    assert records(decode(value)) == [(1, [1, 0, 3], None)]
    assert "set input_dim" in cause(decode(value, input_dim=None))


def test_openai_batch_output():
    def line(name, body, error=None):
        response = body and {"status_code": 200, "body": body}
        return {"id": "batch_req_1", "custom_id": name, "response": response, "error": error}

    def body(*indices):
        return {"data": [{"object": "embedding", "index": i, "embedding": V} for i in indices]}

    batch = decode(
        line("one", body(0)),
        line("two", body(1, 0)),
        line("late", None, {"code": "batch_expired", "message": "Too late"}),
        line("long", {"error": {"message": "Too long"}}),
        ("key", {"object": "list", "model": "m", **body(0)}),
    )
    assert records(batch) == [(name, V, None) for name in ("one", "two:1", "two:0", "key")]
    assert [rejected.cause[-10:] for rejected in batch.rejected] == ["'Too late'", "'Too long'"]


def test_a_message_of_several_records_is_rejected_once_and_whole():
    points = [{"id": 1, "vector": V}, {"id": 2, "vector": [1]}, {"id": 3, "vector": [1]}]
    assert cause(decode({"points": points})) == "1 value, expected 3"


@pytest.mark.parametrize("wrap", [dict, lambda event: {"schema": {}, "payload": event}])
def test_debezium_changes(wrap):
    row = {"id": 7, "embedding": V, "title": "x"}
    events = [{"before": None, "after": row, "op": op} for op in "cru"]
    events += [{"before": {"id": 7, "embedding": None}, "after": None, "op": "d"}]
    events += [{"op": "m", "message": {}}, {"before": None, "after": None, "op": "t"}]
    assert records(decode(*map(wrap, events))) == [
        *[(7, V, {"title": "x"})] * 3,
        (7, Action.DELETE, None),
        ("", Action.TRUNCATE, None),
    ]


@pytest.mark.parametrize(
    "placeholder",
    [UNAVAILABLE, [UNAVAILABLE], [*UNAVAILABLE.encode()], base64.b64encode(UNAVAILABLE.encode())],
)
def test_an_unchanged_large_column_keeps_the_old_vector(placeholder):
    placeholder = placeholder.decode() if isinstance(placeholder, bytes) else placeholder
    row = {"id": 7, "embedding": placeholder, "title": "new", "body": UNAVAILABLE}
    batch = decode({"op": "u", "before": None, "after": row}, row, row)
    assert records(batch) == [(7, Action.KEEP_VECTOR, {"title": "new"})] * 3
    assert [batch.if_absent[row].place for row in range(3)] == ["t[0]@0", "t[0]@1", "t[0]@2"]


def test_a_row_and_its_tombstone_name_one_point_by_the_primary_key():
    event = {"op": "c", "after": {"sku": "s", "id": 7, "embedding": V}}
    assert decode(({"sku": "s"}, event), ({"sku": "s"}, None)).ids == ["s", "s"]


def test_a_flattened_delete_deletes():
    batch = decode(*({"id": 1, "embedding": V, "__deleted": flag} for flag in ("false", "true")))
    assert records(batch) == [(1, V, None), (1, Action.DELETE, None)]


@pytest.mark.parametrize("good", [1, 3])
def test_a_wrong_first_record_does_not_fix_the_dimension(good):
    decoder = MessageDecoder(DecodeOptions(), VectorConstraints())
    decoder.decode(messages(("k", None), "{oops", "[NaN]"))
    assert decoder.input_dim is None
    batch = decoder.decode(messages([1, 2], *[V] * good))
    assert (len(batch), decoder.input_dim) == (good, 3)
    assert cause(decoder.decode(messages([1, 2]))) == "2 values, expected 3"


def test_trace_tells_the_message_of_each_record():
    decoder = MessageDecoder(DecodeOptions(), VectorConstraints(3))
    pair = {"data": [{"embedding": V}, {"embedding": V}]}
    assert list(decoder.trace(messages("{", pair, [1], V))[1]) == [1, 1, 3]


def test_the_fast_path_gives_the_bits_that_json_does():
    generator = np.random.default_rng(5)
    rows = generator.normal(size=(50, 64)) * 10.0 ** generator.integers(-44, 37, (50, 64))
    batch = decode(*({"id": 1, "vector": row.tolist()} for row in rows), input_dim=64)
    assert batch.vectors.tobytes() == rows.astype(np.float32).tobytes()


@pytest.mark.parametrize("payload", [None, {"text": "see [1], [2]", "tags": ["a"], "n": [1]}])
def test_no_python_float_is_made_for_a_value(payload):
    sent = messages(*[{"id": 1, "vector": [0.5] * 20_000, "payload": payload}] * 2)
    decoder = MessageDecoder(DecodeOptions(), VectorConstraints(20_000))
    for message in sent:  # The second goes by the layout that the first showed.
        tracemalloc.start()
        batch = decoder.decode([message])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(batch) == 1
        assert peak < 20_000 * sys.getsizeof(0.5)


def nested(depth):
    return '{"id":1,"vector":[1,2,3],"payload":' + '{"a":' * depth + "1" + "}" * (depth + 1)


def test_limits_are_exact():
    assert len(decode({"id": "x" * MAX_ID_BYTES, "vector": V}, nested(MAX_PAYLOAD_DEPTH))) == 2
    assert "limit" in cause(decode({"id": "x" * (MAX_ID_BYTES + 1), "vector": V}))
    assert "limit" in cause(decode(("x" * (MAX_ID_BYTES + 1), V)))
    for depth in (MAX_PAYLOAD_DEPTH + 1, 300, 1000, 100_000):
        assert "limit" in cause(decode(nested(depth)))
    assert len(decode(json.dumps([0] * MAX_INPUT_DIM), input_dim=None)) == 1
    assert "limit" in cause(decode(json.dumps([0] * (MAX_INPUT_DIM + 1)), input_dim=None))
    assert "limit" in cause(decode({"vector": "{1:1}/999999999"}, input_dim=None))
    assert "limit" in cause(decode(b" " * MAX_RECORD_BYTES + b"[1,2,3]"))


def test_an_id_inside_an_object_names_the_option():
    exported = {"_id": {"$oid": "65a1"}, "embedding": [1, 2, 3]}
    causes = {rejected.cause for rejected in decode(exported, exported).rejected}
    assert causes == {"the id is an object; set id_field to the path of a string or an integer"}
    assert decode(exported, id_field="_id.$oid").ids == ["65a1"]


@pytest.mark.parametrize("input_dim", [None, 8])
def test_base64_of_float64_is_rejected_with_that_cause(input_dim):
    doubles = np.random.default_rng(0).normal(size=(20, 8))
    sent = [{"vector": base64.b64encode(row.tobytes()).decode()} for row in doubles]
    batch = decode(*sent, input_dim=input_dim)
    assert len(batch) == 0
    assert all("bytes are float64" in rejected.cause for rejected in batch.rejected)


def test_float32_with_an_outlier_is_not_taken_for_float64():
    vector = np.float32([1e30, 1, 2, 3])
    batch = decode({"vector": base64.b64encode(vector.tobytes()).decode()}, input_dim=4)
    assert np.array_equal(batch.vectors, [vector])
