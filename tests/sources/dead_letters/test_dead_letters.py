"""Rejected records are kept, once; can be replayed; and stop the run if nothing else comes."""

import base64
import json
from dataclasses import replace

import pytest

from jlstream.batch import Rejected
from jlstream.errors import InputError, StoreError
from jlstream.kafka.errors import KafkaError
from jlstream.runner.jobs.replay import replay
from jlstream.sources.dead_letters.encoding import from_line, line_start
from jlstream.sources.dead_letters.limit import RejectLimitError
from jlstream.sources.dead_letters.sinks import append, cut_uncommitted
from jlstream.sources.options import DeadLetterOptions, FileSourceOptions
from tests.support.broker import wait_for
from tests.support.stream import each_client, point, points, source


def renamed(name):
    return str(name).encode(), json.dumps({"id": name, "emb": {"v": [1, 2, 3]}}).encode()


def lines_file(path, messages):
    path.write_bytes(b"".join(value + b"\n" for _, value in messages))
    return FileSourceOptions(paths=(path,))


def test_the_file_has_the_original_bytes_the_place_and_the_cause(broker, pipeline):
    topic = broker.topic()
    bad = [point("a", [1, 2]), (b"\xfe", b"\xff\x00"), (b"c", b"")]
    broker.send(topic, [*points(0, 1), *bad, *points(1, 2)], headers=[("trace", b"7")])
    summary = pipeline.run(source(broker, topic))
    assert (summary.stored, summary.rejected, summary.causes["2 values, expected 3"]) == (2, 3, 1)
    first, second, _ = pipeline.letters()
    assert (first["place"], first["cause"]) == (f"{topic}[0]@1", "2 values, expected 3")
    assert first["value"].encode() == bad[0][1]
    assert first["headers"]["__connect.errors.offset"] == "1"
    assert base64.b64decode(second["value"]["base64"]) == b"\xff\x00"
    read = [from_line(json.dumps(letter)) for letter in pipeline.letters()]
    assert [(r.key, r.value, r.headers) for r in read] == [(*m, [("trace", b"7")]) for m in bad]
    assert pipeline.run(source(broker, topic)).rejected == 0
    assert len(pipeline.letters()) == pipeline.engine.status()["rejected"] == 3


def test_a_lone_reject_at_the_end_of_a_live_topic_is_not_held_for_ever(broker, pipeline):
    topic = broker.topic()
    broker.send(topic, [*points(0, 1), point("a", [1])])
    with pipeline.running(source(broker, topic)):
        pipeline.wait_until_caught_up(1)
        assert (len(pipeline.letters()), pipeline.offset(topic)) == (1, 2)


@each_client
def test_a_topic_gets_connect_headers_and_is_replayed_once(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    letters = DeadLetterOptions(topic=f"{options.topic}-dead")
    broker.send(options.topic, [renamed(1), (None, b"{oops"), *points(0, 1)], headers=[("h", b"v")])
    pipeline.run(options, dead_letters=letters)
    first, second = broker.read(letters.topic)
    assert [(first.key, first.value), (second.key, second.value)] == [renamed(1), (None, b"{oops")]
    headers = {name.removeprefix("__connect.errors."): value for name, value in second.headers}
    assert headers["h"] == b"v"
    assert [headers[name] for name in ("topic", "partition", "offset", "stage")] == [
        *(options.topic.encode(), b"0", b"1", b"VALUE_CONVERTER")
    ]
    assert b"JSON" in headers["exception.message"]

    mended = replace(options, vector_field="emb.v")
    summaries = [replay(mended, pipeline.engine, letters) for _ in range(2)]
    assert [(each.stored, each.rejected) for each in summaries] == [(1, 1), (0, 1)]
    assert pipeline.ids() == [0, 1]
    assert broker.read(letters.topic)[-1].headers == second.headers


def test_a_file_is_replayed_after_a_mend_of_the_config_or_of_a_letter(pipeline, tmp_path):
    messages = [point(0), renamed(1), point(2, [1, 2]), point(3, [1])]
    options = lines_file(tmp_path / "in.jsonl", messages)
    pipeline.run(options)
    summary = replay(replace(options, vector_field="emb.v"), pipeline.engine)
    assert (summary.stored, summary.rejected, pipeline.ids()) == (1, 2, [0, 1])

    mended, hopeless = pipeline.letters()
    mended["value"] = {"id": 2, "vector": [1, 2, 3]}
    text = f"{json.dumps(mended)}\r\n\r\n{json.dumps(hopeless)}"
    (pipeline.path / "dead-letters.jsonl").write_text(text, encoding="utf-16")
    replay(options, pipeline.engine)
    assert pipeline.ids() == [0, 1, 2]
    assert [letter["place"] for letter in pipeline.letters()] == [hopeless["place"]]
    assert pipeline.engine.status()["rejected"] == 3


def test_two_letters_from_one_place_both_outlive_a_replay(pipeline):
    """A topic that was made again uses its offsets again."""
    letters = [Rejected("t[0]@1", "bad", value, origin=("t", 0, 1)) for value in (b"{a", b"{b")]
    append(pipeline.open().path / "dead-letters.jsonl", letters)
    replay(None, pipeline.engine)
    assert [letter["value"] for letter in pipeline.letters()] == ["{a", "{b"]


def test_a_letter_that_the_store_itself_rejects_outlives_a_replay(pipelines, tmp_path):
    pipeline = pipelines(keep_originals=False, input_dim=24, dim=8, seed=7)
    messages = [point(0, [1] * 24), point(1, [3e38] * 24)]
    assert pipeline.run(lines_file(tmp_path / "in.jsonl", messages)).rejected == 1
    assert replay(None, pipeline.engine).rejected == len(pipeline.letters()) == 1


@each_client
def test_a_letter_that_its_topic_refuses_is_named_and_not_passed(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    letters = DeadLetterOptions(topic=broker.topic(max_message_bytes=1000))
    broker.send(options.topic, [point(0), (b"k", bytes(2000)), point(1)])
    with pytest.raises(KafkaError, match=rf"{letters.topic}.* \S+@1, has 2,000 .*max\.message"):
        pipeline.run(options, dead_letters=letters)
    assert (pipeline.run(options).rejected, pipeline.ids()) == (1, [0, 1])


def test_a_slip_in_the_letters_is_named_and_nothing_changes(pipeline, tmp_path):
    pipeline.run(lines_file(tmp_path / "in.jsonl", [point(0), renamed(1)]))
    path = pipeline.path / "dead-letters.jsonl"
    path.write_bytes(before := path.read_bytes() + b'{"place": \n')
    with pytest.raises(InputError, match=r"dead-letters.jsonl:2: .*Nothing was replayed"):
        replay(None, pipeline.engine)
    assert path.read_bytes() == before


def test_letters_whose_commit_never_came_are_not_doubled(pipeline, tmp_path, monkeypatch):
    pipeline.run(lines_file(tmp_path / "a.jsonl", [point(0), point(1, [1])]))
    options = lines_file(tmp_path / "b.jsonl", [point(2), point(3, [1]), point(4, [1]), point(5)])

    def crash(engine, batch):
        raise StoreError("the power went")

    with monkeypatch.context() as patch:
        patch.setattr(type(pipeline.engine), "write", crash)
        for _ in range(2):
            with pytest.raises(StoreError):
                pipeline.run(options)
            assert len(pipeline.letters()) == 3
    pipeline.run(options)
    assert [json.loads(letter["value"])["id"] for letter in pipeline.letters()] == [1, 3, 4]


def test_a_write_torn_at_any_byte_is_cut_and_other_lines_stay(tmp_path):
    kept = b"a note\n" + line_start("old") + b',"place":"a"}\n'
    lost = (line_start("new") + b',"place":"b"}\n') * 2
    for length in range(len(lost) + 1):
        (tmp_path / "letters").write_bytes(kept + lost[:length])
        cut_uncommitted(tmp_path / "letters", "new")
        assert (tmp_path / "letters").read_bytes() == kept


def test_the_position_stays_when_letters_cannot_be_written(broker, pipeline, tmp_path):
    topic = broker.topic()
    broker.send(topic, [point("a", [1]), *points(0, 2)])
    with pytest.raises(StoreError, match="dead letters cannot be written"):
        pipeline.run(source(broker, topic), dead_letters=DeadLetterOptions(path=tmp_path))
    summary = pipeline.run(source(broker, topic))
    assert (summary.stored, summary.rejected) == (2, 1)


def test_a_long_run_of_rejects_stops_with_the_position_before_it(broker, pipeline):
    options = source(broker, broker.topic())
    new_model = [point(n, [1, 2, 3, 4]) for n in range(100, 1100)]
    messages = [point(0), point(1, [1]), point(2), *new_model, point(3)]
    broker.send(options.topic, messages, linger_ms=50)
    for _ in range(2):
        with pytest.raises(RejectLimitError, match=r"1,000 rejected .* 4 values, expected 3.*@3\."):
            pipeline.run(options)
        assert (pipeline.ids(), pipeline.offset(options.topic)) == ([0, 2], 3)
        assert len(pipeline.letters()) == 1
    summary = pipeline.run(options, dead_letters=DeadLetterOptions(stop_after=1001))
    assert (summary.stored, summary.rejected) == (1, 1000)


def test_a_slow_run_of_rejects_stops_too(broker, pipeline):
    topic = broker.topic()
    letters = DeadLetterOptions(stop_after=2)
    with pipeline.running(source(broker, topic), dead_letters=letters) as running:
        broker.send(topic, [point("a", [1])])
        wait_for(pipeline.letters)
        broker.send(topic, [point("b", [1])])
        with pytest.raises(RejectLimitError):
            running.result(90)
    assert pipeline.offset(topic) == 1
