"""Fewer sets than threads: solve a growing subset of each, and let the threads scan for points outside its ball."""

import math

import numpy as np
import torch

from torchmeb.solvers.numba.hard_ball import solve as hard_ball
from torchmeb.solvers.numba.launch import run_on_sets
from torchmeb.solvers.numba.runtime import threads
from torchmeb.solvers.numba.runtime.jit import kernel
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record, with_fields
from torchmeb.solvers.numba.scan import Scan, scan_set, scan_workspace, scanned_radius
from torchmeb.solvers.numba.sets import OK, Balls, Limits, Outcome, Points, Sets, focus, new_balls, store
from torchmeb.solvers.numba.space import EPS, Center, move_to
from torchmeb.solvers.numba.vectors import copy

LARGE_SET = 2**19
"""A set of this many numbers is worth sharing among threads."""
PIECES = 8
"""Their number does not depend on the threads, so neither does the result."""


@record
class Findings:
    """For each piece of the set."""

    radii: Vector
    counts: Indices
    places: Table
    """Of the furthest points outside, from the start of the piece."""


def solve(sets: Sets, limits: Limits, balls: Balls) -> int:
    """Hard balls. Counts the sets that are empty or declined."""
    n, width, count = sets.largest, sets.space.width, len(balls.radii)
    is_large = n * width >= LARGE_SET and n >= 64 * width
    if not (is_large and count < torch.get_num_threads() and limits.declines_at_limit):
        return _solve_plainly(sets, limits, balls)
    unfinished = 0
    for item in range(count):
        own = with_fields(sets, offsets=sets.offsets[item : item + 2])
        ball = Balls(*[field[item : item + 1] for field in balls])  # type: ignore[attr-defined]
        if not _solve_by_subsets(own, limits, ball):  # the rare cases are the plain kernel's to judge
            unfinished += _solve_plainly(own, limits, ball)
    return unfinished


def _solve_plainly(sets: Sets, limits: Limits, balls: Balls) -> int:
    return run_on_sets(hard_ball.solve_sets, sets, (limits, balls), hard_ball.workspace, effort=1)


def _solve_by_subsets(sets: Sets, limits: Limits, balls: Balls) -> bool:
    points = sets.points
    start, stop = sets.offsets
    keep = 64 + sets.space.width
    points.weights[start:stop] = 0
    subset = _sample(points, start, stop, 2 * PIECES * keep)
    steps = 0
    while len(subset):
        inner, weights = _solve_subset(sets, subset, with_fields(limits, tol=limits.tol / 2))
        steps += int(inner.steps[0])
        radius, gap = float(inner.radii[0]), float(inner.gaps[0])
        if inner.statuses[0] != OK or radius == 0:
            return False
        lower = (radius - gap) * (1 - EPS)
        upper, outside = _scan_in_threads(sets, inner.centers, lower, keep)
        if math.isnan(upper):
            return False
        outside = np.setdiff1d(outside, subset, assume_unique=True)
        if upper <= radius + gap or upper - lower <= limits.tol / 2 or len(outside) == 0:
            balls.centers[:] = inner.centers
            points.weights[subset] = weights
            _store(limits, Outcome(OK, steps, upper, upper, lower), balls)
            return True
        subset = np.concatenate([subset, outside])
    return False


def _solve_subset(sets: Sets, subset: np.ndarray, limits: Limits) -> tuple[Balls, np.ndarray]:
    rows = sets.points.rows[subset]
    weights = np.empty(len(subset), rows.dtype)
    points = with_fields(sets.points, rows=rows, weights=weights, has_mask=False)
    balls = new_balls(1, rows)
    _solve_plainly(Sets(sets.space, points, points, np.array([0, len(subset)]), len(subset)), limits, balls)
    return balls, weights


def _sample(points: Points, start: int, stop: int, most: int) -> np.ndarray:
    if not points.has_mask:
        return np.arange(start, stop, (stop - start) // most + 1)
    present = start + np.flatnonzero(points.mask[start:stop])
    return present[:: len(present) // most + 1]


def _scan_in_threads(sets: Sets, center: np.ndarray, lower: float, keep: int) -> tuple[float, np.ndarray]:
    """The radius about `center`, and the furthest points beyond `lower`."""
    space = sets.space
    root = math.sqrt(abs(space.curvature))
    half = lower / (2 * space.unit)
    chord = 2 * ((math.sinh if space.curvature < 0 else math.sin)(root * half) / root if root else half)
    start, stop = sets.offsets
    pieces = start + (stop - start) * np.arange(PIECES + 1) // PIECES
    found = Findings(np.empty(PIECES), np.empty(PIECES, np.int64), np.empty((PIECES, keep), np.int64))

    def work(queue: Queue) -> None:
        workspace = allocate(Center, space.width), scan_workspace(keep)
        _scan_pieces(with_fields(sets, offsets=pieces), center, chord**2, found, *workspace, queue)

    threads.run(work, PIECES, 1, torch.get_num_threads(), False)
    outside = [pieces[i] + found.places[i, : found.counts[i]] for i in range(PIECES)]
    return float(found.radii.max()), np.concatenate(outside)


@kernel
def _scan_pieces(
    pieces: Sets, rounded: Table, squared_chord: float, found: Findings, center: Center, scan: Scan, queue: Queue
) -> None:
    space = pieces.space
    move_to(space, center, rounded)
    while advance(queue):
        scan.prepared = False
        scan_set(space, focus(pieces, queue.item), center, scan, squared_chord / center.scale)
        found.radii[queue.item] = scanned_radius(space, center, scan)
        found.counts[queue.item] = count = min(scan.found, scan.keep)
        copy(scan.candidates, found.places[queue.item], count)


@kernel
def _store(limits: Limits, outcome: Outcome, balls: Balls) -> None:
    store(limits, outcome, balls, 0)
