"""The kernel: scan for candidates, admit them to the working set, pivot, and measure; until no point is outside.

Every scan after the first starts from the rounded centre, so the last one also measures the radius.
"""

import math

from torchmeb.solvers.numba.hard_ball import single_pivots
from torchmeb.solvers.numba.hard_ball.barycenter import (
    Support,
    find_barycenter,
    include,
    support_workspace,
    write_barycenter,
)
from torchmeb.solvers.numba.hard_ball.matrix import Matrix, extend_matrix, guess_support, matrix_workspace
from torchmeb.solvers.numba.hard_ball.single_pivots import is_tedious, may_hand_over
from torchmeb.solvers.numba.hard_ball.working_set import WorkingSet, admit, extend_columns, working_set_workspace
from torchmeb.solvers.numba.quadratic_program.basis import Basis, basis_workspace
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.scan import BLOCK, Scan, scan_set, scan_workspace, scanned_radius
from torchmeb.solvers.numba.sets import (
    DECLINED,
    EMPTY,
    LARGE_SUPPORT,
    NONCONVEX,
    OK,
    STEP_LIMIT,
    Balls,
    Limits,
    Outcome,
    Points,
    Sets,
    are_copies,
    clear,
    count_present,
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
    conformal,
    encoding_error,
    move_to,
)
from torchmeb.solvers.numba.vectors import copy

SAMPLE = 128
"""The first scan starts from the mean of so many points."""
MATRIX_WIDTH = 96
"""From so many coordinates on, one matrix product is quicker than the columns of M one at a time."""
CROWDED = 1.2
"""The furthest squares of Gaussian points spread over about 3/√d of the largest. Below this many, as for normalised
points, most of them will be in the support, and the product takes as many points as it can at once."""
NO_DIRECTION = 1e-12
NEAR_HEMISPHERE = 1e-4
"""Squared cosines of the radius. Below the first a barycentre has no direction, and below the second a poor one."""


@record
class HardWorkspace:
    center: Center
    scan: Scan
    working: WorkingSet
    basis: Basis
    matrix: Matrix | None
    support: Support
    outcome: Outcome
    first_keep: int
    most_keep: int
    """A scan keeps more and more candidates while many points turn out to be outside."""
    is_among_many: bool = False
    """Whether a wide set has over two points for each coordinate, and so may surround its centre."""


def workspace(space: Space, n: int) -> HardWorkspace:
    """For sets of up to `n` points."""
    width = space.width
    most = min(n, width + 1 + (space.curvature > 0))  # on a sphere, it can surround the origin
    # Tuned on Gaussian sets, whose support grows as √d. The most allows for a support of d + 1.
    first_keep = int(16 + 8 * math.sqrt(width))
    most_keep = 128 + 2 * width
    capacity = min(n, most + 2 * most_keep)
    working = working_set_workspace(width, capacity, None if width >= MATRIX_WIDTH else most + 1)
    return HardWorkspace(
        center=allocate(Center, width),
        scan=scan_workspace(most_keep),
        working=working,
        basis=basis_workspace(most, capacity),
        matrix=matrix_workspace(width, working) if working.has_matrix else None,
        support=support_workspace(width, most),
        outcome=Outcome(),
        first_keep=first_keep,
        most_keep=most_keep,
    )


@kernel
def solve_sets(sets: Sets, limits: Limits, balls: Balls, work: HardWorkspace, queue: Queue) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    unfinished = 0
    while advance(queue):
        points = focus(sets, queue.item)
        work.outcome.status = _solve_set(sets.space, limits, points, balls.centers[queue.item :], work, queue)
        _write_weights(points, work.working, work.support)
        unfinished += store(limits, work.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(space: Space, limits: Limits, points: Points, rounded: Table, work: HardWorkspace, queue: Queue) -> int:
    """Gives the status. The centre goes to the first row of `rounded`, and the rest to `work`."""
    scan = work.scan
    working = work.working
    outcome = work.outcome
    _start(space, points, work)
    if math.isnan(scan.largest):
        return DECLINED
    if scan.found == 0:
        return EMPTY

    while True:
        measured = working.count > 0
        admit(space, points, scan, working, work.basis)
        steps_before = outcome.steps
        _extend(space, points, work, work.matrix, queue)
        converged = single_pivots.solve(space, limits, working, work.basis, outcome, queue)
        if not converged and is_tedious(space, working, work.basis, outcome, limits):
            return LARGE_SUPPORT
        if queue.stop[0] or not working.objective < LARGEST_SQUARE:
            return DECLINED
        _find_support(space, points, work)
        if working.objective == 0 and are_copies(space, points, working.places[0]):
            copy(points.rows[working.places[0]], rounded[0], space.lead + space.width)
            return OK
        if space.curvature * working.objective > 1 - NO_DIRECTION:
            return NONCONVEX
        if measured and converged and outcome.steps == steps_before:  # the candidates were outside by rounding
            break
        _measure(space, points, rounded, work)
        if not outcome.upper < math.inf:
            return DECLINED
        if scan.found == 0 or not converged or outcome.upper - outcome.lower <= limits.tol / 2:
            break
        if _are_all_tied(space, work) and may_hand_over(space, working, limits):
            return LARGE_SUPPORT
        if 2 * scan.found > scan.keep:
            scan.keep = min(2 * scan.keep, work.most_keep)
    if converged:
        return _verdict(space, limits, work)
    return DECLINED if limits.declines_at_limit else STEP_LIMIT


@stage(inline=True)
def _are_all_tied(space: Space, work: HardWorkspace) -> bool:
    """As among normalised points: most of the candidates hold the ball, and yet most of the others are outside it."""
    is_convex = space.curvature <= 0 or work.outcome.upper < math.pi / 2 * space.curvature_radius
    most_hold_it = 3 * work.basis.size > 2 * work.working.count
    return work.is_among_many and most_hold_it and work.scan.share_outside > 2 / 3 and is_convex


@stage(inline=True)
def _verdict(space: Space, limits: Limits, work: HardWorkspace) -> int:
    if work.working.objective < SMALLEST_SQUARE:
        return DECLINED
    if space.curvature * work.working.objective > 1 - NEAR_HEMISPHERE:
        return NONCONVEX
    explained = is_explained(limits, work.outcome, space.unit * work.center.rounding_error, space.curvature_radius)
    return OK if limits.tol > 0 or explained else DECLINED


@stage(inline=True)
def _start(space: Space, points: Points, work: HardWorkspace) -> None:
    """Empty the workspace, and find the first candidates: all of a small set, or those furthest from a mean."""
    scan = work.scan
    size = points.size
    work.working.count = work.working.known = work.basis.size = work.support.size = 0
    clear(work.outcome)
    work.basis.pending = False
    work.is_among_many = work.working.has_matrix and count_present(points) > 2 * space.width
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
        spread = (scan.largest - scan.threshold) * math.sqrt(space.width)
        if work.working.has_matrix and not work.is_among_many and spread < CROWDED * scan.largest:
            scan.keep = work.most_keep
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


@stage(inline=True)
def _extend(space: Space, points: Points, work: HardWorkspace, matrix: Matrix | None, queue: Queue) -> None:
    """Give the newly admitted points their entries of M. Numba compiles only the route that `matrix` selects."""
    if matrix is None:
        extend_columns(space, points, work.working, work.basis)
    else:
        new = work.working.count - work.working.known
        extend_matrix(space, points, work.working, work.basis, matrix)
        work.outcome.steps += guess_support(space, work.working, work.basis, matrix, new, queue)
    work.working.known = work.working.count


@stage(inline=True)
def _find_support(space: Space, points: Points, work: HardWorkspace) -> None:
    working = work.working
    basis = work.basis
    work.support.size = 0
    for k in range(basis.size + basis.pending):
        i = basis.members[k]
        include(work.support, working.places[i], basis.weights[i], working.factors[i], working.scales[i])
    find_barycenter(space, points, work.support)


@stage(inline=True)
def _measure(space: Space, points: Points, rounded: Table, work: HardWorkspace) -> None:
    """Round the barycentre, and scan from there for points outside its ball. That gives both bounds."""
    objective = work.support.objective
    center = work.center
    outcome = work.outcome
    write_barycenter(space, work.support, rounded[0])
    move_to(space, center, rounded)
    # sin²(√κ r)/κ = q, so the radius has the squared chord 2(1 − cos √κ r)/κ = 2q/(1 + N).
    squared_chord = 2 * objective / (1 + math.sqrt(1 - space.curvature * objective))
    scan_set(space, points, center, work.scan, squared_chord / center.scale)
    outcome.radius = outcome.upper = scanned_radius(space, center, work.scan)
    sine = math.sqrt(objective) * (1 - space.relative_error - 2 * work.support.size * EPS)
    outcome.lower = space.unit * max(arc(space.curvature, sine) * (1 - 4 * EPS) - encoding_error(space, center), 0.0)


@stage(inline=True)
def _write_weights(points: Points, working: WorkingSet, support: Support) -> None:
    """They replace the marks of the working set."""
    weights = points.weights
    places = working.places
    for i in range(working.count):
        weights[places[i]] = 0
    for k in range(support.size):
        weights[support.places[k]] = support.weights[k]
