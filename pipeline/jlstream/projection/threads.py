"""Share the rows of a batch between threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise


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
