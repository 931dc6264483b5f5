"""A table's vector in one cell is read, or stops the reading. Other numbers never stand in."""

import base64
import json

import numpy as np
import pandas as pd
import pytest

from tests.support.formats import advice, points, read, records, refusal

X = np.random.default_rng(2).normal(scale=0.05, size=(4, 40)).astype(np.float32)
LABELS = [{"year": year, "price": 9.5} for year in (2019, 1998, 2019, 2004)]
RIGHT = [(f"doc-{row}", X[row].tolist(), LABELS[row]) for row in range(4)]


def joined(mark, start="", end=""):
    return lambda vector: start + mark.join(map(str, vector.tolist())) + end


def packed(dtype, encode=base64.b64encode):
    return lambda vector: encode(vector.astype(dtype).tobytes()).decode()


def spark(vector):
    return {"type": 1, "size": None, "indices": None, "values": vector.tolist()}


READ = {
    "spark": lambda v: json.dumps(spark(v)),
    "spark-as-python": lambda v: str(spark(v)),
    "spark-sparse": lambda v: f"(40,{list(range(40))},{v.tolist()})",
    "pyspark": joined(", ", "DenseVector([", "])"),
    "batch-of-one": joined(", ", "[[", "]]"),
    "commas": joined(","),
    "spaces": joined(" "),
    "semicolons": joined(";"),
    "bars": joined("|"),
    "lines": joined("\n"),
    "decimal-commas": lambda v: joined(";")(v).replace(".", ","),
    "torch": joined(", ", "tensor([", "], device='cuda:0')"),
    "r": joined(", ", "c(", ")"),
    "julia": joined(", ", "Float32[", "]"),
    "json-twice": lambda v: json.dumps(json.dumps(v.tolist())),
    "javascript": lambda v: json.dumps(dict(enumerate(v.tolist()))),
    "base64": packed("<f4"),
    "base64-for-urls": lambda v: packed("<f4", base64.urlsafe_b64encode)(v).rstrip("="),
    "base64-in-lines": packed("<f4", base64.encodebytes),
    "base64-as-bytes": lambda v: str(base64.b64encode(v.tobytes())),
    "base64-of-json": lambda v: base64.b64encode(json.dumps(v.tolist()).encode()).decode(),
    "hex": lambda v: v.tobytes().hex(),
    "bytea": lambda v: "\\x" + v.tobytes().hex(),
    "duckdb-blob": lambda v: "".join(
        chr(byte) if at and bytes([byte]).isalnum() else f"\\x{byte:02X}"
        for at, byte in enumerate(v.tobytes())
    ),
    "bytes": lambda v: str(v.tobytes()),
}
REFUSED = {
    "cut-short": (lambda v: np.array2string(v, threshold=5), "cut short"),
    "two-vectors": (lambda v: str([v.tolist()] * 2), "may be the vector"),
    "float64": (packed("<f8"), "holds float64"),
    "float16": (packed("<f2"), "holds float16"),
    "big-endian": (packed(">f4"), "holds big-endian"),
    "xml": (joined("</v><v>", "<v>", "</v>"), "may be the vector"),
    "series": (lambda v: str(pd.Series(v)), "may be the vector"),
    "dotnet": (lambda v: "System.Single[]", "may be the vector"),
    "memoryview": (lambda v: str(v.data), "may be the vector"),
}


def save(folder, cells, name="ada", sep=",", header=True):
    frame = pd.DataFrame(LABELS).assign(**{name: cells})
    frame.insert(0, "id", [name for name, _, _ in RIGHT])
    if sep == "parquet":
        frame.to_parquet(folder / "x")
    else:
        frame.to_csv(folder / "x", sep=sep, header=header, index=False)
    return folder / "x"


@pytest.mark.parametrize("style", READ)
def test_a_printed_vector_is_read_beside_other_numbers(tmp_path, style):
    cells = [*map(READ[style], X)]
    for name, sep in [("ada", ","), ("ada", "\t"), ("embedding", ";"), ("ada", "parquet")]:
        assert points(save(tmp_path, cells, name, sep)) == RIGHT, sep
    found = points(save(tmp_path, cells, header=False))
    assert [point[:2] for point in found] == [point[:2] for point in RIGHT]


@pytest.mark.parametrize("cell", [spark, np.ndarray.tobytes, lambda v: [v.tolist()]])
def test_a_typed_cell_is_read_beside_other_numbers(tmp_path, cell):
    assert points(save(tmp_path, [*map(cell, X)], sep="parquet")) == RIGHT


@pytest.mark.parametrize("sep", [",", "parquet"])
@pytest.mark.parametrize("style", REFUSED)
def test_a_column_that_may_be_the_vector_is_not_passed_over(tmp_path, style, sep):
    cell, words = REFUSED[style]
    path = save(tmp_path, [*map(cell, X)], sep=sep)
    message = refusal(path)
    assert words in message
    for options in advice(message):
        assert [vector for _, vector, _ in points(path, **options)][1] == [1998, 9.5]


def test_a_vector_inside_a_struct_is_found_by_the_advice(tmp_path):
    path = save(tmp_path, [{"model": "a", "v": v.tolist()} for v in X], sep="parquet")
    found = points(path, **advice(refusal(path))[0])
    assert found == [(name, v, labels | {"ada.model": "a"}) for name, v, labels in RIGHT]


@pytest.mark.parametrize("sep", ",\t")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("width", [384, 1000])
def test_numpy_may_wrap_a_vector_over_more_lines_than_are_sampled(tmp_path, sep, header, width):
    wide = np.random.default_rng(0).normal(size=(4, 1, width)).astype(np.float32)
    found = points(save(tmp_path, [*map(repr, wide)], sep=sep, header=header))
    assert np.allclose([vector for _, vector, _ in found], wide[:, 0])


@pytest.mark.parametrize(
    "note",
    [
        "[1] Smith et al.",
        "(555) 123-4567",
        "2024-02-19 10:11:12.5",
        "10.0.91.4",
        "47.3769, 8.5417",
        "1bb9e9460afdcb5d9f782dec753469fb",
        "['a', 'b']",
        '{"page": 3}',
        "Steps:\n2,mix\n3,bake",
    ],
)
@pytest.mark.parametrize("sep", ",\t ")
def test_text_with_numbers_in_it_stays_a_label(tmp_path, note, sep):
    frame = pd.DataFrame({"id": [*"abcd"], "note": note} | dict(zip("uvw", X.T[:3], strict=True)))
    for header in (True, False):
        frame.astype(dict.fromkeys("uvw", float)).to_csv(
            tmp_path / "x.csv", sep=sep, index=False, header=header
        )
        assert points(tmp_path / "x.csv")[0] == (
            "a",
            X[0, :3].tolist(),
            {"note" if header else "2": note},
        )


@pytest.mark.parametrize(
    ("text", "vectors"),
    [
        ('id,a,b\nx,"[1.5,2]","[3.5,4]"\n', [[1.5, 2], [3.5, 4]]),
        ('id,tags,a,b,c\nx,"[8, 3]",1.5,2.5,3.5\n', [[8, 3], [1.5, 2.5, 3.5]]),
        ('id,a,b,c,d\nx,"1.5,2.5,3.5",4.5,5.5,6.5\n', [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]),
    ],
)
def test_each_choice_that_a_doubt_offers_gives_its_vector(tmp_path, text, vectors):
    (path := tmp_path / "x.csv").write_text(text)
    assert [points(path, **options)[0][1] for options in advice(refusal(path))] == vectors


@pytest.mark.parametrize("blank", [None, "pending"])
@pytest.mark.parametrize(("form", "blanks"), [("csv", 20), ("csv", 250), ("parquet", 250)])
def test_vectors_that_start_in_later_rows_are_not_passed_over(tmp_path, form, blanks, blank):
    cells = [blank] * blanks + [str(vector) for vector in X.tolist()]
    frame = pd.DataFrame({"size": 2.5, "price": 9.5, "ada": cells})
    getattr(frame, f"to_{form}")(path := tmp_path / f"x.{form}", index=False)
    if blanks > 200 or blank:
        message = refusal(path)
        assert message.startswith(f"{path}: column 'ada' holds vectors")
        as_vector, as_label = advice(message)
        assert len(points(path, **as_label)) == len(frame)
        assert [vector for _, vector, _ in records(*read(path, **as_vector))] == X.tolist()
    else:
        assert [vector for _, vector, _ in records(*read(path))] == X.tolist()


def test_the_nulls_of_copy_do_not_hide_the_vector(tmp_path):
    rows = ["a\t1.5\t\\N", "b\t2.5\t\\N", "c\t3.5\t[1,2,3]"]
    (path := tmp_path / "x.tsv").write_text("\n".join(rows))
    assert records(*read(path)) == [("c", [1, 2, 3], {"2": 3.5})]


def test_integers_inside_a_struct_may_be_the_vector(tmp_path):
    frame = pd.DataFrame({"size": 2.5, "price": 9.5, "cohere": [{"int8": [*range(20)]}] * 2})
    frame.to_parquet(path := tmp_path / "x.parquet")
    assert points(path, **advice(refusal(path))[0])[0][1] == [*range(20)]
