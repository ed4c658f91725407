"""The kernel: evaluate the set, take its furthest points as the working set, and descend by Newton's method.

That repeats until no other point matters. The last evaluation, from the rounded centre, is the upper bound. It takes
soft balls, balls of balls, every ball where the curvature is not constant, and hard balls with a large support.
"""

import math

from torchmeb.solvers.numba.certificate import lower_bound, reweigh, upper_bound
from torchmeb.solvers.numba.evaluation import read_caps, read_set
from torchmeb.solvers.numba.geometry.interface import Geometry
from torchmeb.solvers.numba.newton.start import sample_stride, spread_weights, start, start_again
from torchmeb.solvers.numba.newton.step import CONVERGED, FAILED, Search, descend, search_workspace
from torchmeb.solvers.numba.newton.working_set import admit, count_missed
from torchmeb.solvers.numba.quadratic_program.program import settle
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Table, record
from torchmeb.solvers.numba.sets import (
    DECLINED,
    EMPTY,
    LARGE_SUPPORT,
    NONCONVEX,
    OK,
    STEP_LIMIT,
    Balls,
    Limits,
    Points,
    Sets,
    clear,
    focus,
    is_explained,
    store,
)
from torchmeb.solvers.numba.vectors import dot

ROUGHLY = 0.02
"""A working set that may still lack points is solved only until its mean log is this share of the distances."""
LARGE_WORKING_SET = 64
"""From here on each round is dear, so the next takes more of the points that this one missed."""
AMPLE_NUMBERS = 2**24
"""The working set may always grow to so many coordinates. Memory that it does not reach costs nothing."""
MOST_ROUNDS = 100


@record
class NewtonWorkspace:
    search: Search
    nu: float
    """Zero is none."""
    reports_objective: bool
    takes_over: bool
    """Whether to solve only the sets that the kernel for hard balls left."""


def workspace(
    space: Geometry, n: int, nu: float, has_caps: bool, reports_objective: bool, takes_over: bool
) -> NewtonWorkspace:
    """For sets of up to `n` points."""
    support = min(n, space.width + 1)
    ample = AMPLE_NUMBERS // space.width
    spare = int(6 + 3 * math.sqrt(min(space.width, 1024)))  # a Gaussian set's support grows as √d
    needed = int(2 * nu * n) + 2 * support + 8 * spare
    if takes_over:  # its support is known to be large
        spare = max(ample, 4 * support)
        needed = 2 * spare
    capacity = min(n, max(needed, ample)) if space.max_curvature <= 0 and not has_caps else n
    return NewtonWorkspace(search_workspace(space, n, capacity, spare), nu, reports_objective, takes_over)


@kernel
def solve_sets(sets: Sets, limits: Limits, balls: Balls, work: NewtonWorkspace, queue: Queue) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    unfinished = 0
    while advance(queue):
        if work.takes_over and balls.statuses[queue.item] != LARGE_SUPPORT:
            continue
        points = focus(sets, queue.item)
        work.search.outcome.status = _solve_set(sets.space, limits, points, balls.centers[queue.item :], work, queue)
        _write_weights(points, work.search)
        unfinished += store(limits, work.search.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(
    space: Geometry, limits: Limits, points: Points, rounded: Table, work: NewtonWorkspace, queue: Queue
) -> int:
    """Gives the status. The centre goes to the first row of `rounded`, and the rest to `work`."""
    search = work.search
    evaluation, chart, outcome = search.evaluation, search.chart, search.outcome
    clear(outcome)
    chart.count = 0
    search.is_soft = work.nu > 0 or points.has_caps
    if not read_set(space, points, chart, evaluation):
        return DECLINED
    if evaluation.present == 0:
        return EMPTY
    if search.is_soft and not read_caps(points, evaluation, work.nu):
        return DECLINED
    if not start(space, limits, points, rounded, search, queue):
        return DECLINED
    if work.takes_over:
        spread_weights(search)

    is_complete = chart.count == evaluation.present
    for round_number in range(1, MOST_ROUNDS):
        steps_before = outcome.steps
        has_all = chart.count == evaluation.present
        state = descend(space, limits, points, search, 0.0 if is_complete else ROUGHLY, queue)
        if state == FAILED:
            return DECLINED
        outcome.upper = upper_bound(space, points, chart, rounded, evaluation, search.is_soft)
        if math.isnan(outcome.upper):
            return DECLINED
        outcome.radius = outcome.upper if work.reports_objective else evaluation.radius
        missed = 0 if chart.count == evaluation.present else count_missed(points, search)
        # Points that took no step to enclose, or that were in the working set, are outside only by rounding.
        stalled = round_number > 2 and (outcome.steps == steps_before or has_all)
        if (state == CONVERGED and (missed == 0 or stalled)) or outcome.steps >= limits.steps:
            return _verdict(space, limits, work, state)
        is_astray = search.is_soft and missed > chart.count >= LARGE_WORKING_SET
        # Without a sample, a new start takes most of the set. A second round usually spares text embeddings that.
        if is_astray and round_number == (1 if sample_stride(space, points, evaluation) else 2):
            if not start_again(space, limits, points, rounded, search, missed, queue):
                return DECLINED
        elif missed:
            _grow(space, points, search, missed, round_number)
        is_complete = missed == 0 or chart.count == evaluation.present
    return DECLINED


@stage(inline=True)
def _grow(space: Geometry, points: Points, search: Search, missed: int, round_number: int) -> None:
    """Choose the next working set."""
    chart = search.chart
    # Points without weight leave the working set, and may come back. Doubling it puts an end to that.
    wanted = search.spare << min(max(round_number // 2, round_number - 3), 30)
    if chart.count >= LARGE_WORKING_SET:
        wanted += min(2 * missed, chart.count << min(round_number - 1, 3))
    if search.program.basis.size > space.width:  # a full basis is like a linear program's, and far from settled
        wanted += 8 * space.width
    admit(space, points, search, wanted)


@stage(inline=True)
def _verdict(space: Geometry, limits: Limits, work: NewtonWorkspace, state: int) -> int:
    chart = work.search.chart
    outcome = work.search.outcome
    weights = work.search.program.basis.weights
    outcome.lower = lower_bound(space, chart, weights, work.search.evaluation.largest_radius)
    if outcome.upper - outcome.lower <= limits.tol:
        return OK
    if state != CONVERGED:
        return DECLINED if limits.declines_at_limit else STEP_LIMIT
    # The support's own errors count too, which matters for matrices.
    rounding_error = chart.rounding_error + dot(weights, chart.errors, chart.count) / limits.epsilon
    if limits.tol == 0 and is_explained(limits, outcome, rounding_error, space.curvature_radius):
        return OK
    if chart.is_spread:
        return DECLINED if work.takes_over else NONCONVEX
    return STEP_LIMIT if limits.tol > 0 or not limits.declines_at_limit else DECLINED


@stage(inline=True)
def _write_weights(points: Points, search: Search) -> None:
    chart = search.chart
    weights, caps = search.program.basis.weights, search.program.basis.caps
    search.program.count = chart.count
    if search.is_soft:
        settle(search.program)
    if points.has_radii:
        reweigh(chart, weights, 1)
    for i in range(points.size):
        points.weights[i] = 0
    for i in range(chart.count):
        points.weights[chart.places[i]] = weights[i]
    if search.is_soft:
        for i in range(chart.count):
            points.capped[chart.places[i]] = weights[i] == caps[i]
