"""Which segments to merge next."""

import math
from collections.abc import Sequence
from itertools import accumulate

from jlstream.index.parts import Segment

MAX_ROWS = 4_000_000
"""The most rows in a segment, which bounds the time and memory of a merge."""

_FAN_IN = 8
_SMALLEST_TIER = 1024
_DEAD_SHARE = 0.3
_WORTH_JOINING = 0.25


def next_merge(segments: Sequence[Segment], *, idle: bool, most: int = MAX_ROWS) -> list[Segment]:
    """Return segments to rebuild as one of at most `most` rows, or none.

    Under load, segments merge eight or more of a size, so a row is rebuilt a few times in all.
    When `idle`, the small ones also join any segment that they add a quarter to.
    """
    ordered = sorted((one for one in segments if one.count <= most), key=lambda one: one.count)
    if empty := [one for one in ordered if not one.count]:
        return empty
    if idle:
        ordered = _fitting(ordered, most)
        smaller = [0, *accumulate(one.count for one in ordered)]
        for last in reversed(range(1, len(ordered))):
            if smaller[last] >= _WORTH_JOINING * ordered[last].count:
                return ordered[: last + 1]
    for tier in sorted({_tier(one) for one in ordered}):
        peers = [one for one in ordered if _tier(one) == tier]
        if len(peers) >= _FAN_IN and len(fitting := _fitting(peers, most)) > 1:
            return fitting
    return [one for one in ordered if one.count < (1 - _DEAD_SHARE) * one.size][:1]


def _tier(segment: Segment) -> int:
    return int(math.log(max(1, segment.count / _SMALLEST_TIER), _FAN_IN))


def _fitting(ordered: list[Segment], most: int) -> list[Segment]:
    return ordered[: sum(total <= most for total in accumulate(one.count for one in ordered))]
