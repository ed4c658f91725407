"""Run a kernel: choose the number of threads, and give each a workspace."""

import collections
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch

from torchmeb.solvers.numba.geometry.spaces import layout_of
from torchmeb.solvers.numba.runtime import threads
from torchmeb.solvers.numba.runtime.memory import require_workspace, size_of
from torchmeb.solvers.numba.sets import Sets

WORK_PER_THREAD = 2**15
"""In coordinates read by a hard ball. Less than this does not pay for waking a thread."""
WORK_PER_CHUNK = 2**12
LONG_CALL = 10**9
"""Operations after which the caller must be free to notice Ctrl-C."""
KEPT_BYTES = 2**22
"""A workspace below this size is kept for the next call, since making it takes longer than a small solve."""

_KEPT: dict[Callable[..., Any], list[tuple[tuple, Any]]] = collections.defaultdict(list)
"""For each kernel, some idle workspaces with their keys. No result depends on what a call leaves in one."""


class Job(NamedTuple):
    kernel: Callable[..., int]
    arguments: tuple
    """A workspace and the queue follow them."""
    variant: Hashable
    """It fixes their types, as `jit.kernel` asks."""
    sizes: Hashable
    """With the variant, they fix the workspace."""


def run_on_sets(
    kernel: Callable[..., int], sets: Sets, arguments: tuple, workspace: Callable[..., Any], *options: Any, effort: int
) -> int:
    """The sum over the threads of `kernel(sets, *arguments, workspace(space, largest, *options), queue)`.

    `effort` compares the kernel's cost for each coordinate with a hard ball's.
    """
    space, n, rows = sets.space, sets.largest, sets.points.rows
    job = Job(kernel, (sets, *arguments), variant=(layout_of(space), rows.dtype), sizes=(n, options))
    count = len(sets.offsets) - 1
    return run(job, lambda: workspace(space, n, *options), count, rows.size * effort, min(n, space.width))


def run(job: Job, make_workspace: Callable[[], Any], count: int, size: int, rank: int) -> int:
    """For `count` sets that take as long as a hard ball of `size` coordinates, or at worst `rank` times as long."""
    thread_count = max(min(torch.get_num_threads(), count, size // WORK_PER_THREAD), 1)
    idle = _KEPT[job.kernel]
    key = job.variant, job.sizes

    def work(queue: threads.Queue) -> int:
        try:
            kept_key, workspace = idle.pop()
        except IndexError:
            kept_key = None
        is_small = True
        if kept_key != key:
            workspace = make_workspace()
            own_bytes = size_of(workspace)
            require_workspace(thread_count * own_bytes)
            is_small = own_bytes <= KEPT_BYTES
        result = job.kernel(*job.arguments, workspace, queue, variant=job.variant)
        if is_small:
            idle.append((key, workspace))
        return result

    chunk = max(WORK_PER_CHUNK * count // size, 1)
    return sum(threads.run(work, count, chunk, thread_count, size * rank > LONG_CALL))
