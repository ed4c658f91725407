"""Threads for the kernel.

Numba's own pools abort in a forked child or when two threads call at once, depending on the platform. The kernel
releases the GIL, so plain threads do the job and have neither fault.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torchmeb.solvers.numba.jit import STOP, Array, jit


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="torchmeb")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # the child has none of the parent's threads


def run(work: Callable[[np.ndarray], Any], count: int, long: bool) -> list[Any]:
    """The results of `work(queue)` on up to `count` threads, which take their items from it with `claim`.

    The caller is one of the threads, unless the work may take `long`: then it only waits, and so notices Ctrl-C.
    """
    queue = np.zeros(2, dtype=np.int64)
    futures = []
    try:
        for _ in range(count if long else count - 1):
            futures.append(_pool().submit(work, queue))
        results = [] if long else [work(queue)]
        # Once the caller has run out of items, a thread that has not started has nothing to do.
        return results + [future.result() for future in futures if long or not future.cancel()]
    except BaseException:
        queue[STOP] = 1
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise


@numba.extending.intrinsic
def _fetch_add(typing_context: Any, array: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", first, arguments[1], "monotonic")

    return numba.int64(array, numba.int64), generate


@jit()
def claim(queue: Array, chunk: int, total: int) -> tuple[int, int]:
    """The next range of items, which is empty at the end. Taking it without the GIL spares the threads a wait."""
    first: int = _fetch_add(queue, chunk)  # type: ignore[call-arg]
    return first, first if queue[STOP] else min(first + chunk, total)
