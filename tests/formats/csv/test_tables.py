import gzip
import json

import numpy as np
import pandas as pd
import pytest

from jlstream.errors import InputError, OptionError
from jlstream.formats import FileOptions, read_columns, read_matrix
from tests.support.formats import decode, ids, read, records, rejects
from tests.support.needs import data_file

TEXT = "id,x,y,label\ngröße,1.5,-2,red\n007,1234.5,0.25,green tea\n7,3,4.75,\n"
CLEAN = [
    ("größe", [1.5, -2], {"label": "red"}),
    ("007", [1234.5, 0.25], {"label": "green tea"}),
    (7, [3, 4.75], None),
]
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
X = np.random.default_rng(4).normal(size=(30, 5)).astype(np.float32)


@pytest.fixture
def table(tmp_path):
    def load(content, **options):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "x.csv").write_bytes(content)
        batches = read(tmp_path / "x.csv", **options)
        load.rejects = rejects(*batches)
        return records(*batches)

    return load


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(",", "|"),
        TEXT.replace(",", " , "),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n", "\n\n,,,\n"),
        TEXT.replace("id,x,y", "ID,X,Y"),
        TEXT.replace("007", '="007"').replace("-2", "−2"),
        TEXT.replace("1234.5", '"1,234.5"'),
        TEXT.replace("\n7,", "\nid,x,y,label\n# A remark\n7,"),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace(";", "\t"),
        "sep=;\n" + EUROPEAN,
        "Measurements\n\n" + TEXT,
        "Measurements, in cm,,\nExported,2024,,\n,,,\n" + TEXT,
        "Maße, Mai 2024;;;\n" + EUROPEAN,
        "".join(",".join(f'"{c}"' for c in line.split(",")) + "\n" for line in TEXT.splitlines()),
    ],
)
def test_a_table_reads_alike_however_it_is_saved(table, content):
    assert (table(content), table.rejects) == (CLEAN, [])


@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_a_column_a_dimension_as_pandas_writes_it(table, options):
    found = table(pd.DataFrame(X).to_csv(**options))
    assert found == [(row, vector, None) for row, vector in enumerate(X.tolist())]


@pytest.mark.parametrize("cell", [np.ndarray.tolist, np.asarray, list, tuple, repr])
@pytest.mark.parametrize("sep", ",\t")
def test_the_vector_in_one_cell_as_pandas_writes_it(table, cell, sep):
    wide = np.arange(300, dtype=np.float32).reshape(3, 100) / 4
    frame = pd.DataFrame({"id": [5, 6, 7], "text": "a, b\nc", "ada": [*map(cell, wide)], "n": 2})
    expected = [(5 + i, row, {"text": "a, b\nc", "n": 2}) for i, row in enumerate(wide.tolist())]
    assert table(frame.to_csv(sep=sep)) == expected


def test_a_cell_may_be_longer_than_the_csv_module_allows(table):
    assert table(f'vector\n"{[0.5] * 50_000}"') == [(0, [0.5] * 50_000, None)]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", (0, [1, 2, 3], None)),
        ("1,2,3", (0, [1, 2, 3], None)),
        ("1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n", (0, [1.5, 2], None)),
        ("# a,b\n1.5,2\n", (0, [1.5, 2], None)),
        ("Title\n1.5,2.5\n3.5,4.5\n", (0, [1.5, 2.5], None)),
        ("the 0.5 1\n, 2.5 3\nof 1 2.5\n", ("the", [0.5, 1], None)),
        ("0.5,1.5,setosa\n2.5,3.5,setosa\n", (0, [0.5, 1.5], {"3": "setosa"})),
        ('"a","b"\n"r1",1.5,2\n"r2",3,4\n', ("r1", [1.5, 2], None)),
        ("id,a,b\n7.0,1,2\n8.0,3,4\n", (7, [1, 2], None)),
        ("id,a,b\n7.0,1,2\n7.1,3,4\n", ("7.0", [1, 2], None)),
        ("x1,x10,x2\n1.5,10,2\n", (0, [1.5, 2, 10], None)),
        ("id,400,410\n9,1,2\n", (9, [1, 2], None)),
        (",a,b\n17,1,2\n4,3,4\n", (17, [1, 2], None)),
        (",a,b\n17,1,2\n17,3,4\n", (0, [1, 2], {"1": 17})),
        ("Unnamed: 0,id,a,b\n0,x,1,2\n", ("x", [1, 2], None)),
        ("row,a,b\n1,5,2\n2,3,4\n", (0, [5, 2], {"index": 1})),
        ("userId,a,b,Class\n31,1,2,0\n", (0, [1, 2], {"userId": 31, "Class": 0})),
        ("id,embedding\na,AACAPwAAAEAAAEBA\nb,AACAPwAAAEAAAEBA\n", ("a", [1, 2, 3], None)),
        ("id,vector\na,1 2 3\n", ("a", [1, 2, 3], None)),
        ("id\tv\na\t[1,2,3]\n", ("a", [1, 2, 3], None)),
        ("a,b,metadata\n1,2,{'k': True}\n", (0, [1, 2], {"k": True})),
        (
            "price," + ",".join(f"e{i}" for i in range(8)) + "\n2.5" + ",1" * 8,
            (0, [1] * 8, {"price": 2.5}),
        ),
    ],
)
def test_columns_find_their_roles(table, text, first):
    assert (table(text)[0], table.rejects) == (first, [])


@pytest.mark.parametrize(
    ("text", "words", "option", "first"),
    [
        ("1,0.5,0.25\n2,1.5,2.5\n", "column '1' may be an id", {"id_field": "1"}, [0.5, 0.25]),
        ("sku,a,b\n904,0.5,1.5\n17,1.5,2.5\n", "'sku'", {"label_columns": ("sku",)}, [0.5, 1.5]),
        ("5,7,0\n6,0,9\n7,3,3\n", "may be an id", {"vector_columns": ("all",)}, [5, 7, 0]),
        ("5,7,0\n6,0,9\n7,3,3\n", "may be an id", {"vector_columns": ("2:3",)}, [7, 0]),
        ("0,1,2\n5,9,4\n", "--header", {"header": True}, [5, 9, 4]),
        ("0,1,2\n5,9,4\n", "--header", {"header": False}, [0, 1, 2]),
        ("a\tb\n1,250\t2,500\n", "set decimal", {"decimal": ","}, [1.25, 2.5]),
        ("a\tb\n1,250\t2,500\n", "set decimal", {"decimal": "."}, [1250, 2500]),
        ('a,b\n"[1,2]","[3,4]"\n', "set vector_field", {"vector_field": "B"}, [3, 4]),
        ("größe,b\n1,2\n".encode("cp1252"), "set encoding", {"encoding": "cp1252"}, [1, 2]),
        ("a:b\n1:2\n", "delimiter", {"delimiter": ":"}, [1, 2]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(table, text, words, option, first):
    with pytest.raises(InputError, match=words):
        table(text)
    assert table(text, **option)[0][1] == first


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (b"b,1,oops", "column 'y' is 'oops'"),
        (b"b,,2", "column 'x' is empty"),
        (b"b,1_0,2", "'1_0'"),
        (b"b,nan,2", "vector[0] is NaN"),
        (b"b,1", "2 filled cells, expected 3"),
        (b"b,1,2,3", "4 filled cells, expected 3"),
        (b",1,2", "the id is empty"),
        (b"\xe9,1,2", "set encoding"),
    ],
)
def test_a_bad_first_row_is_rejected_alone(table, row, words):
    found = table(b"id,x,y\n" + row + b"\na,1,2\nc,3,4\n")
    assert found == [("a", [1, 2], None), ("c", [3, 4], None)]
    (bad,) = table.rejects
    assert (words in bad.cause, bad.place[-7:]) == (True, "x.csv:2")
    assert row in (bad.value, dict(bad.headers).get("jlstream.original"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,a,b\nx,1.5,2\nTotal,1.5,2\n", ":3: the row 'Total' is taken as a vector"),
        ("id,a,b,c\nx,1.5,2,\n", "column 'c' is taken as a label"),
    ],
)
def test_a_doubtful_reading_is_told(table, caplog, text, words):
    assert table(text)[0] == ("x", [1.5, 2], None)
    assert words in caplog.text


def test_flat_json_objects_are_a_table_of_numbers(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text('{"id":4,"area":0.1,"city":"Bern","age":3}\n{"age":5,"area":2,"id":9}\n')
    ((names, values),) = read_columns(path, FileOptions())
    assert (names, values.tolist()) == (["area", "age"], [[0.1, 3], [2, 5]])
    path.write_text('{"area":0.1,"age":3}\n{"area":2}\n')
    with pytest.raises(InputError, match=r"rows\.jsonl:2: 'age' is not a number"):
        list(read_columns(path, FileOptions()))


def test_a_short_first_row_is_not_taken_for_a_title(table):
    assert len(table("1.5,2.5\n1.5,2.5,3.5\n4.5,5.5,6.5\n")) == 2
    assert [bad.value for bad in table.rejects] == [b"1.5,2.5"]


def test_an_open_quote_loses_nothing(table):
    assert len(table('id,x\na,1\n"b,2\nc,3\n')) == 2
    assert [bad.value for bad in table.rejects] == [b'"b,2']


def test_a_rejected_row_can_be_mended_and_replayed(table):
    table("id;x;y;z;label\na;1,5;2;3;red\nb;1,5;oops;3;blue\n")
    (bad,) = table.rejects
    mended = (bad.key, bad.value.replace(b'"oops"', b"2"), bad.headers)
    assert records(decode(mended)) == [("b", [1.5, 2, 3], {"label": "blue"})]


def test_the_row_counters_of_two_files_do_not_collide(tmp_path):
    positions, found = {}, []
    for name in ("a.csv", "b.csv"):
        pd.DataFrame(X).to_csv(tmp_path / name)
        found += ids(read(tmp_path / name, positions))
    assert found == list(range(60))


def test_a_number_beside_a_short_series_is_told(table, caplog):
    text = "id,x0,x1,price\na,1.5,2,9.5\n"
    assert table(text, label_columns=("price",)) == [("a", [1.5, 2], {"price": 9.5})]
    assert not caplog.text
    assert table(text) == [("a", [1.5, 2, 9.5], None)]
    assert "takes in 'price' beside the numbered columns; label_columns" in caplog.text


def test_the_wheat_seeds(caplog):
    path = data_file("wheat_seeds.csv")
    frame, found = pd.read_csv(path), read_matrix(path, FileOptions())
    assert np.array_equal(found.vectors, frame.iloc[:, :7].to_numpy(np.float32))
    assert [json.loads(text)["variety"] for text in found.payloads] == frame.variety.tolist()
    assert "'variety' is taken as a label" in caplog.text
    names, parts = zip(*read_columns(path, FileOptions()), strict=True)
    assert names[0] == list(frame)
    assert np.allclose(np.concatenate(parts), frame, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    "options", [{"delimiter": "ab"}, {"encoding": "zlib"}, {"encoding": "?"}, {"decimal": ";"}]
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(OptionError, match=f"source.{next(iter(options))} is"):
        FileOptions(**options)


def test_an_index_taken_as_the_id_is_told(table, caplog):
    text = pd.DataFrame(X[:3], columns=list("abcde"), index=[5, 2, 9]).to_csv()
    assert [name for name, _, _ in table(text, id_field="1")] == [5, 2, 9]
    assert [name for name, _, _ in table(text, label_columns=("1",))] == [0, 1, 2]
    assert not caplog.text
    assert [name for name, _, _ in table(text)] == [5, 2, 9]
    assert "the index in column 1 is taken as the id" in caplog.text


@pytest.mark.parametrize(("name", "first"), [("", 5.0), ("", 0.5), ("index", 5.0)])
def test_an_index_of_floats_is_no_dimension(table, caplog, name, first):
    found = table(f"{name},a,b\n{first},1.5,2.5\n2.0,3.5,4.5\n")
    assert found[0] == (0, [1.5, 2.5], {name or "1": first})
    assert "taken as a label" in caplog.text
