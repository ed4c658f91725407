"""The general kernel: evaluate the set, take its furthest points as the working set, and descend by Newton's method.

That repeats until no other point matters. The last evaluation, from the rounded centre, is the upper bound. It takes
soft balls, balls of balls, every ball where the curvature is not constant, and hard balls with a large support.
"""

import math

from torchmeb.solvers.numba.general.certificate import lower_bound, reweigh, soft_objective, soft_radius
from torchmeb.solvers.numba.general.evaluation import Evaluation, evaluate, evaluation_workspace, read_caps, read_set
from torchmeb.solvers.numba.general.newton import CONVERGED, FAILED, Search, descend, is_lopsided, search_workspace
from torchmeb.solvers.numba.general.working_set import (
    admit,
    admit_all,
    admit_sample,
    count_beyond,
    count_missed,
    spread_weights,
)
from torchmeb.solvers.numba.geometry.interface import Geometry, decode, encode, move_to_mean
from torchmeb.solvers.numba.jit import kernel, stage
from torchmeb.solvers.numba.quadratic_program.matrix import POINTS_PER_COORDINATE
from torchmeb.solvers.numba.quadratic_program.program import settle
from torchmeb.solvers.numba.selection import argmax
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
    focus,
    is_explained,
    store,
)
from torchmeb.solvers.numba.threads import Queue, advance
from torchmeb.solvers.numba.vectors import dot
from torchmeb.solvers.numba.views import Table, record

ROUGHLY = 0.02
"""A working set that may still lack points is solved only until its mean log is this share of the distances."""
SMALL_SET = 3
"""Up to so many times the spare points, the whole set is the working set."""
LARGE_WORKING_SET = 64
"""From here on each round is dear, so the next takes all the points that this one missed."""
AMPLE_NUMBERS = 2**24
"""The working set may always grow to so many coordinates. Memory that it does not reach costs nothing."""
MOST_ROUNDS = 100


@record
class GeneralWorkspace:
    evaluation: Evaluation
    search: Search
    outcome: Outcome
    nu: float
    """Zero is none."""
    reports_objective: bool
    takes_over: bool
    """Whether to solve only the sets that the kernel for hard balls left."""
    spare: int
    """The working set takes so many points beyond the support, and half the points outside a soft ball."""


def workspace(
    space: Geometry, n: int, nu: float, has_caps: bool, reports_objective: bool, takes_over: bool
) -> GeneralWorkspace:
    """For sets of up to `n` points."""
    support = min(n, space.width + 1)
    ample = AMPLE_NUMBERS // space.width
    spare = int(6 + 3 * math.sqrt(min(space.width, 1024)))  # a Gaussian set's support grows as √d
    needed = int(2 * nu * n) + 2 * support + 8 * spare
    if takes_over:  # its support is known to be large
        spare = max(ample, 4 * support)
        needed = 2 * spare
    capacity = min(n, max(needed, ample)) if space.max_curvature <= 0 and not has_caps else n
    search = search_workspace(space, n, capacity)
    return GeneralWorkspace(evaluation_workspace(n), search, Outcome(), nu, reports_objective, takes_over, spare)


@kernel
def solve_sets(sets: Sets, limits: Limits, balls: Balls, work: GeneralWorkspace, queue: Queue) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    unfinished = 0
    while advance(queue):
        if work.takes_over and balls.statuses[queue.item] != LARGE_SUPPORT:
            continue
        points = focus(sets, queue.item)
        work.outcome.status = _solve_set(sets.space, limits, points, balls.centers[queue.item :], work, queue)
        _write_weights(points, work.search)
        unfinished += store(limits, work.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(
    space: Geometry, limits: Limits, points: Points, rounded: Table, work: GeneralWorkspace, queue: Queue
) -> int:
    """Gives the status. The centre goes to the first row of `rounded`, and the rest to `work`."""
    evaluation = work.evaluation
    search = work.search
    outcome = work.outcome
    clear(outcome)
    search.chart.count = 0
    search.is_soft = work.nu > 0 or points.has_caps
    if not read_set(space, points, search.chart, evaluation):
        return DECLINED
    if evaluation.present == 0:
        return EMPTY
    if search.is_soft and not read_caps(points, evaluation, work.nu):
        return DECLINED
    if not _start(space, limits, points, rounded, work, queue):
        return DECLINED

    state = FAILED
    complete = search.chart.count == evaluation.present
    for round_number in range(1, MOST_ROUNDS):
        steps_before = outcome.steps
        state = descend(space, limits, points, search, outcome, 0.0 if complete else ROUGHLY, queue)
        if state == FAILED or not _measure(space, points, rounded, work):
            return DECLINED
        missed = 0 if search.chart.count == evaluation.present else count_missed(points, evaluation, search)
        stalled = round_number > 2 and outcome.steps == steps_before  # the new points were outside by rounding
        if (state == CONVERGED and (missed == 0 or stalled)) or outcome.steps >= limits.steps:
            break
        if missed and not _grow(space, points, rounded, work, missed, round_number):
            return DECLINED
        complete = missed == 0 or search.chart.count == evaluation.present
    else:
        return DECLINED
    return _verdict(space, limits, work, state)


@stage(inline=True)
def _grow(
    space: Geometry, points: Points, rounded: Table, work: GeneralWorkspace, missed: int, round_number: int
) -> bool:
    """Choose the next working set. Gives whether the set is valid."""
    chart = work.search.chart
    # Points without weight leave the working set, and may come back. Doubling it puts an end to that.
    wanted = work.spare << min(max(round_number // 2, round_number - 3), 30)
    if work.search.is_soft and round_number == 1 and missed > chart.count >= LARGE_WORKING_SET:
        # The furthest points were all on one side, and have led the centre astray.
        move_to_mean(space, points, chart, 0.0)
        is_valid = _admit_furthest(space, points, rounded, work, min(8 * missed, chart.capacity), 1.5)
        if chart.count > POINTS_PER_COORDINATE * space.width:  # pair moves want few free points
            spread_weights(work.search)
        return is_valid
    if chart.count >= LARGE_WORKING_SET:
        wanted += min(2 * missed, 8 * chart.count)
    if work.search.program.basis.size > space.width:  # a full basis is like a linear program's, and far from settled
        wanted += 8 * space.width
    admit(space, points, work.evaluation, work.search, wanted)
    return True


@stage(inline=True)
def _start(
    space: Geometry, limits: Limits, points: Points, rounded: Table, work: GeneralWorkspace, queue: Queue
) -> bool:
    """Choose the first centre and working set. Gives whether the set is valid, as far as that shows."""
    evaluation = work.evaluation
    search = work.search
    search.has_weights = False
    search.largest_radius = evaluation.largest_radius
    search.program.has_deficits = points.has_radii
    is_small = evaluation.present <= min(SMALL_SET * work.spare, search.chart.capacity)
    # In flat space the first centre only serves to choose the working set, so a small set of balls takes its largest.
    if (is_small and points.has_radii and space.is_flat) or are_copies(space, points, evaluation.first):
        encode(space, search.chart, points.rows[evaluation.first :])
    else:
        move_to_mean(space, points, search.chart, evaluation.largest_radius)
    if is_small:
        admit_all(points, evaluation, search)
        if work.takes_over:
            spread_weights(search)
        return True
    if not (search.is_soft and admit_sample(space, points, evaluation, search) and is_lopsided(space, points, search)):
        return _admit_furthest(space, points, rounded, work, work.spare, 1.5)
    if descend(space, limits, points, search, work.outcome, 0.0, queue) == FAILED:
        move_to_mean(space, points, search.chart, 0.0)
    work.outcome.steps = 0
    return _admit_furthest(space, points, rounded, work, work.spare, 3.0)


@stage()
def _admit_furthest(
    space: Geometry, points: Points, rounded: Table, work: GeneralWorkspace, spare: int, multiple: float
) -> bool:
    """Start afresh, with `spare` points and a `multiple` of those outside. Gives whether the set is valid."""
    work.search.chart.count = 0
    work.search.has_weights = False
    if not _measure(space, points, rounded, work):
        return False
    outside = count_beyond(points, work.evaluation, work.evaluation.radius)
    admit(space, points, work.evaluation, work.search, spare + int(multiple * outside))
    return True


@stage()
def _measure(space: Geometry, points: Points, rounded: Table, work: GeneralWorkspace) -> bool:
    """Round the centre, and evaluate from there. Gives whether the set is valid and in range."""
    evaluation = work.evaluation
    reaches = evaluation.reaches
    outcome = work.outcome
    decode(space, work.search.chart, rounded)
    if not evaluate(space, points, work.search.chart, rounded, evaluation):
        return False
    if work.search.is_soft:
        evaluation.radius = soft_radius(reaches, evaluation.caps, points.size, evaluation.scratch)
        outcome.upper = soft_objective(reaches, evaluation.caps, points.size, evaluation.radius)
    else:
        evaluation.radius = outcome.upper = reaches[argmax(reaches, points.size)]
    outcome.radius = outcome.upper if work.reports_objective else evaluation.radius
    return True


@stage(inline=True)
def _verdict(space: Geometry, limits: Limits, work: GeneralWorkspace, state: int) -> int:
    chart = work.search.chart
    outcome = work.outcome
    weights = work.search.program.basis.weights
    outcome.lower = lower_bound(space, chart, weights, work.evaluation.largest_radius)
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
    for i in range(chart.count if search.is_soft else 0):
        points.capped[chart.places[i]] = weights[i] == caps[i]
