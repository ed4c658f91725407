"""The backward pass of a soft ball or a ball of balls: `solvers.torch.gradients`, with its derivatives written out.

Once the adjoint system has given a tangent vector w and shares β, the gradients are those of
Σ μᵢ ⟨w, vᵢ⟩ + Σ βᵢ (dᵢ + rᵢ) with the centre held fixed.
"""

import math

import numpy as np

from torchmeb.solvers.numba.basis import Basis, basis_workspace
from torchmeb.solvers.numba.chain_rule import Incoming, Outgoing, arc_slope, through_height, through_model
from torchmeb.solvers.numba.jit import kernel, stage
from torchmeb.solvers.numba.sets import EMPTY, INVALID, Points, focus, is_copy
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LARGEST_SQUARE,
    LORENTZ,
    SMALLEST_SQUARE,
    SPHERE,
    Center,
    Space,
    center_workspace,
    move_to,
)
from torchmeb.solvers.numba.tangent.chart import Chart, append, chart_workspace, draw, reweigh, weigh
from torchmeb.solvers.numba.tangent.face import Face, face_workspace, join_face, set_residual, solve_on_face
from torchmeb.solvers.numba.tangent.survey import Survey, measure_reaches, outlier_budget, prepare, survey_workspace
from torchmeb.solvers.numba.threads import Queue, advance
from torchmeb.solvers.numba.vectors import add_multiple, dot, set_offsets
from torchmeb.solvers.numba.views import Table, Vector, borrow, record

CAP_ROUNDINGS = 64
"""A weight within so many roundings of the cap is at it."""


@record
class Adjoint:
    survey: Survey
    center: Center
    chart: Chart
    basis: Basis
    face: Face
    shares: Vector
    force: Vector
    step: Vector
    """w."""
    by_coordinates: Vector
    by_center: Vector
    """The gradient of the centre's y. It matters where that follows the curvature."""
    unused: Vector
    nu: float
    reports_objective: bool
    epsilon: float
    by_center_scale: float = 0.0
    by_curvature: float = 0.0
    by_unit: float = 0.0


class Plan:
    """The sizes of the workspace for sets of up to `n` points."""

    def __init__(self, space: Space, n: int, nu: float | None, reports_objective: bool, epsilon: float) -> None:
        self.width = space.width
        self.n = n
        self.nu = nu or 0.0
        self.reports_objective = reports_objective
        self.epsilon = epsilon
        self.support = min(n, space.width + 1)
        self.capacity = min(n, int(self.nu * n) + 2 * self.support + 4)
        self.bytes = 8 * (self.capacity * (space.width + 10) + self.support**2 + 5 * n)

    def workspaces(self) -> tuple[Adjoint]:
        width = self.width
        force, step, by_coordinates, by_center, unused = np.empty((5, width + 1))  # with room for an x₀
        adjoint = Adjoint(
            survey=survey_workspace(self.n),
            center=center_workspace(width),
            chart=chart_workspace(width, self.capacity),
            basis=basis_workspace(self.support, self.capacity),
            face=face_workspace(width),
            shares=np.empty(self.capacity),
            force=force,
            step=step,
            by_coordinates=by_coordinates,
            by_center=by_center,
            unused=unused,
            nu=self.nu,
            reports_objective=self.reports_objective,
            epsilon=self.epsilon,
        )
        return (adjoint,)


@kernel
def pull_back_sets(
    space: Space,
    points: Points,
    offsets: Vector,
    incoming: Incoming,
    outgoing: Outgoing,
    adjoint: Adjoint,
    queue: Queue,
) -> int:
    """Fill `outgoing` for the sets in the queue. Counts those that are declined."""
    space, offsets, incoming, outgoing, queue = borrow((space, offsets, incoming, outgoing, queue))
    whole, own, adjoint = borrow((points, points, adjoint))
    declined = 0
    while advance(queue):
        item = queue.item
        if incoming.statuses[item] == EMPTY:
            continue
        focus(own, whole, offsets, item)
        center = incoming.centers[item:]
        usable = incoming.statuses[item] != INVALID and _gather(space, own, center, incoming.by_radii[item], adjoint)
        if usable:
            _set_force(space, adjoint, incoming.by_centers[item], incoming.has_by_centers)
            _solve(space, own, adjoint)
            _to_points(
                space, own, center, adjoint, outgoing.by_points[offsets[item] :], outgoing.by_radii[offsets[item] :]
            )
            outgoing.by_curvature[item] = adjoint.by_curvature
            outgoing.by_unit[item] = adjoint.by_unit
        outgoing.declined[item] = not usable
        declined += not usable
    return declined


@stage(inline=True)
def _gather(space: Space, points: Points, center: Table, by_radius: float, adjoint: Adjoint) -> bool:
    """Chart the support, and give the radius's gradient its shares. Gives whether the formulas suit the set."""
    survey = adjoint.survey
    chart = adjoint.chart
    weights = adjoint.basis.weights
    prepare(space, points, survey)
    budget = outlier_budget(adjoint.nu, survey.present)
    adjoint.basis.cap = (1 - CAP_ROUNDINGS * adjoint.epsilon) / budget if budget > 1 else math.inf
    move_to(space, adjoint.center, center)
    has_boundary = adjoint.nu > 0 and not adjoint.reports_objective and by_radius != 0
    boundary = _boundary(space, points, center, adjoint) if has_boundary else -1

    chart.count = 0
    for i in range(points.size):
        if points.weights[i] > 0 or i == boundary:
            if chart.count == chart.capacity:
                return False
            weights[chart.count] = points.weights[i]
            append(space, points, survey, chart, i)
    if not draw(space, points, adjoint.center, chart):
        return False

    square = 0.0
    for i in range(chart.count):
        square += weights[i] * chart.distances[i] ** 2
    for i in range(chart.count):
        share = weights[i]
        if adjoint.reports_objective:
            share *= chart.distances[i] / math.sqrt(square) if square > 0 else 0.0
        elif adjoint.nu > 0:
            share = 1.0 if chart.places[i] == boundary else 0.0
        adjoint.shares[i] = by_radius * space.unit * share
    return SMALLEST_SQUARE < square < LARGEST_SQUARE or (square == 0 and _holds_center(space, points, center, chart))


@stage(inline=True)
def _holds_center(space: Space, points: Points, center: Table, chart: Chart) -> bool:
    """Whether the support is the centre itself, and not points so near it that their squares underflow."""
    copies = 0
    for i in range(chart.count):
        copies += is_copy(space, points.rows[chart.places[i]], center[0])
    return copies == chart.count > 0


@stage(inline=True)
def _boundary(space: Space, points: Points, center: Table, adjoint: Adjoint) -> int:
    """The point that sets a soft radius: the furthest whose weight is not capped. Without one, −1."""
    measure_reaches(space, points, adjoint.center, center[0], adjoint.survey)
    boundary = -1
    furthest = -0.5
    for i in range(points.size):
        if points.weights[i] < adjoint.basis.cap and adjoint.survey.reaches[i] > furthest:
            boundary = i
            furthest = adjoint.survey.reaches[i]
    return boundary


@stage(inline=True)
def _set_force(space: Space, adjoint: Adjoint, by_center: Vector, has_by_center: bool) -> None:
    """The centre's gradient as a tangent vector."""
    center = adjoint.center
    force = adjoint.force
    adjoint.by_curvature = 0.0
    if not has_by_center:
        for k in range(space.width):
            force[k] = 0.0
        return
    adjoint.by_curvature = through_height(space, center.coordinates, center.scale, by_center, force)
    if space.model in (LORENTZ, SPHERE):
        outward = dot(force, center.coordinates, space.width)
        add_multiple(force, -space.curvature * center.scale * outward, center.coordinates, space.width)
    else:
        for k in range(space.width):
            force[k] /= center.scale


@stage(inline=True)
def _solve(space: Space, points: Points, adjoint: Adjoint) -> None:
    """H w + Σ βᵢ eᵢ = force, with ⟨eᵢ, w⟩ the same for all free points. The chart's vectors become the directions e."""
    chart = adjoint.chart
    basis = adjoint.basis
    width = space.width
    if points.has_radii:
        reweigh(chart, basis.weights, -1)
    weigh(space, chart, basis.weights)
    moves_with_center = adjoint.nu > 0 and not adjoint.reports_objective  # a soft radius is one point's distance
    for i in range(chart.count):
        distance = chart.distances[i]
        reciprocal = 1 / distance if distance > 0 else 0.0
        chart.bends[i] *= distance * distance
        for k in range(width):
            chart.vectors[i, k] *= reciprocal
        if moves_with_center:
            add_multiple(adjoint.force, -adjoint.shares[i], chart.vectors[i], width)
    for k in range(width):
        adjoint.step[k] = 0.0
    if dot(adjoint.force, adjoint.force, width) == 0:
        return

    basis.size = 0
    basis.members[0] = 0
    for i in range(chart.count):
        if 0 < basis.weights[i] < basis.cap:
            join_face(space, chart, basis, i)
    solve_on_face(space, chart, basis, adjoint.face, adjoint.force, adjoint.step, 256 * EPS)
    set_residual(space, chart, basis, adjoint.face, adjoint.force, adjoint.step)
    for k in range(basis.size):
        adjoint.shares[basis.members[k]] += basis.changes[k]


@stage(inline=True)
def _to_points(
    space: Space, points: Points, center: Table, adjoint: Adjoint, by_points: Table, by_radii: Vector
) -> None:
    chart = adjoint.chart
    adjoint.by_unit = adjoint.by_center_scale = 0.0
    for k in range(space.width):
        adjoint.by_center[k] = 0.0
    for i in range(chart.count):
        place = chart.places[i]
        by_scale = _differentiate(space, points.rows[place][space.lead :], adjoint, i)
        adjoint.by_curvature += through_model(
            space,
            points.rows[place],
            chart.factors[i],
            chart.scales[i],
            adjoint.by_coordinates,
            by_scale,
            by_points[place],
        )
        adjoint.by_unit += adjoint.shares[i] * chart.distances[i] / space.unit
        if points.has_radii:
            by_radii[place] = adjoint.shares[i] / space.unit
    if space.model not in (FLAT, SPHERE):  # the centre is held fixed as the caller has it, so its y and s follow κ
        scale = adjoint.center.scale
        factor = 1 / scale if space.model == LORENTZ else 1.0
        adjoint.by_curvature += through_model(
            space, center[0], factor, scale, adjoint.by_center, adjoint.by_center_scale, adjoint.unused
        )


@stage(reorder=True)
def _differentiate(space: Space, row: Vector, adjoint: Adjoint, i: int) -> float:
    """Of μ ψ ⟨w, σ⟩ + β d for one point, where ψσ is its logarithm: σ = sᵢ(yᵢ − y) + κMy, of length sin(√κ d)/√κ.

    It sets the gradient of yᵢ, gives that of sᵢ, and adds to those of the centre and the curvature.
    """
    chart = adjoint.chart
    width = space.width
    curvature = space.curvature
    base = adjoint.center.coordinates
    step = adjoint.step
    offset = adjoint.by_coordinates
    scale = chart.scales[i]
    distance = chart.distances[i]
    set_offsets(offset, chart.factors[i], row, base, width)
    both_scales = adjoint.center.scale * scale
    entry = both_scales * dot(offset, offset, width) / 2  # M
    along_offset = dot(step, offset, width)
    along_base = dot(step, base, width)

    pull = adjoint.basis.weights[i]  # μψ
    by_entry = 0.0
    if entry > 0:
        sine = math.sqrt(entry * (2 - curvature * entry))
        ratio = distance / sine  # ψ
        by_ratio = pull * (scale * along_offset + curvature * entry * along_base)
        by_distance = adjoint.shares[i] + by_ratio / sine
        by_sine = -by_ratio * ratio / sine
        pull *= ratio
        by_entry = (by_distance + by_sine * (1 - curvature * entry)) / sine + pull * curvature * along_base
        adjoint.by_curvature += by_distance * 2 * arc_slope(curvature, entry / 2)
        adjoint.by_curvature += entry * (pull * along_base - by_sine * entry / (2 * sine))
    by_center = adjoint.by_center
    for k in range(width):
        offset[k] = pull * scale * step[k] + by_entry * both_scales * offset[k]
        by_center[k] += pull * curvature * entry * step[k] - offset[k]
    adjoint.by_center_scale += by_entry * entry / adjoint.center.scale
    return pull * along_offset + by_entry * entry / scale
