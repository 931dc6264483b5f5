"""Holding back rejected records until it is known how long their run is."""

import numpy as np
import pytest

from jlstream.batch import Batch, Rejected
from jlstream.kafka.status import SourceStatus
from jlstream.sources.chunk import SourceChunk, empty_batch
from jlstream.sources.dead_letters.limit import RejectLimit, RejectLimitError


def test_rejects_are_held_until_a_good_record_or_a_pause():
    now = [0.0]
    run = RejectLimit(3, clock=lambda: now[0])
    bad = SourceChunk(empty_batch(rejected=[Rejected("here", "bad")]), SourceStatus())
    good, idle = (
        SourceChunk(Batch([0], np.ones((1, 1))), SourceStatus()),
        SourceChunk(empty_batch(), SourceStatus()),
    )
    assert [len(run.admit(chunk)) for chunk in (bad, idle, bad, good, bad)] == [0, 0, 0, 3, 0]
    now[0] = 2
    assert [len(run.admit(chunk)) for chunk in (idle, bad)] == [2, 0]
    with pytest.raises(RejectLimitError, match="3 rejected records in a row: bad"):
        run.admit(bad)
