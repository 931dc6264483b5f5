import numpy as np

from jlstream.index.merging import next_merge
from jlstream.index.parts import Part, Segment


def segment(size, dead=0):
    return Segment((Part.of(np.arange(size)),)).without(np.arange(dead))


def merged(segments, **options):
    return [one.count for one in next_merge(segments, **options)]


def test_under_load_only_eight_of_a_size_merge():
    segments = [segment(100_000), *(segment(2000) for _ in range(7))]
    assert merged(segments, idle=False) == []
    assert merged([*segments, segment(3000)], idle=False) == [2000] * 7 + [3000]


def test_when_idle_small_segments_join_one_that_they_add_a_quarter_to():
    segments = [segment(100_000), segment(9000), segment(3000)]
    assert merged(segments, idle=True) == [3000, 9000]
    assert merged([*segments, segment(15_000)], idle=True) == [3000, 9000, 15_000, 100_000]
    assert merged([*segments, segment(15_000)], idle=True, most=50_000) == [3000, 9000, 15_000]


def test_a_segment_with_many_dead_rows_is_rebuilt_alone():
    assert merged([segment(1000, dead=200)], idle=False) == []
    assert merged([segment(1000, dead=400), segment(50_000)], idle=False) == [600]
    assert merged([segment(1000, dead=1000), segment(10)], idle=False) == [0]
