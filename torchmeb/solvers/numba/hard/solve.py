"""The kernel: scan for candidates, admit them to the pool, pivot, and measure; until no point is outside.

Every scan after the first starts from the rounded centre, so the last one also measures the radius.
"""

import math

from torchmeb.solvers.numba.basis import Basis, basis_workspace
from torchmeb.solvers.numba.hard.gram import Gram, complete_columns, gram_workspace, guess_support
from torchmeb.solvers.numba.hard.pivots import improve
from torchmeb.solvers.numba.hard.pool import Pool, admit, barycenter, fill_column, pool_workspace
from torchmeb.solvers.numba.jit import kernel, stage
from torchmeb.solvers.numba.scan import BLOCK, Scan, argmax, scan_set, scan_workspace, scanned_radius
from torchmeb.solvers.numba.sets import (
    DECLINED,
    EMPTY,
    NONCONVEX,
    OK,
    STEP_LIMIT,
    Balls,
    Limits,
    Outcome,
    Points,
    are_copies,
    clear,
    focus,
    is_explained,
    is_present,
    store,
)
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LARGEST_SQUARE,
    SMALLEST_SQUARE,
    Center,
    Space,
    arc,
    center_workspace,
    conformal,
    copy,
    encoding_error,
    move_to,
    write_point,
)
from torchmeb.solvers.numba.threads import Queue, advance
from torchmeb.solvers.numba.views import Table, Vector, borrow, record

SAMPLE = 128
"""The first scan starts from the mean of so many points."""
GRAM_WIDTH = 96
"""From so many coordinates on, one matrix product is quicker than the columns of M one at a time."""
FEW_POINTS = 24
"""So few new points are left to the pivots, without a guess."""
NO_DIRECTION = 1e-12
NEAR_HEMISPHERE = 1e-4
"""Squared cosines of the radius. Below the first a barycentre has no direction, and below the second a poor one."""


@record
class Workspace:
    center: Center
    scan: Scan
    pool: Pool
    basis: Basis
    outcome: Outcome
    first_keep: int
    most_keep: int
    """A scan keeps more and more candidates while many points turn out to be outside."""


class Plan:
    """The sizes of the workspace for sets of up to `n` points."""

    def __init__(self, space: Space, n: int) -> None:
        self.width = space.width
        self.uses_gram = space.width >= GRAM_WIDTH
        self.support = min(n, space.width + 1 + (space.curvature > 0))  # on a sphere, it can surround the origin
        self.first_keep = int(16 + 8 * math.sqrt(space.width))
        self.most_keep = 128 + 2 * space.width
        self.capacity = min(n, self.support + 2 * self.most_keep)
        self.pivots = 200 * (self.support + 10)  # far more than any set has been seen to need
        self.bytes = 8 * (self.capacity * (self.width + self.support) + self.support**2)
        if self.uses_gram:
            self.bytes += 8 * self.capacity * (self.width + self.capacity)

    def workspaces(self) -> tuple[Workspace, Gram | None]:
        work = Workspace(
            center_workspace(self.width),
            scan_workspace(self.most_keep),
            pool_workspace(self.width, self.capacity, None if self.uses_gram else self.support + 1),
            basis_workspace(self.support, self.capacity),
            Outcome(),
            self.first_keep,
            self.most_keep,
        )
        return work, gram_workspace(self.width, self.capacity) if self.uses_gram else None


@kernel
def solve_sets(
    space: Space,
    limits: Limits,
    points: Points,
    offsets: Vector,
    balls: Balls,
    work: Workspace,
    gram: Gram | None,
    queue: Queue,
) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    space, limits, offsets, balls, work, queue = borrow((space, limits, offsets, balls, work, queue))
    whole, own, gram = borrow((points, points, gram))
    unfinished = 0
    while advance(queue):
        focus(own, whole, offsets, queue.item)
        work.outcome.status = _solve_set(space, limits, own, balls.centers[queue.item :], work, gram, queue)
        _write_weights(own, work.pool, work.basis)
        unfinished += store(limits, work.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(
    space: Space, limits: Limits, points: Points, rounded: Table, work: Workspace, gram: Gram | None, queue: Queue
) -> int:
    """Gives the status. The centre goes to the first row of `rounded`, and the rest to `work`."""
    scan = work.scan
    pool = work.pool
    outcome = work.outcome
    _start(space, points, work)
    if math.isnan(scan.largest):
        return DECLINED
    if scan.found == 0:
        return EMPTY

    while True:
        measured = pool.count > 0
        admit(space, points, scan, pool, work.basis)
        steps_before = outcome.steps
        _extend_columns(space, pool, work.basis, outcome, gram)
        converged = improve(space, limits, pool, work.basis, outcome, queue)
        if queue.stop[0] or not pool.objective < LARGEST_SQUARE:
            return DECLINED
        if pool.objective == 0 and are_copies(space, points, pool.places[0]):
            copy(points.rows[pool.places[0]], rounded[0], space.lead + space.width)
            return OK
        if space.curvature * pool.objective > 1 - NO_DIRECTION:
            return NONCONVEX
        if measured and converged and outcome.steps == steps_before:  # the candidates were outside by rounding
            break
        _measure(space, points, rounded, work)
        if not outcome.upper < math.inf:
            return DECLINED
        if scan.found == 0 or not converged or outcome.upper - outcome.lower <= limits.tol / 2:
            break
        if 2 * scan.found > scan.keep:
            scan.keep = min(2 * scan.keep, work.most_keep)

    if pool.objective < SMALLEST_SQUARE and converged:
        return DECLINED
    if not converged:
        return STEP_LIMIT
    if space.curvature * pool.objective > 1 - NEAR_HEMISPHERE:
        return NONCONVEX
    return OK if limits.tol > 0 or is_explained(space, limits, work.center, outcome) else DECLINED


@stage(inline=True)
def _start(space: Space, points: Points, work: Workspace) -> None:
    """Empty the workspace, and find the first candidates: all of a small set, or those furthest from a mean."""
    scan = work.scan
    size = points.size
    work.pool.count = work.pool.known = work.basis.size = 0
    clear(work.outcome)
    work.basis.pending = False
    weights = points.weights
    for i in range(size):
        weights[i] = 0
    if space.model != FLAT:
        conformal(space, points.rows, min(size, BLOCK), scan.factors, scan.scales)
    scan.prepared = size <= BLOCK
    scan.keep = work.first_keep
    if 2 * size > 3 * scan.keep or not scan.prepared:
        _sample_mean(space, points, scan.factors, work.center.coordinates)
        scan_set(space, points, work.center, scan, -1.0)
        return
    found = 0
    for i in range(size):
        scan.candidates[found] = i
        found += is_present(points, i)
    scan.found = found
    scan.largest = 0.0


@stage(inline=True)
def _sample_mean(space: Space, points: Points, factors: Vector, mean: Vector) -> None:
    width = space.width
    count = 0
    for k in range(width):
        mean[k] = 0.0
    for i in range(min(points.size, SAMPLE)):
        if is_present(points, i):
            row = points.rows[i][space.lead :]
            factor = factors[i]
            for k in range(width):
                mean[k] += factor * row[k]
            count += 1
    for k in range(width):
        mean[k] /= max(count, 1)


@stage()
def _extend_columns(space: Space, pool: Pool, basis: Basis, outcome: Outcome, gram: Gram | None) -> None:
    """Give the newly admitted points their entries of M. Numba compiles only the route that `gram` selects."""
    if gram is None:
        if basis.size == 0:
            fill_column(pool, space.width, 0, 0, pool.columns[0])
            _start_far_away(pool, basis)
        for k in range(basis.size):
            fill_column(pool, space.width, basis.members[k], pool.known, pool.columns[basis.slots[k]])
    else:
        complete_columns(space, pool, gram)
        if basis.size == 0:
            _start_far_away(pool, basis)
        for k in range(basis.size):
            basis.slots[k] = basis.members[k]
        if pool.count - pool.known > max(basis.size, FEW_POINTS):
            guess_support(pool, basis)
            outcome.steps += 1
    pool.known = pool.count


@stage(inline=True)
def _start_far_away(pool: Pool, basis: Basis) -> None:
    """The point that is furthest from the first is likely to stay in the support."""
    for k in range(basis.most + 1):
        basis.slots[k] = k
    basis.members[0] = argmax(pool.columns[0], pool.count)
    basis.weights[basis.members[0]] = 1.0
    basis.size = 1


@stage(inline=True)
def _measure(space: Space, points: Points, rounded: Table, work: Workspace) -> None:
    """Round the barycentre, and scan from there for points outside the pool's ball. That gives both bounds."""
    pool = work.pool
    center = work.center
    outcome = work.outcome
    write_point(space, center.coordinates, barycenter(space, pool, work.basis, center.coordinates), rounded[0])
    move_to(space, center, rounded)
    squared_chord = 2 * pool.objective / (1 + math.sqrt(1 - space.curvature * pool.objective))
    scan_set(space, points, center, work.scan, squared_chord / center.scale)
    outcome.radius = outcome.upper = scanned_radius(space, center, work.scan)
    sine = math.sqrt(pool.objective) * (1 - space.relative_error - work.basis.size * EPS)
    outcome.lower = space.unit * max(arc(space.curvature, sine) * (1 - 4 * EPS) - encoding_error(space, center), 0.0)


@stage(inline=True)
def _write_weights(points: Points, pool: Pool, basis: Basis) -> None:
    """They replace the marks of the pool."""
    count = basis.size + basis.pending
    total = 0.0
    for k in range(count):
        total += basis.weights[basis.members[k]]
    for i in range(pool.count):
        points.weights[pool.places[i]] = 0
    for k in range(count):
        points.weights[pool.places[basis.members[k]]] = basis.weights[basis.members[k]] / total
