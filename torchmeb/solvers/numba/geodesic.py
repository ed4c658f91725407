"""Algorithm 1 of Goodwin and Lewis at constant curvature: step towards the furthest point, again and again.

The iterates and the certificate are those of `solvers.torch.geodesic`, and `solvers.step_rules` explains the steps.
Only the certificate goes through the geometry's interface. A step reads the coordinates y and scales s of `space`
directly, since whole distances, a logarithm and an exponential would make it two to four times slower.
"""

import math

from torchmeb.solvers.numba.certificate import lower_bound, reweigh
from torchmeb.solvers.numba.columns import columns_workspace, fill_column
from torchmeb.solvers.numba.evaluation import (
    ABSENT,
    Evaluation,
    append,
    evaluate,
    evaluation_workspace,
    read_set,
)
from torchmeb.solvers.numba.geometry.constant_curvature import write_center
from torchmeb.solvers.numba.geometry.interface import Chart, chart_workspace, encode, fill_logs
from torchmeb.solvers.numba.geometry.trigonometry import sine
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.scan import fill_squares
from torchmeb.solvers.numba.selection import argmax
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
    Sets,
    clear,
    focus,
    is_present,
    store,
)
from torchmeb.solvers.numba.space import (
    EPS,
    SMALLEST_SQUARE,
    Center,
    Space,
    arc,
    encoding_error,
    move_to,
)
from torchmeb.solvers.numba.vectors import copy, dot

HARMONIC, CONSTANT, ADAPTIVE, GIVEN = range(4)

STEPS_PER_CHECK = 8
CHECKS_PER_DOUBLING = 8
"""A certificate costs several steps, so with `tol` the checks thin out, to this many for each doubling of k."""
TOLERANCE_SHARE = 0.99
"""The rest of `tol` is kept for rounding the radius."""
SMALL_SET = 2**15
SHORT_ROW = 32
"""A set that fits the second-level cache, with rows shorter than this, is scanned faster from a copy in columns."""
LEAST_HALF_COSINE = 0.02
"""cos(√κ d/2). Nearer to the antipode, a step has no reliable direction."""
LEAST_SCALE = 1e-4
"""Nearer to the pole of a projected sphere, a step cancels."""


@record
class Iterate:
    center: Center
    weights: Vector
    """The share of each point in the steps so far."""
    target: int = 0
    """The furthest point."""
    distance: float = 0.0
    """To the target, without the space's unit."""
    radius: float = 0.0
    """To the target's far side."""
    first_radius: float = 0.0
    bound: float = 0.0
    """u, in squares of the first radius. Without positive curvature, √u is a lower bound on the optimal radius."""
    memory: float = 0.0
    """How many steps' rounding errors are still in u."""


@record
class GeodesicWorkspace:
    iterate: Iterate
    evaluation: Evaluation
    chart: Chart
    """The visited points."""
    chart_weights: Vector
    outcome: Outcome
    columns: Table
    """A copy of a small set, followed by the iterate. Other sets are read in place."""
    has_columns: bool
    rule: int
    given_step: float


def workspace(space: Space, n: int, steps: int, step_size: str | float) -> GeodesicWorkspace:
    """For sets of up to `n` points."""
    rules = {"harmonic": HARMONIC, "constant": CONSTANT, "adaptive": ADAPTIVE}
    rules["auto"] = CONSTANT if space.curvature > 0 else HARMONIC
    rule, given_step = (rules[step_size], 0.0) if isinstance(step_size, str) else (GIVEN, float(step_size))
    has_columns = n * space.width <= SMALL_SET and space.width < SHORT_ROW
    capacity = min(n, steps + 1)
    return allocate(
        GeodesicWorkspace,
        capacity,
        iterate=allocate(Iterate, n, center=allocate(Center, space.width)),
        evaluation=evaluation_workspace(n),
        chart=chart_workspace(space, n, capacity),
        outcome=Outcome(),
        columns=columns_workspace(space.width, n + 1 if has_columns else 0),
        has_columns=has_columns,
        rule=rule,
        given_step=given_step,
    )


@kernel
def solve_sets(sets: Sets, limits: Limits, balls: Balls, work: GeodesicWorkspace, queue: Queue) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    unfinished = 0
    while advance(queue):
        points = focus(sets, queue.item)
        work.outcome.status = _solve_set(sets.space, limits, points, balls.centers[queue.item :], work, queue)
        unfinished += store(limits, work.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(space: Space, limits: Limits, points: Points, best: Table, work: GeodesicWorkspace, queue: Queue) -> int:
    """Gives the status. The theorems bound the best iterate, not the last, and it goes to the first row of `best`."""
    iterate = work.iterate
    outcome = work.outcome
    clear(outcome)
    status = _start(space, points, best, work)
    if status != OK:
        return status
    best_radius = iterate.radius
    while not queue.stop[0]:
        if not _move(space, points, work, _step_size(space, limits, work, outcome.steps)):
            return DECLINED
        outcome.steps += 1
        _find_furthest(space, points, work)
        if iterate.radius < best_radius:
            best_radius = iterate.radius
            write_center(space, iterate.center.coordinates, iterate.center.scale, best[0])

        is_last = outcome.steps == limits.steps
        if is_last or (limits.tol > 0 and _is_checkpoint(outcome.steps)):
            status = _certify(space, points, best, work)
            if status == DECLINED:
                return DECLINED
            if outcome.upper - outcome.lower <= TOLERANCE_SHARE * limits.tol:
                return OK
            if is_last:
                return STEP_LIMIT if status == OK and limits.tol > 0 else status
    return DECLINED


@stage(inline=True)
def _start(space: Space, points: Points, best: Table, work: GeodesicWorkspace) -> int:
    """Put the iterate on the first point, or on the centre of the largest ball. Gives the status."""
    iterate = work.iterate
    evaluation = work.evaluation
    for i in range(points.size):
        iterate.weights[i] = points.weights[i] = 0
    if not read_set(space, points, work.chart, evaluation):
        return DECLINED
    if evaluation.present == 0:
        return EMPTY
    copy(points.rows[evaluation.first], best[0], space.length)
    if not evaluate(space, points, work.chart, best, evaluation):
        return DECLINED
    factors = work.chart.state.factors[0]
    if work.has_columns:
        for k in range(space.width):
            for i in range(points.size):
                work.columns[k, i] = factors[i] * points.rows[i, k + space.lead]
    move_to(space, iterate.center, best)
    _find_furthest(space, points, work)
    iterate.weights[evaluation.first] = 1.0
    iterate.first_radius = iterate.radius
    iterate.bound = iterate.memory = 0.0
    return OK


@stage()
def _find_furthest(space: Space, points: Points, work: GeodesicWorkspace) -> None:
    """Without radii, the squares sᵢ‖yᵢ − y‖² rank the points, and only the furthest needs a distance."""
    iterate = work.iterate
    center = iterate.center
    squares = work.evaluation.scratch[0]
    factors, scales = work.chart.state.factors[0], work.chart.state.scales[0]
    if work.has_columns:
        for k in range(space.width):
            work.columns[k, points.size] = center.coordinates[k]
        fill_column(work.columns, space.width, points.size, 1.0, scales, 0, points.size, squares)
    else:
        fill_squares(space, points.rows, points.size, center.coordinates, factors, scales, squares)
    scores = work.evaluation.reaches if points.has_radii else squares
    if points.has_radii:
        for i in range(points.size):
            scores[i] = space.unit * _distance(space, center, squares[i]) + points.radii[i]
    if points.has_mask:
        for i in range(points.size):
            scores[i] = scores[i] if points.mask[i] else ABSENT

    iterate.target = argmax(scores, points.size)
    iterate.distance = _distance(space, center, squares[iterate.target])
    if iterate.distance <= encoding_error(space, center):  # the target is the centre itself
        iterate.distance = 0.0
    iterate.radius = space.unit * iterate.distance + (points.radii[iterate.target] if points.has_radii else 0.0)


@stage(inline=True)
def _distance(space: Space, center: Center, square: float) -> float:
    return 2 * arc(space.curvature, math.sqrt(center.scale * square) / 2)


@stage(inline=True)
def _step_size(space: Space, limits: Limits, work: GeodesicWorkspace, k: int) -> float:
    iterate = work.iterate
    if work.rule == HARMONIC:
        return min(1.0, 2 / (k + 1))
    if work.rule == CONSTANT:
        for_tol = limits.tol / (8 * (iterate.first_radius if iterate.first_radius > 0 else 1.0) + 2 * limits.tol)
        return max(1 / math.sqrt(2 * (limits.steps + 1.0)), for_tol)
    if work.rule == ADAPTIVE:
        # t = (1 − u/F)/2, for the squared radius F
        ratio = iterate.bound * (iterate.first_radius / iterate.radius) ** 2 if iterate.radius > 0 else 0.0
        return max((1 - ratio) / 2, 1 / (k + 2) if space.curvature > 0 else 0.0)
    return work.given_step


@stage(inline=True)
def _move(space: Space, points: Points, work: GeodesicWorkspace, step: float) -> bool:
    """Go the share `step` of the way to the target's far side. Gives whether that was accurate."""
    iterate = work.iterate
    center = iterate.center
    weights = iterate.weights
    # u ← (1 − t)(u + tF)
    square = (iterate.radius / iterate.first_radius) ** 2 if iterate.first_radius > 0 else 0.0
    iterate.bound = (1 - step) * (iterate.bound + step * square)
    iterate.memory = (1 - step) * iterate.memory + 1
    for i in range(points.size):
        weights[i] *= 1 - step
    weights[iterate.target] += step
    if iterate.distance == 0:
        return True

    # In the ambient model a point is (s − 1, sy). With sn = `sine`, the geodesic from x to the target a passes
    # (sn(d − ℓ) x + sn(ℓ) a)/sn(d) after the length ℓ. For a ball, ℓ may exceed d.
    length = step * iterate.radius / space.unit
    whole = sine(space.curvature, iterate.distance)
    ahead = sine(space.curvature, length) / whole
    behind = sine(space.curvature, iterate.distance - length) / whole
    target_factor = work.chart.state.factors[0, iterate.target]
    target_scale = work.chart.state.scales[0, iterate.target]
    center.scale = 1 + behind * (center.scale - 1) + ahead * (target_scale - 1)
    # The new y is written as a change of the old, which does not cancel far from the origin.
    towards = ahead * target_scale / center.scale
    outwards = (behind + ahead - 1) / center.scale if space.curvature != 0 else 0.0
    row = points.rows[iterate.target][space.lead :]
    coordinates = center.coordinates
    for k in range(space.width):
        coordinates[k] += towards * (target_factor * row[k] - coordinates[k]) + outwards * coordinates[k]
    near_antipode = math.sqrt(max(space.curvature, 0.0)) * iterate.distance > math.pi - 2 * LEAST_HALF_COSINE
    return LEAST_SCALE < center.scale < math.inf and not near_antipode


@stage(inline=True)
def _is_checkpoint(k: int) -> bool:
    interval = STEPS_PER_CHECK
    while 2 * CHECKS_PER_DOUBLING * interval <= k:
        interval *= 2
    return k % interval == 0


@stage(inline=True)
def _certify(space: Space, points: Points, best: Table, work: GeodesicWorkspace) -> int:
    """Evaluate the best iterate, and take the best of three lower bounds. Gives the status, but for `tol`."""
    iterate = work.iterate
    evaluation = work.evaluation
    outcome = work.outcome
    encode(space, work.chart, best)
    if not evaluate(space, points, work.chart, best, evaluation):
        return DECLINED
    furthest = argmax(evaluation.reaches, points.size)
    outcome.radius = outcome.upper = evaluation.reaches[furthest]
    if 0 < outcome.upper < math.sqrt(SMALLEST_SQUARE) * space.unit or not _chart_visited(space, points, work):
        return DECLINED

    error = _step_error(space, points, work)
    from_weights = lower_bound(space, work.chart, work.chart_weights, evaluation.largest_radius)
    outcome.lower = max(from_weights, iterate.first_radius / 2 - error)
    if space.curvature <= 0:
        from_steps = iterate.first_radius * math.sqrt(iterate.bound) - 2 * iterate.memory * error
        outcome.lower = max(outcome.lower, from_steps)
        return OK
    status = NONCONVEX if _is_spread(space, points, evaluation) else OK
    # Without u, a pair that is further apart than the first is worth another evaluation.
    outcome.lower = max(outcome.lower, _far_pair_bound(space, points, work, furthest))
    return status


@stage(inline=True)
def _chart_visited(space: Space, points: Points, work: GeodesicWorkspace) -> bool:
    """Write the ball's weights, and chart the points that have one. Gives whether their logs are accurate."""
    weights = work.iterate.weights
    chart = work.chart
    total = 0.0
    for i in range(points.size):
        total += weights[i]
    chart.count = 0
    for i in range(points.size):
        points.weights[i] = weights[i] / total
        if weights[i] > 0:
            work.chart_weights[chart.count] = weights[i] / total
            append(points, work.evaluation, chart, i)
    is_accurate = fill_logs(space, points, chart)
    if points.has_radii:
        reweigh(chart, work.chart_weights, -1)
    return is_accurate


@stage(inline=True)
def _step_error(space: Space, points: Points, work: GeodesicWorkspace) -> float:
    """Of one step or distance: its arithmetic, and the rounding of an iterate as far out as any point."""
    factors, scales = work.chart.state.factors[0], work.chart.state.scales[0]
    rounding_error = work.chart.rounding_error
    for i in range(points.size):
        if is_present(points, i):
            row = points.rows[i][space.lead :]
            # s‖y‖
            own_error = scales[i] * factors[i] * math.sqrt(dot(row, row, space.width))
            rounding_error = max(rounding_error, space.unit * own_error)
    # On a sphere, the arcsine magnifies the error of a chord by up to 1/LEAST_HALF_COSINE.
    relative = space.relative_error / (LEAST_HALF_COSINE if space.curvature > 0 else 1.0) + 4 * EPS
    return relative * work.iterate.first_radius + 8 * EPS * rounding_error


@stage(inline=True)
def _is_spread(space: Space, points: Points, evaluation: Evaluation) -> bool:
    """Whether any point, visited or not, is on or beyond the equator."""
    largest = 0.0
    for i in range(points.size):
        if is_present(points, i):
            largest = max(largest, evaluation.reaches[i] - (points.radii[i] if points.has_radii else 0.0))
    return largest * math.sqrt(space.curvature) >= space.unit * math.pi / 2


@stage(inline=True)
def _far_pair_bound(space: Space, points: Points, work: GeodesicWorkspace, far: int) -> float:
    """Half the span from the point `far` to the point that is furthest from it, both radii included."""
    chart = work.chart
    encode(space, chart, points.rows[far:])
    if not evaluate(space, points, chart, points.rows[far:], work.evaluation):
        return 0.0
    other = argmax(work.evaluation.reaches, points.size)
    chart.count = 0
    append(points, work.evaluation, chart, other)
    fill_logs(space, points, chart)
    radii = points.radii[far] + points.radii[other] if points.has_radii else 0.0
    return (chart.distances[0] - chart.errors[0] + radii) * (0.5 - 2 * EPS)
