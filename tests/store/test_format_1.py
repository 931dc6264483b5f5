"""Stores of format 1, as the first release wrote them. Never make these files again.

Point n of 300 has the vector `vector(n)` and the payload {"n": n}. Then the odd points below 20
were deleted, point 4 was overwritten, and the points of `UNUSUAL` were added.
"""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from jlstream import Collection, Hit, Projection
from jlstream.store import read_status

FIXTURES = Path(__file__).with_name("format-1")
UNUSUAL = {"größe/1": 1001, "007": 1002, -5: 1003, 2**64 - 1: 1004}
NUMBERS = {n: n for n in range(300) if n >= 20 or n % 2 == 0} | {4: 1000} | UNUSUAL


def vector(number):
    return np.float32([number, *((number * 7919 + at * at * 31) % 97 for at in range(7))])


@pytest.mark.parametrize("name", ["originals", "projections"])
def test_it_opens_whole_and_takes_writes(tmp_path, name):
    store = shutil.copytree(FIXTURES / name, tmp_path / name)
    status = read_status(store)
    assert status["positions"] == {"kafka:embeddings[0]": {"offset": 315, "topic_id": "t"}}
    assert (status["rejected"], status["indexed_fields"]) == (1, ["n"])
    with Collection.open(store) as points:
        assert points.projection == Projection("hadamard", input_dim=8, dim=6, seed=2026)
        assert (len(points), points.metric) == (len(NUMBERS), "l2")
        for id, number in NUMBERS.items():
            assert points.search(vector(number), 1) == [Hit(id, 0.0, {"n": number})]
        assert points.distortion().pairs > 0
        points.upsert(["new"], [vector(2000)])
    with Collection.open(store) as points:
        assert points.search(vector(2000), 1)[0].id == "new"


def test_a_record_is_as_the_manual_says():
    first = (FIXTURES / "originals/vectors/0000000000000000.vec").read_bytes()[:40]
    *words, checksum = struct.unpack("<8IQ", first)
    weighted = sum(word * ((i * 0x9E3779B2 + 1) % 2**32) for i, word in enumerate(words, 1))
    assert first[:32] == vector(0).astype("<f4").tobytes()
    assert checksum == (0x9E3779B97F4A7C15 + weighted) % 2**64
