"""Reads of several stores, through their JSON, beside the same reads of one."""

from contextlib import ExitStack

import numpy as np
import orjson
import pytest

from jlstream.batch import Batch
from jlstream.cluster.shards.reads import READ_FIELDS, ShardAnswer, ShardRead
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.engine import Found
from jlstream.errors import InputError, OptionError
from jlstream.index.filters import parse_filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.server.api.fields import RequestFields
from jlstream.server.backend import CollectionShape
from jlstream.server.options import ServerOptions

IDS = [-(1 << 63), -1, 0, 9, 10, (1 << 63) + 1, (1 << 64) - 1, "11", "A", "a", "é", "\uffff", "😀"]
VECTORS = np.random.default_rng(0).normal(size=(len(IDS), 4)).astype(np.float32)
PAYLOADS = [
    orjson.dumps({"n": n, "text": "\né", "at": [2**62 + n % 4, n / 4]}) if n % 5 else None
    for n in range(len(IDS))
]
ORDERS = [
    OrderBy("at"),
    OrderBy("at", True),
    OrderBy("at", start=2**62 + 1),
    OrderBy("n", True, 7.5),
]
LATE = parse_filter({"must": [{"key": "n", "range": {"gte": 4}}]})


def settings_of(folder, metric=None, seed=1, dim="auto"):
    projection = ProjectionOptions(input_dim=4, dim=dim, seed=seed)
    return ShardSettings(StoreOptions(folder), projection, IndexOptions(metric), MonitorOptions())


def sent(message):
    return orjson.loads(orjson.dumps(message.to_json(), option=orjson.OPT_SERIALIZE_NUMPY))


def received(body, shape):
    return ShardRead.from_json(
        RequestFields(body, "", READ_FIELDS), shape, 4, ServerOptions(max_k=20)
    )


def plain(points):
    return [(p.id, round(p.score, 5), p.payload, p.vector.tolist()) for p in points]


@pytest.mark.parametrize("metric", ["cosine", "l2", "dot"])
def test_merged_answers_equal_those_of_one_store(tmp_path, metric):
    settings = settings_of(tmp_path, metric)
    with ExitStack() as stack:
        *parts, whole = (stack.enter_context(settings.open(n)) for n in range(4))
        whole.write(Batch(IDS, VECTORS, PAYLOADS))
        for n, part in enumerate(parts):
            part.write(Batch(IDS[n::3], VECTORS[n::3].copy(), PAYLOADS[n::3]))
        reads = [ShardRead("retrieve", ids=[*IDS[::-2], "absent"], with_vectors=True)]
        for where in (None, LATE):
            reads.append(ShardRead("count", where))
            reads += [ShardRead("search", where, 5, query, with_vectors=True) for query in VECTORS]
            reads += [ShardRead("scroll", where, 4, start=id_, with_vectors=True) for id_ in IDS]
            reads += [
                ShardRead("scroll", where, limit, order=order, with_vectors=True)
                for order in ORDERS
                for limit in (1, 4, 20)
            ]
        for read in reads:
            there = received(sent(read), settings.shape)
            answers = [
                ShardAnswer.from_json(sent(there.of(n, part))) for n, part in enumerate(parts)
            ]
            merged, expected = read.merge(answers, metric), read.of(0, whole)
            assert plain(merged.points) == plain(expected.points)
            if read.kind == "count":
                assert sum(merged.counts.values()) == expected.counts[0]


def test_an_id_in_two_partitions_is_found_once():
    answers = [ShardAnswer([Found(7, 0.5, None, None)]), ShardAnswer([Found("7", 0.9, None, None)])]
    assert [p.score for p in ShardRead("search", limit=5).merge(answers, "dot").points] == [0.9]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"kind": "delete"}, "kind is"),
        ({"limit": 22}, "server.max_k"),
        ({"limit": 0}, "limit is 0"),
        ({"query": [1, 2]}, "query has 2 values"),
        ({"ids": [[]]}, r"ids\[0\]"),
        ({"filter": {"mist": []}}, "filter.mist"),
    ],
)
def test_a_bad_read_is_refused(change, complaint):
    with pytest.raises(InputError, match=complaint):
        received(
            sent(ShardRead("search", None, 5, VECTORS[0])) | change, CollectionShape(4, "l2", True)
        )


@pytest.mark.parametrize("earlier", [{"metric": "l2"}, {"seed": 2}, {"dim": 2}])
def test_a_partition_made_under_other_settings_is_refused(tmp_path, earlier):
    before, now = settings_of(tmp_path, **earlier), settings_of(tmp_path)
    before.open(0).close()
    assert before.signature("g", "t") != now.signature("g", "t")
    with pytest.raises(OptionError):
        now.open(0)


def test_a_partition_with_the_released_auto_dim_opens_beside_new_ones(tmp_path):
    def settings(dim):
        projection = ProjectionOptions(input_dim=384, dim=dim, seed=1)
        return ShardSettings(StoreOptions(tmp_path), projection, IndexOptions(), MonitorOptions())

    settings(192).open(0).close()
    with settings("auto").open(0) as old, settings("auto").open(1) as new:
        assert (old.projection.dim, new.projection.dim) == (192, 384)
    assert settings("auto").signature("g", "t") == settings(192).signature("g", "t")
