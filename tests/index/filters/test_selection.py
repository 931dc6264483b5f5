"""Filters over columns that a stream keeps extending."""

import json
import sqlite3
from contextlib import closing
from random import Random

import numpy as np
import pytest

from jlstream import Collection, StoreError
from jlstream.index.filters import parse_filter
from jlstream.index.row_set import BLOCK_ROWS
from tests.support.cli import search
from tests.support.filters import passes, random_filter, random_payload


def test_matches_follow_writes_across_blocks_of_rows(tmp_path):
    random, model = np.random.default_rng(0), {}
    few = [int(id) for id in random.integers(40_000, size=50)]
    where = {"should": [{"key": "n", "range": {"lt": 3}}, {"has_id": few}]}
    with Collection.open(tmp_path, input_dim=2, indexed_fields=["n"]) as points:
        for count in [1, 2047, 5, BLOCK_ROWS // 2, 3, BLOCK_ROWS // 2 - 100, 200, 2048]:
            ids, values = random.choice(40_000, count, False), random.integers(10, size=count)
            points.upsert(ids, random.random((count, 2)) + 1, [{"n": n} for n in values.tolist()])
            model |= dict(zip(ids.tolist(), values.tolist(), strict=True))
            expected = {id for id, n in model.items() if n < 3 or id in few}
            assert points._engine.count(parse_filter(where)) == len(expected)
            assert {hit.id for hit in points.search([1, 1], 50_000, where)} == expected


def test_the_command_line_takes_every_kind_of_condition(tmp_path):
    random = Random(3)
    payloads = [random_payload(random) for _ in range(40)]
    with Collection.open(tmp_path, input_dim=2) as points:
        points.upsert(range(40), np.ones((40, 2)), payloads)
    for _ in range(25):
        where = random_filter(random, 40, local=False)
        [hits] = search(tmp_path, [[1, 1]], "-k", 40, "--where", json.dumps(where))
        expected = {id for id, payload in enumerate(payloads) if passes(where, id, payload)}
        assert {hit["id"] for hit in hits} == expected


def test_a_point_that_has_gone_missing_is_not_taken_for_no_match(tmp_path):
    with Collection.open(tmp_path, input_dim=2) as points:
        points.upsert(range(3), np.ones((3, 2)), [{"n": n} for n in range(3)])
        with closing(sqlite3.connect(tmp_path / "store.sqlite")) as database, database:
            database.execute("DELETE FROM points WHERE id = 1")
        with pytest.raises(StoreError, match="row 1 is missing"):
            points.search([1, 1], where={"must": [{"key": "n", "match": {"value": 1}}]})


def test_a_field_indexed_on_an_open_store_is_read_before_any_query(tmp_path, monkeypatch):
    with Collection.open(tmp_path, input_dim=2, indexed_fields=["m"]) as points:
        points.upsert(range(3), np.ones((3, 2)), [{"n": n} for n in range(3)])
        points._engine.settle()
        points._engine._reader.index_fields(["n"])
        points._engine.settle()
        monkeypatch.delattr("jlstream.store.sqlite.points.payloads_of")
        assert points._engine.count(parse_filter({"must": {"key": "n", "range": {"gt": 0}}})) == 2


def test_every_kind_of_column_follows_overwrites_and_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr("jlstream.index.filters.selection._READ_AT_ONCE", 16)
    random, model = Random(0), {}
    with Collection.open(tmp_path, input_dim=2, indexed_fields=["a"]) as points:
        points._engine._background.stop()
        for _ in range(60):
            fresh = {random.randrange(80): random_payload(random) for _ in range(9)}
            points.upsert(list(fresh), np.ones((len(fresh), 2)), list(fresh.values()))
            model |= fresh
            where = random_filter(Random(random.randrange(12)), 80, local=False)
            expected = {id for id, payload in model.items() if passes(where, id, payload)}
            assert {hit.id for hit in points.search([1, 1], 99, where)} == expected
        for _ in range(20):
            where = random_filter(random, 80)
            passing = points._engine.count(parse_filter(where))
            with monkeypatch.context() as patch:
                patch.delattr("jlstream.store.sqlite.points.payloads_of")
                assert (
                    points._engine.count(parse_filter({"must_not": where})) == len(model) - passing
                )
