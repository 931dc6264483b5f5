"""Debezium's events, from the decoder into a store. Their shapes are those of Debezium 3.7."""

import json
import logging

import pytest

from jlstream.formats import DecodeOptions, MessageDecoder, VectorConstraints, encode
from jlstream.sources.change_events.row_completer import RowCompleter
from jlstream.sources.summary import RunSummary
from tests.postgres.random_changes import points_of
from tests.support.formats import messages

V, W = [1, 2, 3], [4, 5, 6]
UNAVAILABLE = "__debezium_unavailable_value"
MARK = [("__debezium.context.connectorName", b"postgresql")]


class Follower:
    """Each call is a commit, and with `restart` a new process too."""

    def __init__(self, pipeline, **options):
        self.engine, self.options = pipeline.open(), DecodeOptions(**options)
        self.summary, self.rejected, self.now = RunSummary(), [], 0
        self.restart()

    def restart(self):
        self.decoder = MessageDecoder(self.options, VectorConstraints(3))
        self.completer = RowCompleter(self.engine, patient=True, clock=lambda: self.now)

    def __call__(self, *items):
        batch = self.completer.complete(self.decoder.decode(messages(*items)), caught_up=True)
        self.engine.write(batch := self.engine.screen(batch))
        self.summary.add(batch)
        self.rejected += batch.rejected
        return points_of(self.engine)

    def held(self):
        return self.engine.held("", "~", -1)


@pytest.fixture
def follow(pipeline):
    return Follower(pipeline)


def event(op, name, vector=None, before=None, *, lsn=1, headers=MARK, **columns):
    after = None if op == "d" else {"id": name, "embedding": vector, **columns}
    value = {"op": op, "before": before, "after": after, "source": {"lsn": lsn, "ts_ms": 0}}
    return {"id": name}, value, headers


def key_change(old, new, lsn):
    """Return the delete and the create."""
    to, of = (json.dumps({"id": name}).encode() for name in (new, old))
    return (
        event("d", old, before={"id": old}, lsn=lsn, headers=[("__debezium.newkey", to)]),
        event("c", new, lsn=lsn, headers=[("__debezium.oldkey", of)], body=UNAVAILABLE),
    )


def test_a_null_vector_without_the_old_row_is_an_unchanged_one(follow, caplog):
    follow(event("c", 1, V, title="old"))
    for title in ("renamed", "again"):
        assert follow(event("u", 1, title=title)) == {1: [V, {"title": title}]}
    [warning] = [one for one in caplog.records if one.levelno == logging.WARNING]
    assert "REPLICA IDENTITY FULL" in warning.getMessage()


def test_a_vector_that_was_set_to_null_deletes_the_point(follow):
    follow(event("c", 1, V))
    assert follow(event("u", 1, before={"id": 1, "embedding": V})) == {}
    assert (follow.summary.deleted, follow.rejected) == (1, [])


def test_rows_wait_for_their_vectors_with_their_text(follow):
    assert follow(*(event("c", n, body=f"text {n}") for n in range(1200))) == {}
    assert follow.summary.describe_counts().endswith("passed over 1,200 without a vector.")
    follow.restart()
    points = follow(*(event("u", n, V, body=UNAVAILABLE) for n in range(1200)))
    assert points == {n: [V, {"body": f"text {n}"}] for n in range(1200)}
    assert (follow.rejected, follow.held(), follow.engine.positions) == ([], {}, {})


@pytest.mark.parametrize(
    "placeholder",
    [
        UNAVAILABLE,
        "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
        [UNAVAILABLE],
        [*UNAVAILABLE.encode()],
        ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"],
        f'{{"{UNAVAILABLE}":"{UNAVAILABLE}"}}',
    ],
)
@pytest.mark.parametrize("column", ["body", "metadata"])
def test_an_unchanged_large_column_is_kept(follow, column, placeholder):
    [(_, payload)] = follow(event("c", 1, V, **{column: '{"a": 1}'})).values()
    assert payload
    assert follow(event("u", 1, W, **{column: placeholder})) == {1: [W, payload]}


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 2, 0, 3), (3, 1, 2, 0), (3, 0, 1, 2)])
def test_changes_of_key_keep_the_row_in_any_order_of_partitions(follow, order):
    follow(event("c", 1, V, body="text"))
    halves = [*key_change(1, 2, lsn=10), *key_change(2, 3, lsn=11)]
    for index in order:
        follow.restart()
        points = follow(halves[index])
    assert (points, follow.rejected) == ({3: [V, {"body": "text"}]}, [])
    follow.now += 4000
    follow()
    assert follow.held() == {}


def test_a_change_of_key_that_is_sent_again_takes_the_same_row(follow):
    follow(event("c", 1, V, body="first"))
    again = [*key_change(1, 2, lsn=10), event("c", 1, W, body="second")]
    assert (
        follow(*again) == follow(*again) == {1: [W, {"body": "second"}], 2: [V, {"body": "first"}]}
    )


def test_a_change_of_key_whose_delete_never_comes_is_a_dead_letter(follow):
    create = key_change(1, 2, lsn=10)[1]
    follow(create)
    assert follow.rejected == []
    follow.now += 61
    assert follow() == {}
    [letter] = follow.rejected
    assert "REPLICA IDENTITY FULL" in letter.cause
    assert json.loads(letter.value) == create[1]


def test_a_change_of_key_in_a_store_of_projections_is_a_dead_letter(pipelines):
    follow = Follower(pipelines(input_dim=3, dim=2, keep_originals=False))
    assert follow(event("c", 1, V), *key_change(1, 2, lsn=10)) == {}
    assert ["REPLICA IDENTITY FULL" in letter.cause for letter in follow.rejected] == [True]


@pytest.mark.parametrize("format", ["json", "float32"])
def test_a_relay_passes_on_what_an_event_leaves_out(pipeline, format):
    events = [event("c", 1, body="text"), event("u", 1, V, body=UNAVAILABLE)]
    batch = MessageDecoder(DecodeOptions(), VectorConstraints(3)).decode(messages(*events))
    relayed = map(tuple, encode(batch, format))
    assert Follower(pipeline, format=format)(*relayed) == {1: [V, {"body": "text"}]}


def test_a_sparsevec(follow):
    sparse = {"dimensions": 3, "vector": [[3, 3.0], [1, 1.0]]}
    assert follow(event("c", 1, sparse)) == {1: [[1, 0, 3], None]}


def test_numeric_columns_are_numbers(follow):
    fixed = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [
        {"field": "price", **fixed},
        {"field": "prices", "type": "array", "items": fixed},
        {"field": "free", "name": "io.debezium.data.VariableScaleDecimal"},
    ]
    schema = {"type": "struct", "fields": [{"field": "after", "fields": fields}]}

    def sent(price):
        free = {"scale": 5, "value": "BMsv"}
        key, value, _ = event("c", 1, V, price=price, prices=["/w==", None], free=free, at=17)
        return key, {"schema": schema, "payload": value}

    payload = {"price": 19.99, "prices": [-0.01, None], "free": 3.14159, "at": 17}
    assert follow(sent("B88="), sent(19.99), sent("?")) == {1: [V, payload]}
    assert ["the decimal '?'" in letter.cause for letter in follow.rejected] == [True]


@pytest.mark.parametrize("headers", [MARK, []])
def test_flattened_rows_are_named_by_all_of_their_key(follow, headers):
    keys = [{"tenant": tenant, "id": 1} for tenant in "ab"]
    assert len(follow(*((key, key | {"embedding": V}, headers) for key in keys))) == 2
    assert follow((keys[0], None, headers)) == {'{"id":1,"tenant":"b"}': [V, keys[1]]}


def test_a_key_that_only_chooses_the_partition_names_no_point(follow):
    sent = [({"tenant": "a"}, {"id": n, "tenant": "a", "vector": V}) for n in (1, 2)]
    assert list(follow(*sent)) == [1, 2]
    follow(({"tenant": "a"}, {"id": 3, "tenant": "a", "vector": None}))
    assert ["the vector is null" in letter.cause for letter in follow.rejected] == [True]


def test_an_id_outside_the_key_is_deleted_by_the_old_row(pipeline):
    follow = Follower(pipeline, id_field="sku")
    follow(event("c", 1, V, sku=2), event("c", 2, V, sku=1))
    assert list(follow(event("u", 1, V, {"id": 1, "sku": 2}, sku=3))) == [1, 3]
    delete = event("d", 1, before={"id": 1, "sku": 3})
    assert list(follow(delete, ({"id": 1}, None, MARK))) == [1]
    assert follow.rejected == []


@pytest.mark.parametrize("sku", [None, 0, ""])
def test_a_delete_that_lacks_the_id_is_a_dead_letter(pipeline, sku):
    follow = Follower(pipeline, id_field="sku")
    follow(event("c", 1, V, sku=0), event("c", 2, V, sku=1))
    delete, tombstone = event("d", 1, before={"id": 1, "sku": sku}), ({"id": 1}, None, MARK)
    assert list(follow(delete, tombstone, ({"id": 0}, None, MARK))) == [0, 1]
    assert [letter.origin[2] for letter in follow.rejected] == [0, 2]
    assert all("id_field 'sku'" in letter.cause for letter in follow.rejected)
