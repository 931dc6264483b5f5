"""One JSON document that holds many records, as pandas and vector stores write it."""

import json

import pandas as pd
import pytest
from qdrant_client import QdrantClient, models

from jlstream.formats.files.readers import json_spans
from tests.support.formats import advice, decode, ids, points, read, records, refusal, rejects

IDS, TEXTS = ["a", "b", "c"], ["one", 'tw"o]', "three"]
VECTORS = [[0.5, 1, 2], [3, 4.25, 5], [6, 7, -8.5]]
FRAME = pd.DataFrame({"id": IDS, "text": TEXTS, "embedding": VECTORS})
CHROMA = {
    "ids": IDS,
    "embeddings": VECTORS,
    "documents": TEXTS,
    "uris": None,
    "included": ["embeddings", "documents", "metadatas"],
    "data": None,
    "metadatas": [{"page": 1}] * 3,
}


def right(payload=lambda text: {"text": text}, ids=IDS):
    return [(i, v, payload(text)) for i, v, text in zip(ids, VECTORS, TEXTS, strict=True)]


@pytest.fixture(params=["whole", "too large to parse at once"])
def save(tmp_path, monkeypatch, request):
    if request.param != "whole":
        for name, value in {"_WHOLE_BYTES": 0, "_PARSED_BYTES": 30, "_BYTES_A_RECORD": 1}.items():
            monkeypatch.setattr(json_spans, name, value)

    def write(content):
        text = content if isinstance(content, str) else json.dumps(content, indent=1)
        (tmp_path / "x.json").write_text(text)
        return tmp_path / "x.json"

    return write


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "table"])
@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("id")], ids=["column", "index"])
def test_pandas_to_json(save, frame, orient):
    frame = frame.reset_index() if orient == "records" and "id" not in frame else frame
    keeps_index = {"index": "id" not in frame} if orient == "table" else {}
    assert points(save(frame.to_json(orient=orient, **keeps_index))) == right()
    path = save(frame.rename(columns={"embedding": "ada"}).to_json(orient=orient, **keeps_index))
    assert points(path, **advice(refusal(path))[0]) == right()


def test_a_column_a_dimension_gets_no_advice_that_would_transpose_it(save):
    message = refusal(save(pd.DataFrame(VECTORS).to_json()))
    assert ("CSV or Parquet" in message, advice(message)) == (True, [])


def test_ids_mapped_to_vectors(save):
    assert points(save(dict(zip(IDS, VECTORS, strict=True)))) == right(lambda _: None)


def test_a_bad_vector_among_mapped_ids_is_rejected_alone(save):
    batches = read(save({"a": ["n/a", 1], "b": [1, 2], "c": [3, 4]}))
    assert (ids(batches), [bad.place[-6:] for bad in rejects(*batches)]) == (["b", "c"], ["item 0"])


def test_lines_of_two_vectors_are_not_ids_mapped_to_vectors(save):
    path = save('{"a":[1,2],"b":[3,4]}\n{"a":[5,6],"b":[7,8]}\n')
    assert points(path, **advice(refusal(path))[1])[1] == (1, [7, 8], {"a": [5, 6]})


def test_chroma(save):
    assert points(save(CHROMA)) == right(lambda text: {"document": text, "page": 1})
    assert "include=['embeddings'" in refusal(save(CHROMA | {"embeddings": None}))
    assert "'documents' has 2 items" in refusal(save(CHROMA | {"documents": TEXTS[:2]}))
    assert "get()" in refusal(save({"ids": [IDS], "embeddings": [VECTORS]}))


def test_llama_index(save):
    store = {
        "embedding_dict": dict(zip(IDS, VECTORS, strict=True)),
        "text_id_to_ref_doc_id": dict.fromkeys(IDS, "book"),
        "metadata_dict": {name: {"text": text} for name, text in zip(IDS, TEXTS, strict=True)},
    }
    assert points(save(store)) == right(lambda text: {"ref_doc_id": "book", "text": text})


@pytest.mark.parametrize("name", ["", "dense"])
def test_a_qdrant_scroll_reply(save, caplog, name):
    client, size = QdrantClient(":memory:"), models.VectorParams(size=3, distance="Dot")
    client.create_collection("c", {name: size} if name else size)
    stored = right(ids=[4, 5, 6])
    client.upsert(
        "c", [models.PointStruct(id=i, vector={name: v}, payload=p) for i, v, p in stored]
    )
    found = [point.model_dump() for point in client.scroll("c", with_vectors=True)[0]]
    path = save({"result": {"points": found, "next_page_offset": None}, "status": "ok", "time": 1})
    assert points(path, **(advice(refusal(path))[0] if name else {})) == stored
    assert not caplog.text


def test_a_field_beside_the_list_is_told_of(save, caplog):
    assert points(save({"points": FRAME.to_dict("records"), "owner": "me"})) == right()
    assert caplog.text.count("Not stored: 'owner'") == 1


def test_fields_join_metadata_which_wins_a_clash(caplog):
    record = {"id": "a", "text": "x", "page": 0, "metadata": {"page": 1}, "embedding": [1, 2, 3]}
    assert records(decode(record, record)) == [("a", [1, 2, 3], {"text": "x", "page": 1})] * 2
    assert not caplog.text


def test_fields_beside_a_payload_get_one_warning_whose_advice_keeps_them(caplog):
    record = {"id": "a", "text": "x", "payload": {"page": 1}, "vector": [1, 2, 3]}
    assert records(decode(record, record))[1][2] == {"page": 1}
    (told,) = caplog.messages
    assert records(decode(record, **advice(told)[0]))[0][2] == {"text": "x", "payload": {"page": 1}}


def test_a_change_event_keeps_metadata_apart_and_says_so(caplog):
    row = {"id": 1, "text": "x", "metadata": '{"page": 1}', "embedding": [1, 2, 3]}
    event = {"op": "c", "before": None, "after": row}
    assert records(decode(event, event))[1][2] == {"page": 1}
    (told,) = caplog.messages
    assert records(decode(event, **advice(told)[0]))[0][2]["text"] == "x"


def test_fields_beside_a_nested_vector_are_kept():
    record = {"doc": {"v": [1, 2, 3], "title": "t", "key": 4}, "lang": "en"}
    found = records(decode(record, vector_field="doc.v", id_field="doc.key"))
    assert found == [(4, [1, 2, 3], {"doc": {"title": "t"}, "lang": "en"})]


@pytest.mark.parametrize("vector", [[1, 2, 3], [[1, 2, 3]]])
def test_one_vector_may_have_a_plural_name(vector):
    record = {"id": "a", "embeddings": vector}
    assert records(decode(record, record)) == [("a", [1, 2, 3], None)] * 2


def test_the_index_of_a_pandas_table_is_an_id_unless_it_counts(tmp_path):
    right = [(name, v, {"text": text}) for name, v, text in zip(IDS, VECTORS, TEXTS, strict=True)]
    for frame in FRAME, FRAME.set_index("id").rename_axis(None):
        frame.to_json(path := tmp_path / "x.json", orient="table")
        assert points(path) == right


def test_only_the_fields_of_openai_are_left_out_of_an_item():
    batch = decode({"data": [{"object": "chair", "index": "shop", "embedding": [1, 2, 3]}]})
    assert records(batch)[0][2] == {"object": "chair", "index": "shop"}


def test_one_row_of_a_wide_frame_is_not_offered_as_the_vector(tmp_path):
    pd.DataFrame(VECTORS, index=IDS).to_json(path := tmp_path / "x.json", orient="index")
    assert refusal(path).endswith("save the table as CSV or Parquet")
