"""Give the kernel its memory and threads: across the sets, or across the points of a large set."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchmeb._numerics.memory import require_memory
from torchmeb.ball import Status
from torchmeb.solvers.numba import adjoint, kernel, scan, threads
from torchmeb.solvers.numba.jit import BLOCK, LORENTZ, Space
from torchmeb.solvers.options import Exact

Outputs = tuple[np.ndarray, ...]
"""The fields of a `Ball`."""

NUMBERS_PER_THREAD = 2**15
"""Less work than this does not pay for waking a thread."""
NUMBERS_PER_CHUNK = 2**12
LARGE_SET = 2**19
"""A set of this many numbers is worth sharing among threads."""
LONG_CALL = 10**9
"""Operations after which the caller must be free to notice Ctrl-C."""


def solve(space: Space, points: np.ndarray, mask: np.ndarray, solver: Exact, verbatim: bool) -> tuple[Outputs, bool]:
    """The balls, and whether any set is empty or unsolved. A mask without columns is all True."""
    sets, n, width = points.shape
    count = torch.get_num_threads()
    if sets >= count or n * width < LARGE_SET or n < 64 * width or solver.max_steps is not None:
        return _across_sets(space, points, mask, solver, verbatim)
    out = _outputs(points, np.zeros)
    for b in range(sets):
        _across_points(space, points[b], mask[b], solver, verbatim, tuple(field[b : b + 1] for field in out))
    return out, True


def _outputs(points: np.ndarray, make: Callable[..., np.ndarray]) -> Outputs:
    sets, n, width = points.shape
    reals = [make(shape, points.dtype) for shape in [(sets, width), sets, sets, (sets, n)]]
    return (*reals, make(sets, np.int64), make(sets, np.int64))


def _scan_workspace(width: int, keep: int) -> tuple[np.ndarray, ...]:
    block = np.empty((5, BLOCK))
    block[:2] = block[3:, 0] = 1  # the factors and scales that a geometry leaves alone
    return block, np.empty(width), np.empty(2 * keep + BLOCK + 1), np.empty(2 * keep + BLOCK + 1, np.int64)


def pull_back(space: Space, solved: tuple[np.ndarray, ...]) -> Outputs | None:
    """The gradients of `adjoint.pull_back_sets`, or None if the batch is for the tensor path."""
    points = solved[0]
    width, support = _sizes(space, points)
    count, chunk = _schedule(points)
    out = np.zeros(points.shape, points.dtype), np.zeros((len(points), 2))

    def work(queue: np.ndarray) -> bool:
        shapes = [(support, width), (support, support), (5, support), (5, width)]
        workspace = (*map(np.empty, shapes), np.empty(points.shape[1] + 1, np.int64))
        return adjoint.pull_back_sets(space, solved, chunk, workspace, out, queue)

    return out if all(threads.run(work, count, points.size * support > LONG_CALL)) else None


def _sizes(space: Space, points: np.ndarray) -> tuple[int, int]:
    """The number of coordinates y, and the largest support. On a sphere, a simplex can surround the origin."""
    width = points.shape[2] - (space.kind == LORENTZ)
    return width, min(points.shape[1], width + 1 + (space.curvature > 0))


def _schedule(points: np.ndarray) -> tuple[int, int]:
    """The number of threads, and of sets that one takes at a time."""
    count = max(min(torch.get_num_threads(), len(points), points.size // NUMBERS_PER_THREAD), 1)
    return count, max(NUMBERS_PER_CHUNK // points[0].size, 1)


def _across_sets(
    space: Space, points: np.ndarray, mask: np.ndarray, solver: Exact, verbatim: bool
) -> tuple[Outputs, bool]:
    n = points.shape[1]
    width, support = _sizes(space, points)
    keep = int(16 + 8 * math.sqrt(width))
    keep, most = n if n <= 1.5 * keep else keep, 128 + 2 * width
    # An odd number of cache lines keeps the rows of the pool out of each other's cache sets.
    capacity = (max(min(n, support + 2 * most), support + 1) + 7) // 8 * 8 | 8
    limits = (float(solver.tol or 0) / space.scale, int(solver.max_steps or 200 * (support + 10)), keep, most, verbatim)
    count, chunk = _schedule(points)
    size = 8 * count * (capacity * (width + support) + support**2)
    require_memory(size, torch.device("cpu"), f"A support of up to {support:,} points")
    out = _outputs(points, np.empty)

    def work(queue: np.ndarray) -> int:
        shapes = [(-(-width // 4) * 4, capacity), (support + 1, capacity), (support + 1, support + 1), (6, capacity)]
        workspace = (*map(np.empty, shapes), np.empty((4, capacity), np.int64), *_scan_workspace(width, most))
        workspace[0][width:] = 0
        return kernel.solve_sets(space, points, mask, chunk, limits, workspace, out, queue)

    return out, any(threads.run(work, count, points.size * support > LONG_CALL))


def _across_points(
    space: Space, points: np.ndarray, mask: np.ndarray, solver: Exact, verbatim: bool, out: Outputs
) -> None:
    """Solve a growing subset, and let the threads scan the whole set for points outside its ball."""
    n, width = points.shape
    keep = 256 + 4 * width
    subset = np.flatnonzero(mask) if len(mask) else None
    stride = (n if subset is None else len(subset)) // (4 * keep) + 1
    subset = np.arange(0, n, stride) if subset is None else subset[::stride]
    centers, radii, gaps, weights, steps, statuses = out
    if len(subset) == 0:
        statuses[0] = Status.EMPTY
        return
    while True:
        exact = Exact(None if solver.tol is None else solver.tol / 2)
        part, _ = _across_sets(space, points[subset][None], np.empty((1, 0), np.bool_), exact, verbatim)
        steps += part[4]
        own_radius, own_gap = float(part[1][0]), float(part[2][0])
        if part[5][0] not in (Status.OK, Status.STEP_LIMIT) or own_radius == 0:
            break
        lower = (own_radius - own_gap) * (1 - 2.0**-52)
        radius, outside = _scan_in_threads(space, points, mask, part[0], lower / space.scale, keep)
        if math.isnan(radius):
            break
        outside = np.setdiff1d(outside, subset, assume_unique=True)
        if radius <= own_radius + own_gap or radius - lower <= (solver.tol or 0) / 2 or len(outside) == 0:
            centers[:], weights[0, subset] = part[0], part[3][0]
            gap = kernel.store_above(gaps, 0, kernel.store_above(radii, 0, radius) - lower)
            statuses[0] = part[5][0] if solver.tol is None else Status.OK if gap <= solver.tol else Status.STEP_LIMIT
            return
        subset = np.concatenate([subset, outside])
    # The rare cases are the plain kernel's to judge.
    for field, value in zip(out, _across_sets(space, points[None], mask[None], solver, verbatim)[0], strict=True):
        field[:] = value


def _scan_in_threads(
    space: Space, points: np.ndarray, mask: np.ndarray, center: np.ndarray, lower: float, keep: int
) -> tuple[float, np.ndarray]:
    """The radius about `center`, and the furthest points beyond `lower`."""
    n, width = points.shape
    root = math.sqrt(abs(space.curvature))
    half = (math.sinh if space.curvature < 0 else math.sin)(root * lower / 2) / root if root else lower / 2
    # The chunks do not depend on the threads, so neither does the result.
    chunk = -(-n // 8)
    starts, results = iter(range(0, n, chunk)), {}

    def work(queue: np.ndarray) -> None:
        block, coordinates, values, places = _scan_workspace(width, keep)
        arguments = (center[0, :0], center, 4 * half**2, keep // 4, coordinates, block, values, places, False)
        for start in starts:
            found, radius, _ = scan.measure(
                space, points[start : start + chunk], mask[start : start + chunk], *arguments
            )
            results[start] = radius, places[:found] + start

    threads.run(work, torch.get_num_threads(), False)
    radii, outside = zip(*[results[start] for start in sorted(results)], strict=True)
    return float(np.max(radii)) * space.scale, np.concatenate(outside)
