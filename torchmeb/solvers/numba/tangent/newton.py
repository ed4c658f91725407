"""Newton's method for the soft ball, or the ball of balls, of a pool.

Each step solves the program, which picks the support, and then corrects the program's step along the face with the
true Hessian. Should the objective rise, the program's own, shorter step takes its place.
"""

import math

import numpy as np

from torchmeb.solvers.numba.basis import NOBODY, Basis, basis_workspace
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.sets import Limits, Outcome, Points
from torchmeb.solvers.numba.space import EPS, FLAT, Center, Space, center_workspace, move_to
from torchmeb.solvers.numba.tangent.chart import (
    Chart,
    chart_workspace,
    draw,
    keep_weighted,
    lower_bound,
    sine,
    weigh,
    write_center,
)
from torchmeb.solvers.numba.tangent.face import Face, face_workspace, solve_on_face
from torchmeb.solvers.numba.tangent.program import Program, program_workspace, solve_program
from torchmeb.solvers.numba.tangent.survey import soft_objective, soft_radius
from torchmeb.solvers.numba.threads import Queue
from torchmeb.solvers.numba.vectors import copy, dot
from torchmeb.solvers.numba.views import Table, Vector, record

CONVERGED, UNFINISHED, FAILED = range(3)
ROUNDING_MARGIN = 32
"""A pull of so many roundings counts as zero."""
SPARE_DIGITS = 1e-3
"""A float32 centre is found to this share of its own epsilon."""
STALL = 1e-9
"""A pull below this share of the distances, which no longer halves, is rounding too."""
LONGEST_STEP = 6.0
"""In units of 1/√|κ|. The exponential's rounding grows with the step."""
SHORT_STEP = 4
"""Times the least distance that the ball must resolve."""
BACKTRACKS = 12


@record
class Search:
    position: Table
    """One row: the centre in the caller's model, but in float64."""
    center: Center
    start: Center
    """Where the current step began."""
    chart: Chart
    basis: Basis
    program: Program
    face: Face
    safe_step: Vector
    step: Vector
    target: Vector
    budget: float = 1.0
    largest_radius: float = 0.0


def search_workspace(width: int, lead: int, capacity: int, support: int) -> Search:
    safe_step, step, target = np.empty((3, width))
    return Search(
        position=np.empty((1, lead + width)),
        center=center_workspace(width),
        start=center_workspace(width),
        chart=chart_workspace(width, capacity),
        basis=basis_workspace(support, capacity),
        program=program_workspace(capacity),
        face=face_workspace(width),
        safe_step=safe_step,
        step=step,
        target=target,
    )


@stage()
def descend(
    space: Space, limits: Limits, points: Points, search: Search, outcome: Outcome, enough: float, queue: Queue
) -> int:
    """Step until the pull is rounding, which is CONVERGED; or until it is the share `enough` of the distances."""
    chart = search.chart
    if not draw(space, points, search.center, chart):
        return FAILED
    value = _objective(search)
    previous = math.inf
    while True:
        if not solve_program(space, chart, search.basis, search.program, queue):
            return FAILED
        extent = weigh(space, chart, search.basis.weights)
        pull = math.sqrt(dot(chart.pull, chart.pull, space.width))
        rounding = EPS * (ROUNDING_MARGIN * extent + 2 * search.program.metric * search.center.blur)
        if pull <= max(rounding, SPARE_DIGITS * limits.epsilon * extent) or previous / 2 < pull <= STALL * extent:
            return CONVERGED
        if limits.tol > 0:
            lower = lower_bound(space, search.center, chart, search.basis.weights, search.largest_radius)
            if search.largest_radius + space.unit * value - lower <= limits.tol / 4:
                return CONVERGED
        if outcome.steps >= limits.steps or (pull <= enough * extent and previous < math.inf):
            return UNFINISHED
        previous = pull
        outcome.steps += 1
        _choose_steps(space, search, min(pull / extent, 0.1))
        # In flat space the program is the problem itself, unless a long step or a far origin magnifies its rounding.
        is_exact = space.curvature == 0 and pull <= SHORT_STEP * search.program.room
        is_exact &= search.center.blur <= ROUNDING_MARGIN * extent
        sole_ball = chart.places[search.basis.members[0]] if search.basis.size == 1 and search.budget == 1 else NOBODY
        if is_exact:
            keep_weighted(chart, search.basis.weights)
        value = _line_search(space, points, search, sole_ball, value + rounding + space.relative_error * extent)
        if math.isnan(value) or is_exact:
            return FAILED if math.isnan(value) else CONVERGED


@stage()
def _objective(search: Search) -> float:
    """Of the pool: the root of the soft objective, or how far the radius exceeds the largest point's own."""
    chart = search.chart
    if search.budget > 1:
        radius = soft_radius(chart.distances, chart.count, chart.count, search.budget, search.program.scratch)
        return soft_objective(chart.distances, chart.count, radius, search.budget)
    room = 0.0
    for i in range(chart.count):
        room = max(room, chart.distances[i] - chart.depths[i])
    return room


@stage(inline=True)
def _choose_steps(space: Space, search: Search, accuracy: float) -> None:
    chart = search.chart
    for k in range(space.width):
        search.step[k] = search.safe_step[k] = chart.pull[k] / search.program.metric
    if space.curvature != 0:
        solve_on_face(space, chart, search.basis, search.face, chart.pull, search.step, accuracy)


@stage(inline=True)
def _line_search(space: Space, points: Points, search: Search, sole_ball: int, ceiling: float) -> float:
    """Move the centre to where the objective is at most `ceiling`, and give it; NaN if there is no such place.

    A ball that has all the weight may hold the others, and is then the answer, bit for bit.
    """
    copy(search.center.coordinates, search.start.coordinates, space.width)
    search.start.scale = search.center.scale
    for attempt in range(BACKTRACKS):
        if attempt == 0 and sole_ball != NOBODY:
            move_to_point(space, points, search, sole_ball)
        elif attempt == 0:
            _take(space, search, search.step, 1.0)
        else:
            _take(space, search, search.safe_step, 3.0 ** (1 - attempt))
        if draw(space, points, search.center, search.chart):
            value = _objective(search)
            if value <= ceiling:
                return value
    return math.nan


@stage()
def move_to_point(space: Space, points: Points, search: Search, place: int) -> None:
    copy(points.rows[place], search.position[0], space.lead + space.width)
    move_to(space, search.center, points.rows[place:])


@stage()
def _take(space: Space, search: Search, step: Vector, share: float) -> None:
    """The exponential: in the ambient model, cos(√κ t) times the start plus sin(√κ t)/√κ times the direction."""
    start = search.start
    curvature = space.curvature
    norm = math.sqrt(dot(step, step, space.width))
    length = min(share * norm, (1.0 if curvature > 0 else LONGEST_STEP) / math.sqrt(abs(curvature)))
    stretch = sine(curvature, length) / norm if norm > 0 else 0.0
    versine = 2 * curvature * sine(curvature, length / 2) ** 2
    scale = 1.0
    if space.model != FLAT:  # on the unit sphere the step is orthogonal to the start, so this stays 1
        outward = stretch * dot(start.coordinates, step, space.width)
        scale = versine + start.scale * (1 - versine - curvature * outward)
    for k in range(space.width):
        search.target[k] = start.coordinates[k] + (stretch * step[k] - versine * start.coordinates[k]) / scale
    write_center(space, search.target, scale, search.position[0])
    move_to(space, search.center, search.position)
