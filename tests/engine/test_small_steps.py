"""A small step reads few points, however many there are."""

import numpy as np
import pytest

from jlstream.batch import Action, Batch
from jlstream.engine import post_filter
from jlstream.engine.background import BackgroundThreads
from jlstream.index.filters import parse_filter
from jlstream.store.sqlite import points, removals
from tests.support import churn


@pytest.fixture
def engine(tmp_path):
    with churn.open_store(tmp_path) as opened:
        yield opened


def deleting(ids):
    return Batch(ids, np.empty((len(ids), 0), np.float32), actions=[Action.DELETE] * len(ids))


def test_a_reader_follows_by_the_changes_alone_unless_it_is_far_behind(engine, monkeypatch):
    monkeypatch.setattr(removals, "KEPT_ROWS", 20)
    engine.write(Batch(range(500), np.ones((500, churn.WIDTH), np.float32)))
    starts, scan = [], points.scan
    with churn.open_store(engine.path, read_only=True) as reader:
        monkeypatch.setattr(
            points, "scan", lambda c, start=0: starts.append(start) or scan(c, start)
        )
        engine.write(deleting([0, 1]))
        engine.write(deleting([2]))
        assert (len(reader), starts) == (497, [500])
        for first in range(3, 63, 15):
            engine.write(deleting(range(first, first + 15)))
        assert (len(reader), starts) == (437, [500, 0])
        assert sorted(hit.id for hit in reader.search(np.ones(churn.WIDTH), 999)) == [
            *range(63, 500)
        ]


def test_pages_between_writes_equal_the_sorted_model(engine):
    def key(id):
        return isinstance(id, str), id

    model, late = {}, parse_filter({"must": [{"key": "step", "match": {"any": [3, 9, 20]}}]})
    for number in range(25):
        engine.write(batch := churn.step(4, number))
        churn.apply(model, batch)
        for start in (None, 7, 2500, 10**6, "k3", "z"):
            rest = sorted((id for id in model if start is None or key(id) >= key(start)), key=key)
            assert [point.id for point in engine.scroll(start, 30)] == rest[:30]
            rest = [id for id in rest if int(model[id][1][8:-1]) in (3, 9, 20)]
            assert [point.id for point in engine.scroll(start, 30, late)] == rest[:30]


def test_a_first_filtered_search_reads_only_near_payloads_unless_few_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(post_filter, "LEAST_ROWS", 1000)
    monkeypatch.setattr(BackgroundThreads, "repeat", lambda *_: None)
    vectors = np.random.default_rng(0).standard_normal((6000, churn.WIDTH), np.float32)
    read, payloads_of = [], points.payloads_of
    monkeypatch.setattr(points, "payloads_of", lambda *a: read.extend(a[1]) or payloads_of(*a))

    def ids(where, query, **options):
        return [hit.id for hit in engine.search(query, 10, parse_filter(where), **options)]

    common = {"must": [{"key": "a", "match": {"value": 3}}], "must_not": [{"has_id": [3]}]}
    with churn.open_store(tmp_path) as engine:
        payloads = [b'{"a":%d,"b":%d}' % (n % 5, n) for n in range(6000)]
        engine.write(Batch(range(6000), vectors, payloads))
        found = [ids(common, query) for query in vectors[:20]]
        assert len(read) <= 20 * 128
        engine.settle()
        read.clear()
        true = [ids(common, query, exact=True) for query in vectors[:20]]
        assert not read
        assert sum(len({*a} & {*b}) for a, b in zip(found, true, strict=True)) >= 196
        assert all(id % 5 == 3 and id != 3 for hits in found for id in hits)
        assert ids({"must": [{"key": "b", "match": {"value": 77}}]}, vectors[0]) == [77]
