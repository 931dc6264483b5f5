from itertools import product

import numpy as np
import pytest
from qdrant_client.local.order_by import to_order_value

from jlstream.index.filters.datetimes import microseconds

DAYS = ["2024-02-29", " 1969-12-31", "0001-1-2", "9999-12-30", "2023-02-29", "20240229"]
CLOCKS = ["", "T", "T12", "T12:30", " 1:2", "T23:59:59", " 00:00:00.5", "t01:02:03.123456789"]
CLOCKS += ["T24:00:00", "T00:60:00", "T00:00:00."]
ZONES = ["", "Z", "z", " UTC", "+01", "-0330", "+05:45", " +02:00", "+24:00", "+1", "x"]


def test_spellings_are_read_as_in_qdrant_local_mode():
    texts = ["".join(parts) for parts in product(DAYS, CLOCKS, ZONES)]
    expected = {text: to_order_value(text) for text in texts}
    assert {text: microseconds(text) for text in texts} == expected
    assert sum(time is not None for time in expected.values()) > 100


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("2016-12-31T23:59:60Z", "2017-01-01"),
        ("0000-02-29", "0000-02-29"),
        ("+12024-02-29T01:00:00", "12024-02-29T01"),
        ("-0044-03-15", "-0044-03-15"),
    ],
)
def test_what_the_server_reads_but_python_has_no_datetime_for(text, same):
    assert microseconds(text) == np.datetime64(same, "us").astype(np.int64)


def test_a_year_past_64_bits_of_microseconds_is_no_datetime():
    assert microseconds("+999999-01-01") is None
