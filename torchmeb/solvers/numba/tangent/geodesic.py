"""Algorithm 1 of Goodwin and Lewis, with the iterates and the certificate of `solvers.torch.geodesic`."""

import math

import numpy as np

from torchmeb.solvers.numba.columns import columns_workspace, fill_column
from torchmeb.solvers.numba.jit import kernel, stage
from torchmeb.solvers.numba.scan import argmax, fill_squares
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
    center_workspace,
    encoding_error,
    move_to,
)
from torchmeb.solvers.numba.tangent.chart import (
    LEAST_HALF_COSINE,
    Chart,
    append,
    chart_workspace,
    draw,
    lower_bound,
    reweigh,
    sine,
    write_center,
)
from torchmeb.solvers.numba.tangent.survey import ABSENT, Survey, measure_reaches, prepare, survey_workspace
from torchmeb.solvers.numba.threads import Queue, advance
from torchmeb.solvers.numba.vectors import copy
from torchmeb.solvers.numba.views import Table, Vector, borrow, record
from torchmeb.solvers.options import Geodesic

HARMONIC, CONSTANT, ADAPTIVE, GIVEN = range(4)
STEPS_PER_CHECK = 8
SMALL_SET = 2**15
"""So many coordinates stay in the second-level cache."""
LEAST_SCALE = 1e-4
"""Nearer to the pole of a projected sphere, a step cancels."""


@record
class Walk:
    survey: Survey
    center: Center
    best: Center
    rounded: Center
    far_point: Center
    columns: Table
    """A copy of a small set, followed by the iterate. It is empty for large sets, whose rows are read in place."""
    has_columns: bool
    shares: Vector
    """Of each point in the steps so far."""
    chart: Chart
    chart_weights: Vector
    outcome: Outcome
    rule: int
    given_step: float
    target: int = 0
    """The furthest point, and below the distance to it and to its far side."""
    distance: float = 0.0
    radius: float = 0.0
    first_radius: float = 0.0
    best_radius: float = 0.0
    bound: float = 0.0
    """u, in squares of the first radius."""
    memory: float = 0.0
    """How many steps' rounding errors are still in u."""


class Plan:
    """The sizes of the workspace for sets of up to `n` points."""

    def __init__(self, space: Space, n: int, solver: Geodesic) -> None:
        self.width = space.width
        self.n = n
        self.has_columns = n * space.width <= SMALL_SET
        self.capacity = min(n, solver.steps + 1)
        self.bytes = 8 * (self.capacity * (space.width + 8) + 6 * n)
        rules = {"harmonic": HARMONIC, "constant": CONSTANT, "adaptive": ADAPTIVE}
        rules["auto"] = CONSTANT if space.curvature > 0 else HARMONIC
        size = solver.step_size
        assert not callable(size)
        self.rule, self.given_step = (rules[size], 0.0) if isinstance(size, str) else (GIVEN, float(size))

    def workspaces(self) -> tuple[Walk]:
        walk = Walk(
            survey=survey_workspace(self.n),
            center=center_workspace(self.width),
            best=center_workspace(self.width),
            rounded=center_workspace(self.width),
            far_point=center_workspace(self.width),
            columns=columns_workspace(self.width, self.n + 1 if self.has_columns else 0),
            has_columns=self.has_columns,
            shares=np.empty(self.n),
            chart=chart_workspace(self.width, self.capacity),
            chart_weights=np.empty(self.capacity),
            outcome=Outcome(),
            rule=self.rule,
            given_step=self.given_step,
        )
        return (walk,)


@kernel
def solve_sets(
    space: Space, limits: Limits, points: Points, offsets: Vector, balls: Balls, walk: Walk, queue: Queue
) -> int:
    """Solve the sets in the queue. Counts those that are empty or declined."""
    space, limits, offsets, balls, walk, queue = borrow((space, limits, offsets, balls, walk, queue))
    whole, own = borrow((points, points))
    unfinished = 0
    while advance(queue):
        focus(own, whole, offsets, queue.item)
        for i in range(own.size):
            walk.shares[i] = own.weights[i] = 0
        walk.outcome.status = _solve_set(space, limits, own, balls.centers[queue.item :], walk, queue)
        unfinished += store(limits, walk.outcome, balls, queue.item)
    return unfinished


@stage(inline=True)
def _solve_set(space: Space, limits: Limits, points: Points, rounded: Table, walk: Walk, queue: Queue) -> int:
    survey = walk.survey
    outcome = walk.outcome
    clear(outcome)
    if not prepare(space, points, survey):
        return DECLINED
    if survey.present == 0:
        return EMPTY
    move_to(space, walk.center, points.rows[survey.first :])
    if not measure_reaches(space, points, walk.center, points.rows[survey.first], survey):
        return DECLINED
    for k in range(space.width if walk.has_columns else 0):
        for i in range(points.size):
            walk.columns[k, i] = survey.factors[i] * points.rows[i, k + space.lead]
    _find_furthest(space, points, walk)
    walk.first_radius = walk.best_radius = walk.radius
    walk.bound = walk.memory = 0.0
    walk.shares[survey.first] = 1.0

    while not queue.stop[0] and _step(space, points, walk, _step_size(space, limits, walk, outcome.steps)):
        outcome.steps += 1
        _find_furthest(space, points, walk)
        if walk.radius < walk.best_radius:  # both theorems bound the best iterate, not the last
            walk.best_radius = walk.radius
            walk.best.scale = walk.center.scale
            copy(walk.center.coordinates, walk.best.coordinates, space.width)
        if outcome.steps == limits.steps or (limits.tol > 0 and _is_checkpoint(outcome.steps)):
            status = _certify(space, points, rounded, walk)
            if status != DECLINED and outcome.upper - outcome.lower <= 0.99 * limits.tol:  # room to round the radius
                return OK
            if status == DECLINED or outcome.steps == limits.steps:
                return STEP_LIMIT if status == OK and limits.tol > 0 else status
    return DECLINED


@stage()
def _find_furthest(space: Space, points: Points, walk: Walk) -> None:
    survey = walk.survey
    center = walk.center
    squares = survey.scratch[0]
    if walk.has_columns:
        for k in range(space.width):
            walk.columns[k, points.size] = center.coordinates[k]
        fill_column(walk.columns, space.width, points.size, 1.0, survey.scales, 0, points.size, squares)
    else:
        fill_squares(space, points.rows, points.size, center.coordinates, survey.factors, survey.scales, squares)
    scores = survey.reaches if points.has_radii else squares
    if points.has_radii:
        for i in range(points.size):
            scores[i] = (
                space.unit * 2 * arc(space.curvature, math.sqrt(center.scale * squares[i]) / 2) + points.radii[i]
            )
    if points.has_mask:
        for i in range(points.size):
            scores[i] = scores[i] if points.mask[i] else ABSENT
    walk.target = argmax(scores, points.size)
    walk.distance = 2 * arc(space.curvature, math.sqrt(center.scale * squares[walk.target]) / 2)
    if walk.distance <= encoding_error(space, center):  # the target is the centre itself
        walk.distance = 0.0
    walk.radius = space.unit * walk.distance + (points.radii[walk.target] if points.has_radii else 0.0)


@stage(inline=True)
def _step_size(space: Space, limits: Limits, walk: Walk, k: int) -> float:
    """`solvers.step_rules` gives the reasons."""
    if walk.rule == HARMONIC:
        return min(1.0, 2 / (k + 1))
    if walk.rule == CONSTANT:
        for_tol = limits.tol / (8 * (walk.first_radius if walk.first_radius > 0 else 1.0) + 2 * limits.tol)
        return max(1 / math.sqrt(2 * (limits.steps + 1.0)), for_tol)
    if walk.rule == ADAPTIVE:
        ratio = walk.bound * (walk.first_radius / walk.radius) ** 2 if walk.radius > 0 else 0.0
        return max((1 - ratio) / 2, 1 / (k + 2) if space.curvature > 0 else 0.0)
    return walk.given_step


@stage(inline=True)
def _step(space: Space, points: Points, walk: Walk, size: float) -> bool:
    """Towards the target, as a mix of the two points in the ambient model. Gives whether that was accurate."""
    center = walk.center
    shares = walk.shares
    square = (walk.radius / walk.first_radius) ** 2 if walk.first_radius > 0 else 0.0
    walk.bound = (1 - size) * (walk.bound + size * square)
    walk.memory = (1 - size) * walk.memory + 1
    for i in range(points.size):
        shares[i] *= 1 - size
    shares[walk.target] += size
    if walk.distance == 0:
        return True

    # A ball's furthest point lies on the geodesic to its centre, extended by its radius.
    length = size * walk.radius / space.unit
    whole = sine(space.curvature, walk.distance)
    ahead = sine(space.curvature, length) / whole
    behind = sine(space.curvature, walk.distance - length) / whole
    target_scale = walk.survey.scales[walk.target]
    scale = center.scale = 1 + behind * (center.scale - 1) + ahead * (target_scale - 1)
    towards = ahead * target_scale / scale
    outwards = (behind + ahead - 1) / scale if space.curvature != 0 else 0.0
    row = points.rows[walk.target][space.lead :]
    factor = walk.survey.factors[walk.target]
    coordinates = center.coordinates
    for k in range(space.width):
        coordinates[k] += towards * (factor * row[k] - coordinates[k]) + outwards * coordinates[k]
    near_antipode = math.sqrt(max(space.curvature, 0.0)) * walk.distance > math.pi - 2 * LEAST_HALF_COSINE
    return LEAST_SCALE < scale < math.inf and not near_antipode


@stage(inline=True)
def _is_checkpoint(k: int) -> bool:
    """A certificate costs several steps, so checks thin out, to at least 8 for each doubling of k."""
    interval = STEPS_PER_CHECK
    while 16 * interval <= k:
        interval *= 2
    return k % interval == 0


@stage(inline=True)
def _certify(space: Space, points: Points, rounded: Table, walk: Walk) -> int:
    """Measure the best iterate, write the weights, and take the best of three lower bounds. Gives the status."""
    survey = walk.survey
    outcome = walk.outcome
    if walk.best_radius < walk.first_radius:
        write_center(space, walk.best.coordinates, walk.best.scale, rounded[0])
    else:
        copy(points.rows[survey.first], rounded[0], space.lead + space.width)
    move_to(space, walk.rounded, rounded)
    if not measure_reaches(space, points, walk.rounded, rounded[0], survey):
        return DECLINED
    furthest = argmax(survey.reaches, points.size)
    outcome.radius = outcome.upper = survey.reaches[furthest]
    if 0 < outcome.upper < math.sqrt(SMALLEST_SQUARE) * space.unit or not _chart_visited(space, points, walk):
        return DECLINED
    spread = space.curvature > 0 and _is_spread(space, points, survey)

    error = _largest_error(space, points, walk)
    from_steps = 0.0 if space.curvature > 0 else walk.first_radius * math.sqrt(walk.bound) - 2 * walk.memory * error
    span = walk.first_radius
    if space.curvature > 0:  # without u, a pair that is further apart is worth another survey
        span = max(span, _span_from(space, points, walk, furthest))
    from_weights = lower_bound(space, walk.rounded, walk.chart, walk.chart_weights, survey.largest_radius)
    outcome.lower = max(from_weights, from_steps, span / 2 - error)
    return NONCONVEX if spread else OK


@stage(inline=True)
def _chart_visited(space: Space, points: Points, walk: Walk) -> bool:
    survey = walk.survey
    chart = walk.chart
    total = 0.0
    for i in range(points.size):
        total += walk.shares[i]
    chart.count = 0
    for i in range(points.size):
        points.weights[i] = walk.shares[i] / total
        if walk.shares[i] > 0:
            walk.chart_weights[chart.count] = walk.shares[i] / total
            append(space, points, survey, chart, i)
    accurate = draw(space, points, walk.rounded, chart)
    if points.has_radii:
        reweigh(chart, walk.chart_weights, -1)
    return accurate


@stage(inline=True)
def _is_spread(space: Space, points: Points, survey: Survey) -> bool:
    """Whether a point is on or beyond the equator."""
    furthest = 0.0
    for i in range(points.size):
        if is_present(points, i):
            furthest = max(furthest, survey.reaches[i] - (points.radii[i] if points.has_radii else 0.0))
    return furthest * math.sqrt(space.curvature) >= space.unit * math.pi / 2


@stage(inline=True)
def _largest_error(space: Space, points: Points, walk: Walk) -> float:
    """Of one step or distance: its arithmetic, and the rounding of an iterate as far out as any point."""
    survey = walk.survey
    origin = walk.chart.pull
    squares = survey.scratch[0]
    for k in range(space.width):
        origin[k] = 0.0
    fill_squares(space, points.rows, points.size, origin, survey.factors, survey.scales, squares)
    blur = walk.rounded.blur
    for i in range(points.size):
        if is_present(points, i):
            blur = max(blur, math.sqrt(survey.scales[i] * squares[i]))
    # On a sphere, the arcsine magnifies the error of a chord by up to 1/LEAST_HALF_COSINE.
    relative = space.relative_error / (LEAST_HALF_COSINE if space.curvature > 0 else 1.0) + 4 * EPS
    return relative * walk.first_radius + 8 * EPS * space.unit * blur


@stage(inline=True)
def _span_from(space: Space, points: Points, walk: Walk, place: int) -> float:
    """The largest distance between the far sides of the ball at `place` and of another, rounded down."""
    survey = walk.survey
    start = walk.far_point
    move_to(space, start, points.rows[place:])
    squares = survey.scratch[0]
    fill_squares(space, points.rows, points.size, start.coordinates, survey.factors, survey.scales, squares)
    span = 0.0
    for i in range(points.size):
        if is_present(points, i):
            half_chord = math.sqrt(start.scale * squares[i]) / 2 * (1 - space.relative_error)
            distance = space.unit * 2 * arc(space.curvature, half_chord)
            span = max(span, distance + (points.radii[i] + points.radii[place] if points.has_radii else 0.0))
    return span * (1 - 4 * EPS)
