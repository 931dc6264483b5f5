"""The queue between a source and the store."""

import threading

import numpy as np

from jlstream.batch import Batch
from jlstream.kafka.status import SourceStatus
from jlstream.sources.chunk import SourceChunk
from jlstream.sources.prefetch import PrefetchQueue
from tests.support.broker import wait_for


def test_the_feed_is_bounded_and_hands_over_all_it_has():
    made = []

    class Endless:
        def chunks(self, stop):
            while True:
                made.append(
                    SourceChunk(Batch([0], np.zeros((1, 1 << 21), np.float32)), SourceStatus())
                )
                yield made[-1]

    feed = PrefetchQueue(Endless())
    wait_for(lambda: len(made) == 3)
    threading.Event().wait(0.1)
    assert len(made) == 3  # 8 MB each.
    assert len(feed.take(1)) == 3
    feed.close()
