"""Threads for the kernel.

Numba's own pools abort in a forked child or when two threads call at once, depending on the platform. The kernel
releases the GIL, so plain threads do the job and have neither fault.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable

import numpy as np


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="torchmeb")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # the child has none of the parent's threads


def run(work: Callable[[np.ndarray], None], count: int, *, long: bool) -> None:
    """Call `work(stop)` on `count` threads. They should return once `stop[0]` is set.

    The caller is one of them, unless a single kernel call may be `long`: then it only waits, to notice Ctrl-C.
    """
    stop = np.zeros(1, dtype=np.bool_)
    futures = [_pool().submit(work, stop) for _ in range(count if long else count - 1)]
    try:
        if not long:
            work(stop)
        for future in futures:
            # Once the caller has run out of work, a thread that has not started has nothing to do.
            if long or not future.cancel():
                future.result()
    except BaseException:
        stop[0] = True
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise
