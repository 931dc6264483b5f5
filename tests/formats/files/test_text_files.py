import gzip
import json
import tracemalloc
import zlib

import numpy as np
import pytest

from jlstream.errors import InputError
from jlstream.formats import input_stream
from jlstream.limits import MAX_RECORD_BYTES
from tests.support.formats import ids, read, records, rejects

POINTS = [
    {"id": "größe", "vector": [1, 0.5, -2], "payload": {"text": 'a "]}, \\'}},
    {"id": 7, "vector": [4, 5, 6.25]},
]
CLEAN = [(point["id"], point["vector"], point.get("payload")) for point in POINTS]
LINES = "".join(json.dumps(point, ensure_ascii=False) + "\n" for point in POINTS)
TEXTS = {
    "x.jsonl": LINES,
    "lines.json": f"\n{LINES}\n \n".replace("}\n", "}\n\n"),
    "unended": LINES.strip(),
    "array.json": json.dumps(POINTS, ensure_ascii=False),
    "indented.json": json.dumps(POINTS, indent=2),
    "jq.jsonl": "\n".join(json.dumps(point, indent=2) for point in POINTS),
    "upsert.json": json.dumps({"points": POINTS}, indent=1),
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip-members": lambda text: b"".join(gzip.compress(mark.encode()) for mark in text) + b"\0",
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_json_reads_alike_however_it_is_saved(tmp_path, name, saved):
    (tmp_path / name).write_bytes(SAVED[saved](TEXTS[name]))
    batches = read(tmp_path / name)
    assert (records(*batches), rejects(*batches)) == (CLEAN, [])


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, size):
    monkeypatch.setattr(input_stream, "_BLOCK_BYTES", size)
    for name, text in TEXTS.items():
        for saved in SAVED.values():
            (tmp_path / name).write_bytes(saved(text))
            batches = read(tmp_path / name)
            assert (records(*batches), rejects(*batches)) == (CLEAN, []), saved(text)


@pytest.mark.parametrize(
    ("text", "vectors"),
    [
        ("[1,2]\n[3,4]\n", [[1, 2], [3, 4]]),
        ("[[1,2],[3,4]]", [[1, 2], [3, 4]]),
        ("[\n 1,\n 2\n]", [[1, 2]]),
        ('{"object":"list",\n "data":[{"index":0,"embedding":[1,2]}]}', [[1, 2]]),
        ("[]", []),
        ("", []),
    ],
)
def test_bare_vectors_are_numbered(tmp_path, text, vectors):
    (tmp_path / "x.json").write_text(text)
    assert records(*read(tmp_path / "x.json")) == [(i, v, None) for i, v in enumerate(vectors)]


def test_a_bad_line_is_rejected_with_its_place_and_bytes(tmp_path):
    (tmp_path / "x.jsonl").write_bytes(b'{oops\n\n[1,2]\n{"id":"\xff"}\n[3,4]')
    batches = read(tmp_path / "x.jsonl")
    assert ids(batches) == [1, 3]
    assert [(bad.place[-9:], bad.value) for bad in rejects(*batches)] == [
        ("x.jsonl:1", b"{oops"),
        ("x.jsonl:4", b'{"id":"\xff"}'),
    ]


def test_a_bad_element_of_an_array_is_rejected_alone(tmp_path):
    (tmp_path / "x.json").write_text('[\n[1,2],\n{"vector":[1,x]},\n"oops",\n[3,4],\n]')
    batches = read(tmp_path / "x.json")
    assert (ids(batches), [bad.place[-1] for bad in rejects(*batches)]) == ([0, 3], ["3", "4"])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[[1,2],\n[3,", "line 2: .*cut short"),
        (gzip.compress(LINES.encode())[:-9], "cut short"),
        (gzip.compress(LINES.encode())[:-8] + bytes(8), "damaged"),
        (LINES.encode("utf-16")[:-1], "not utf-16"),
        (b"\x28\xb5\x2f\xfd" + bytes(20), "zstd"),
        (bytes(range(40)), "format is unknown"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, content, words):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=f"data: .*{words}"):
        read(tmp_path / "data")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match=path.name):
            read(path)


def bomb(path, start, filler, megabytes, end=b""):
    piece = zlib.compress(filler * (1 << 20), wbits=31)
    path.write_bytes(gzip.compress(start) + piece * megabytes + gzip.compress(end))
    return path


def test_an_overlong_line_is_rejected_and_the_rest_read(tmp_path):
    batches = read(bomb(tmp_path / "x.jsonl.gz", b"[1,2]\n[", b"1", 40, b"\n[3,4]"))
    (bad,) = rejects(*batches)
    assert (ids(batches), "limit" in bad.cause, len(bad.value)) == ([0, 2], True, 1024)


@pytest.mark.parametrize(
    ("name", "start", "filler"),
    [("x.jsonl.gz", b"[1", b"1"), ("x.json.gz", b'[{"a":"', b"x"), ("x.csv.gz", b"1,2\n", b",")],
)
def test_a_gzip_bomb_is_refused_in_bounded_memory(tmp_path, name, start, filler):
    path = bomb(tmp_path / name, start, filler, 4000)
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * MAX_RECORD_BYTES


def test_sparse_lines_make_batches_of_bounded_size(tmp_path):
    (tmp_path / "x.jsonl").write_text('{"vector":{"indices":[5],"values":[1]}}\n' * 10)
    batches = read(tmp_path / "x.jsonl", input_dim=1 << 20)
    assert max(batch.vectors.nbytes for batch in batches) <= 16 << 20
    assert sum(np.count_nonzero(batch.vectors[:, 5]) for batch in batches) == 10
