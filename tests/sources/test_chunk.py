"""Joining chunks into one commit."""

import numpy as np
import pytest

from jlstream.batch import Action, Batch, Rejected
from jlstream.kafka.status import SourceStatus
from jlstream.sources.chunk import SourceChunk, merge


def rows_of(batch):
    for row, name in enumerate(batch.ids):
        action = batch.actions[row] if batch.actions else Action.UPSERT
        vector = batch.vectors[row].tolist() if action is Action.UPSERT else None
        payload = batch.payloads[row] if batch.payloads else None
        yield name, action, vector, payload, batch.if_absent.get(row), batch.projected


@pytest.mark.parametrize("seed", range(20))
def test_merging_keeps_every_record_in_order(seed):
    random, batches = np.random.default_rng(seed), []
    for number in range(8):
        count, projected = random.integers(4), bool(random.integers(5) == 0)
        actions = [Action(random.integers(3)) for _ in range(count)]
        width = (2 if projected else 3) if Action.UPSERT in actions else 0
        keeping = [row for row, action in enumerate(actions) if action is Action.KEEP_VECTOR]
        batch = Batch(
            ids=[f"{number}.{row}" for row in range(count)],
            vectors=random.random((count, width), np.float32),
            payloads=[b"{}"] * count if random.integers(2) else None,
            actions=actions if any(actions) else None,
            rejected=[Rejected(str(number), "bad")] * random.integers(2),
            if_absent={row: Rejected(f"{number}.{row}", "absent") for row in keeping},
            positions={"at": number},
            projected=projected,
        )
        batches.append(batch)
    merged = [
        chunk.batch for chunk in merge([SourceChunk(batch, SourceStatus()) for batch in batches])
    ]
    for part in (rows_of, lambda batch: batch.rejected):
        assert [x for b in merged for x in part(b)] == [x for b in batches for x in part(b)]
    assert merged[-1].positions == {"at": 7}
