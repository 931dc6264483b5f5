"""Quotes that are letters, and rows with two separators: no line or field joins another."""

from itertools import product

import pytest

from tests.support.formats import advice, points, read, records, refusal, rejects

WORDS = ["the", '"', ",", '"quoted', "id", 'inch"', "#", '""', "a,b", "[", "'-", "größe", "of"]
VECTORS = [[row + 0.5, -0.25, 2.0] for row in range(len(WORDS))]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.txt"


@pytest.mark.parametrize(("mark", "first"), [*product(" \t", (0, 1, 3)), (" ", 4)])
def test_a_quote_in_a_list_of_words_is_a_letter(path, mark, first):
    rows = list(zip(WORDS, VECTORS, strict=True))[first:]
    path.write_text("".join(mark.join([word, *map(str, v)]) + "\n" for word, v in rows))
    assert points(path) == [(word, vector, None) for word, vector in rows]


def test_a_quote_past_the_sample_is_a_letter_too(path):
    words = [f"w{row}" for row in range(300)] + ['"', "a", 'b"', ". . ."]
    path.write_text("".join(f"{word} 0.5 1.5\n" for word in words))
    assert [name for name, _, _ in points(path)] == words


@pytest.mark.parametrize("row", ["{}\t{}\t[{}, 1]\n", "{0}\t[{2}, 1]\t{1}\n"])
def test_tabs_without_quoting_keep_every_row_and_every_quote(path, row):
    texts = ['"Open', "plain", '5"', '"Jaws" is a film', '"']
    rows = (row.format(at, text, at + 0.5) for at, text in enumerate(texts))
    path.write_text(row.format("id", "text", "").replace("[, 1]", "vector") + "".join(rows))
    assert points(path) == [(at, [at + 0.5, 1], {"text": text}) for at, text in enumerate(texts)]


def test_two_stray_quotes_do_not_merge_the_rows_between_them(path):
    path.write_text('id,note,x,y\na,"open,1.5,2\nb,plain,2.5,3\nc,5",3.5,4\n')
    batches = read(path)
    assert [name for name, _, _ in records(*batches)] == ["b", "c"]
    assert [bad.value for bad in rejects(*batches)] == [b'a,"open,1.5,2']


@pytest.mark.parametrize(
    "row",
    [
        "{}\t{},0.25,3.5",
        "{}\t{}, 0.25, 3.5",
        "{}\t{} 0.25 3.5",
        "{}\t{};0.25;3.5",
        "{};{},0.25,3.5",
        "{}|{},0.25,3.5",
        "{},{} 0.25 3.5",
        "{},{};0.25;3.5",
        "{},{}\t0.25\t3.5",
        "{},[{}, 0.25, 3.5]",
        "{} [{}, 0.25, 3.5]",
        '{} "{},0.25,3.5"',
        "{} {},0.25,3.5",
        "{}: {} 0.25 3.5",
    ],
)
@pytest.mark.parametrize("count", [1, 5])
def test_an_id_is_parted_from_values_that_have_another_separator(path, row, count):
    right = [(f"doc-{at}", [at + 0.5, 0.25, 3.5], None) for at in range(count)]
    path.write_text("".join(row.format(name, v[0]) + "\n" for name, v, _ in right))
    if row.startswith(("{} {}", "{} [", "{},{}\t")):  # The id could be "doc-1 1.5".
        assert points(path, **advice(refusal(path))[0]) == right
    else:
        assert [(name.rstrip(":"), *rest) for name, *rest in points(path)] == right


def test_a_last_column_may_spill_its_values_over_many_cells(path):
    path.write_text("id,year,embedding\na,2019,0.5,1.5,2.5\nb,2001,3.5,4.5,5.5\n")
    assert points(path)[1] == ("b", [3.5, 4.5, 5.5], {"year": 2001})


def test_a_header_of_too_few_names_is_not_taken_for_a_title(path):
    path.write_text("id,embedding,year\na,0.5,1.5,2.5,2019\nb,3.5,4.5,5.5,2001\n")
    assert "put the vector in double quotes" in refusal(path)


def test_a_delimiter_that_is_not_looked_for_is_named(path):
    path.write_text("a~0.5~1\nb~2~3.5\n")
    assert points(path, **advice(refusal(path))[0])[1] == ("b", [2, 3.5], None)


def test_no_advice_leads_to_half_a_vector(path):
    path.write_text("a [0.5, 1.5, 2.5]\nb [3.5, 4.5, 5.5]\n")
    (options,) = advice(refusal(path))
    assert points(path, **options) == [("a", [0.5, 1.5, 2.5], None), ("b", [3.5, 4.5, 5.5], None)]
    path.write_text("1 1:0.5 3:1.5\n0 2:3.5 3:4.5\n")
    assert "LIBSVM" in refusal(path)
    path.write_text("('a', [0.5, 1.5, 2.5, 3.5])\n('b', [3.5, 4.5, 5.5, 6.5])\n")
    assert "put it in double quotes" in refusal(path)
