from datetime import UTC, date, datetime
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from qdrant_client import models
from qdrant_client.local.payload_filters import check_filter

from jlstream.errors import InputError
from jlstream.index.filters import parse_filter
from jlstream.index.filters.fields import concat
from tests.support.filters import passes, random_filter, random_payload


def mask(where, *parts):
    """Filter the payloads of `parts`, whose columns are read apart and then joined."""
    parsed, count = parse_filter(where), sum(map(len, parts))
    columns = {field: concat([field.read(part) for part in parts]) for field in parsed.fields}
    return parsed.mask(count, columns, lambda ids: np.isin(np.arange(count), ids)).tolist()


def matching(condition, values):
    found = mask({"must": {"key": "a", **condition}}, [{"a": value} for value in values])
    return [value for value, passed in zip(values, found, strict=True) if passed]


def in_local_mode(where, payloads):
    model = models.Filter.model_validate(where)
    return [check_filter(model, one or {}, row, {"": True}) for row, one in enumerate(payloads)]


@pytest.mark.parametrize("count", [0, 1, 7, 60])
def test_masks_agree_with_qdrant_local_mode(count):
    random = Random(count)
    for _ in range(200):
        payloads = [random_payload(random) if row % 9 < 8 else None for row in range(count)]
        where = random_filter(random, count)
        assert mask(where, payloads) == in_local_mode(where, payloads), where


def test_joined_columns_agree_with_the_slow_evaluator():
    random = Random(1)
    payloads = [random_payload(random) if row % 9 else None for row in range(300)]
    parts = [payloads[start:stop] for start, stop in pairwise([0, 0, 1, 30, 30, 140, 300])]
    for _ in range(250):
        where = random_filter(random, 300, local=False)
        assert mask(where, *parts) == [passes(where, *point) for point in enumerate(payloads)], (
            where
        )


@pytest.mark.parametrize(
    ("condition", "value"),
    [
        ({"key": "a", "match": {"value": 1}, "range": {"gt": 5}}, 6),
        ({"key": "a[].b", "is_empty": True}, [{"b": 1}, {"b": []}]),
        ({"key": "a[].b", "is_null": False}, [{"b": 1}, {"b": None}]),
    ],
)
def test_where_local_mode_differs_from_the_server_the_server_is_followed(condition, value):
    """In Qdrant's condition_checker.rs either of match and range will do, and any one value."""
    where, payloads = {"must": [condition]}, [{"a": value}]
    assert (mask(where, payloads), in_local_mode(where, payloads)) == ([True], [False])


def test_nested_conditions_hold_of_one_object():
    inner = {"must": [{"key": key, "match": {"value": 1}} for key in "xy"]}
    payloads = [{"a": [{"x": 1}, {"y": 1}]}, {"a": [7, {"x": 1, "y": 1}]}, {"a": {"x": 1, "y": 1}}]
    assert mask({"must": {"nested": {"key": "a", "filter": inner}}}, payloads) == [0, 1, 0]


def test_words_are_whole_and_in_one_string():
    values = ["Red fox", "fox, red", ["red", "fox"], "redfox"]
    assert matching({"match": {"text": "red FOX"}}, values) == values[:2]
    assert matching({"match": {"phrase": "red FOX"}}, values) == values[:1]
    assert matching({"match": {"text_any": "red cub"}}, values) == values[:3]


def test_words_keep_their_codes_as_a_vocabulary_outgrows_a_byte():
    parts = [[{"a": f"w{n} x"} for n in range(start, start + 200)] for start in (0, 100, 300)]
    found = mask({"must": {"key": "a", "match": {"text_any": "w150 w499"}}}, *parts)
    assert np.flatnonzero(found).tolist() == [150, 250, 599]


def test_python_dates_are_taken():
    values = ["2024-01-01", "2024-01-01T00:00:01", "2024-01-02", 1_704_067_201_000_000]
    bounds = {"gt": date(2024, 1, 1), "lt": datetime(2024, 1, 2, tzinfo=UTC)}
    assert matching({"range": bounds}, values) == [values[1]]


@pytest.mark.parametrize("distinct", [100, 128, 129, 20_000, 40_000])
@pytest.mark.parametrize("spell", [str, lambda number: number - 50])
def test_any_finds_its_values_at_every_width_of_code(distinct, spell):
    values = [spell(number) for number in range(distinct)]
    for wanted in (values[-1:], values[:: distinct // 30]):
        assert matching({"match": {"any": [*wanted, spell(10**6)]}}, values) == wanted


def test_a_match_keeps_types_apart():
    values = [1, 1.0, True, "1", [1], None, {"b": 1}, 2**64 - 1]
    assert repr(matching({"match": {"value": 1}}, values)) == "[1, [1]]"
    assert repr(matching({"match": {"value": True}}, values)) == "[True]"
    assert repr(matching({"match": {"any": [True, "1"]}}, values)) == "[True, '1']"
    assert matching({"match": {"value": 2**64 - 1}}, values) == [2**64 - 1]


def test_a_range_is_exact_on_nanosecond_times():
    now = 1_700_000_000_000_000_001
    assert matching({"range": {"gt": now - 1, "lt": now + 1}}, [now - 1, now, now + 1]) == [now]


def test_one_value_must_meet_all_bounds():
    assert matching({"range": {"gt": 2, "lt": 8}}, [[1, 9], [1, 5]]) == [[1, 5]]


def test_numpy_values_are_taken():
    assert matching({"match": {"any": np.array([2, 3])}}, [1, 2]) == [2]
    assert matching({"range": {"lt": np.float32(2)}}, [1, 2]) == [1]


def test_nulls_that_a_client_sends_for_unset_fields_are_ignored():
    condition = models.FieldCondition(key="a", range=models.Range(gt=1))
    plain = {"must": [{"key": "a", "range": {"gt": 1}}]}
    assert parse_filter(models.Filter(must=[condition]).model_dump()) == parse_filter(plain)
    assert parse_filter(models.Filter().model_dump()) == parse_filter({})


def nest(depth, wrap=lambda inner: inner):
    return {"must": [wrap(nest(depth - 1, wrap))]} if depth > 1 else {}


def on_keys(count):
    return {"must": [{"key": f"k{n}", "range": {}} for n in range(count)]}


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ([], "filter is a list, expected an object"),
        ({"color": "red"}, "filter.color is not supported; use must"),
        ({"color": None}, "filter.color is null"),
        ({"min_should": {}}, "min_should.conditions is missing"),
        ({"min_should": {"conditions": [], "min_count": 0}}, "min_count is 0, expected an"),
        ({"must": [{"has_id": None}]}, "has_id is null"),
        ({"must": [{"has_id": [1.5]}]}, r"must\[0\].has_id: the id is 1.5"),
        ({"must": [{"is_empty": "a"}]}, "is_empty is 'a', expected an object"),
        ({"must": [{"nested": {"key": "a"}}]}, "nested.filter is missing"),
        ({"must": [{"slice": {}}]}, "slice is not supported"),
        ({"must": {"key": "a", "is_null": 1}}, "is_null is 1, expected true or false"),
        ({"must": {"key": "a", "is_null": True, "range": {"gt": []}}}, "range.gt is a list"),
        ({"must": {"key": "a", "match": {"text": 1}}}, "text is 1, expected a string"),
        ({"must": {"key": "a", "match": {"text": "x " * 1025}}}, "words than the limit of 1024"),
        (nest(17, lambda inner: {"nested": {"key": "a", "filter": inner}}), "limit of 16 levels"),
        ({"must": {"nested": {"key": "a", "filter": on_keys(32)}}}, "limit of 32"),
        ({"should": [{}, {"key": "a", "geo_radius": {}}]}, r"should\[1\].geo_radius is not"),
        ({"must": {"key": "a", "match": {"prefix": "x"}}}, "match.prefix is not supported"),
        ({"must": {"key": "a", "match": {"value": 1.5}}}, "use range for a float"),
        ({"must": {"key": "a", "match": {"any": "abc"}}}, "expected a list"),
        ({"must": {"key": "a", "match": {}}}, "exactly one of value, any"),
        ({"must": {"key": "a"}}, "needs one of values_count"),
        ({"must": {"key": "a b", "range": {}}}, "double quotes"),
        ({"must": {"key": "a", "range": {"gt": "2024-13-01"}}}, "expected a datetime"),
        ({"must": {"key": "a", "range": {"gt": "2024-01-01", "lt": 5}}}, "lt is 5, expected a da"),
        ({"must": {"key": "a", "range": {"gt": float("nan")}}}, "expected a finite number"),
        (nest(17), "limit of 16 levels"),
        ({"must": [{}] * 1025}, "conditions than the limit of 1024"),
        (on_keys(33), "limit of 32"),
        ({"must": {"has_id": range(100_001)}}, "limit of 100000"),
    ],
)
def test_what_is_wrong_or_unsupported_is_named(where, message):
    with pytest.raises(InputError, match=message):
        parse_filter(where)


def test_the_deepest_filter_allowed_is_taken():
    assert mask(nest(16), [None, {}]) == [True, True]
