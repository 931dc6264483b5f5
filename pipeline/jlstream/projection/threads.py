"""Share work between threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


@cache
def _pool() -> ThreadPoolExecutor:
    """Threads are kept: starting one costs as much as projecting a hundred vectors."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jlstream-projection")


os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits none of the threads.


def share_rows(work: Callable[[slice], bool], count: int, threads: int) -> list[bool]:
    """Return `work` of each of `threads` equal spans of `count` rows. The caller takes one."""
    edges = [count * part // threads for part in range(threads + 1)]
    own, *others = (slice(start, stop) for start, stop in pairwise(edges))
    pending = [_pool().submit(work, span) for span in others]
    return [work(own), *(future.result() for future in pending)]


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores(work: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Return `work` of each part. Each thread takes the next part, and the caller is one."""
    results: dict[int, Result] = {}
    left = list(enumerate(parts))[::-1]

    def take_parts() -> None:
        try:
            while taken := _pop(left):
                results[taken[0]] = work(taken[1])
        finally:
            left.clear()  # After an error or Ctrl-C, the others stop too.

    pending = []
    with suppress(RuntimeError):  # Once the main thread has ended, the caller works alone.
        for _ in range(min(cores(), len(parts)) - 1):
            pending.append(_pool().submit(take_parts))
    take_parts()
    for future in pending:
        if not future.cancel():
            future.result()
    return [results[number] for number in range(len(parts))]


def _pop(items: list[Part]) -> Part | None:
    try:
        return items.pop()
    except IndexError:
        return None
