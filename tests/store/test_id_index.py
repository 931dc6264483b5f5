"""An id has one hash, whatever its type and whichever ids share its batch."""

import numpy as np

from jlstream import Collection
from jlstream.store.id_index import hash_ids

NUMBERS = [0, 7, -7, 10**18 - 1, 10**18, 2**63 - 1, 2**63, 2**64 - 1, -(2**63)]
LOOKALIKES = ["07", "+7", "7 ", "7.0", "٧", "²", "0" * 30 + "7", "9" * 1000, "a"]


def test_a_number_and_its_digits_hash_alike_in_any_company():
    for number in NUMBERS:
        company = [[], [3], ["3"], [-3], ["a"], LOOKALIKES, NUMBERS]
        hashes = {hash_ids([id, *others])[0] for id in (number, str(number)) for others in company}
        assert len(hashes) == 1
    assert hash_ids([]).dtype == np.int64


def test_ids_that_only_look_alike_are_different_points(tmp_path):
    ids = [*NUMBERS, *LOOKALIKES]
    with Collection.open(tmp_path, input_dim=1, metric="l2") as points:
        for place, id in enumerate(ids):
            points.upsert([id], [[place]])
        points.delete(["7"])
    with Collection.open(tmp_path) as points:
        points.upsert([str(id) for id in ids[2:]], np.arange(2, len(ids))[:, None])
        assert [hit.id for hit in points.search([0], k=99)] == [0, *map(str, ids[2:])]
