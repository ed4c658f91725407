"""Threads for the kernel.

Numba's own pools abort in a forked child or when two threads call at once, depending on the platform. The kernel
releases the GIL, so plain threads do the job and have neither fault.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="torchmeb")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # the child has none of the parent's threads


def for_each(items: range, prepare: Callable[[np.ndarray], Callable[[int], Any]], count: int, long: bool) -> list[Any]:
    """The results of a task on each item, which `count` threads take as they come free.

    Each thread makes its task by `prepare(stop)`. A task may return early once `stop[0]` is set. The caller is one of
    the threads, unless one task may take `long`: then it only waits, so that it notices Ctrl-C.
    """
    stop, queue, results = np.zeros(1, dtype=np.bool_), iter(items), {}

    def work() -> None:
        task = prepare(stop)
        for item in queue:
            if not stop[0]:
                results[item] = task(item)

    futures = [_pool().submit(work) for _ in range(count if long else count - 1)]
    try:
        if not long:
            work()
        for future in futures:
            # Once the caller has run out of work, a thread that has not started has nothing to do.
            if long or not future.cancel():
                future.result()
    except BaseException:
        stop[0] = True
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise
    return [results[item] for item in items]
