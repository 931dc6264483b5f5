from itertools import pairwise
from random import Random

import numpy as np
import pytest
from qdrant_client import models
from qdrant_client.local.payload_filters import check_filter

from jlstream.errors import InputError
from jlstream.index.filters import parse_filter
from jlstream.index.filters.columns import Column
from tests.support.filters import KEYS, passes, random_filter, random_payload


def mask(where, count, column):
    return parse_filter(where).mask(count, column, lambda ids: np.isin(np.arange(count), ids))


def matching(condition, values):
    payloads = [{"a": value} for value in values]
    where = {"must": {"key": "a", **condition}}
    found = mask(where, len(values), lambda key: Column.of(key, payloads))
    return [value for value, passed in zip(values, found, strict=True) if passed]


@pytest.mark.parametrize("count", [0, 1, 7, 200])
def test_masks_agree_with_the_slow_evaluator_and_with_qdrant_local_mode(count):
    random = Random(count)
    payloads = [random_payload(random) if row % 9 else None for row in range(count)]
    columns = {key: Column.of(key, payloads) for key in KEYS}
    for _ in range(200):
        where = random_filter(random, count)
        model = models.Filter.model_validate(where)
        found = mask(where, count, columns.get).tolist()
        assert found == [passes(where, *point) for point in enumerate(payloads)], where
        assert found[:40] == [
            check_filter(model, payload or {}, row, {}) for row, payload in enumerate(payloads[:40])
        ], where


def test_joined_columns_answer_as_one_built_at_once():
    random = Random(1)
    payloads = [random_payload(random) for _ in range(900)]
    cuts = [0, 0, 1, 30, 30, 400, 900]
    parts = [payloads[start:stop] for start, stop in pairwise(cuts)]
    whole = {key: Column.of(key, payloads) for key in KEYS}
    joined = {key: Column.concat([Column.of(key, part) for part in parts]) for key in KEYS}
    for _ in range(400):
        where = random_filter(random, 900)
        assert (mask(where, 900, joined.get) == mask(where, 900, whole.get)).all(), where
    assert len(Column.concat([])) == 0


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


def nest(depth):
    return {"must": [nest(depth - 1)]} if depth > 1 else {}


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ([], "filter is a list, expected an object"),
        ({"color": "red"}, "filter.color is not supported; use must"),
        ({"color": None}, "filter.color is null"),
        ({"min_should": {}}, "min_should is not supported"),
        ({"must": [{"has_id": None}]}, "has_id is null"),
        ({"must": [{"has_id": [1.5]}]}, r"must\[0\].has_id: the id is 1.5"),
        ({"must": [{"is_empty": {"key": "a"}}]}, "is_empty is not supported"),
        ({"must": [{"nested": {}}]}, "nested is not supported"),
        ({"should": [{}, {"key": "a", "geo_radius": {}}]}, r"should\[1\].geo_radius is not"),
        ({"must": {"key": "a", "match": {"text": "x"}}}, "match.text is not supported"),
        ({"must": {"key": "a", "match": {"value": 1.5}}}, "use range for a float"),
        ({"must": {"key": "a", "match": {"any": "abc"}}}, "expected a list"),
        ({"must": {"key": "a", "match": {}}}, "one of value and any"),
        ({"must": {"key": "a"}}, "one of match and range"),
        ({"must": {"key": "a b", "range": {}}}, "double quotes"),
        ({"must": {"key": "a", "range": {"gt": "2024-01-01"}}}, "datetime range is not supported"),
        ({"must": {"key": "a", "range": {"gt": float("nan")}}}, "expected a finite number"),
        (nest(17), "limit of 16 levels"),
        ({"must": [{}] * 1025}, "conditions than the limit of 1024"),
        ({"must": [{"key": f"k{n}", "range": {}} for n in range(33)]}, "limit of 32"),
        ({"must": {"has_id": range(100_001)}}, "limit of 100000"),
    ],
)
def test_what_is_wrong_or_unsupported_is_named(where, message):
    with pytest.raises(InputError, match=message):
        parse_filter(where)


def test_the_deepest_filter_allowed_is_taken():
    assert mask(nest(16), 2, None).all()
