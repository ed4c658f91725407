"""Threads for the kernels.

Numba's own pools abort in a forked child or when two threads call at once, depending on the platform. The kernels
release the GIL, so torch's threads or plain ones do the job, and have neither fault.
"""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from torchmeb.solvers.numba.runtime import openmp
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Indices, fetch_add, record

Result = TypeVar("Result")


@record
class Queue:
    """Hands out the items from 0 to `total`. Each thread has its own copy, and they share the two arrays.

    A kernel works through it with `while advance(queue)`, on `queue.item`.
    """

    next_item: Indices
    """The first item that no thread has taken."""
    stop: Indices
    """Not zero once the caller has been interrupted."""
    total: int
    chunk: int
    """How many items a thread takes at a time."""
    item: int = 0
    chunk_end: int = 0
    """This thread holds the items from `item` up to here."""


@stage()
def advance(queue: Queue) -> bool:
    """Move `queue.item` to this thread's next item, if there is one."""
    queue.item += 1
    if queue.item >= queue.chunk_end:
        queue.item = fetch_add(queue.next_item, queue.chunk)
        queue.chunk_end = min(queue.item + queue.chunk, queue.total)
    return queue.item < queue.chunk_end and queue.stop[0] == 0


def run(work: Callable[[Queue], Result], total: int, chunk: int, threads: int, long: bool) -> list[Result]:
    """Call `work` on up to so many `threads`, which share one queue of `total` items. Gives each call's result.

    The caller is one of them, unless the work may take `long`: then it only waits, and so notices Ctrl-C.
    """
    queue = Queue(np.zeros(1, np.int64), np.zeros(1, np.int64), total, chunk)
    if threads == 1 and not long:
        return [work(queue)]
    if not long and openmp.is_at_hand(threads):
        return openmp.run(lambda: work(queue), threads)
    futures = []
    try:
        # Once the main thread has ended, an executor takes no more work. Other threads then do their own.
        with contextlib.suppress(RuntimeError):
            for _ in range(threads if long else threads - 1):
                futures.append(_executor().submit(work, queue))
        if long and futures:
            return [future.result() for future in futures]
        own = work(queue)
        # The items have run out, so a thread that has not started has nothing to do.
        return [own, *[future.result() for future in futures if not future.cancel()]]
    except BaseException:  # the threads write into the caller's arrays, so they must end before the call does
        queue.stop[0] = 1
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise


@functools.cache
def _executor() -> "concurrent.futures.ThreadPoolExecutor":
    return concurrent.futures.ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="torchmeb")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)  # the child has none of the parent's threads
