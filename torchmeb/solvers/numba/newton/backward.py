"""The kernel of the backward pass: implicit differentiation of the optimality conditions, on the support alone.

A ball has Σ μᵢ vᵢ = 0, and dᵢ + rᵢ is the same for its free points. With the directions eᵢ = vᵢ/dᵢ, the adjoint w and
the multipliers β solve the KKT system

    H w + Σ βᵢ eᵢ = rhs,    Σ βᵢ = 0,    ⟨eᵢ, w⟩ the same for all free points,

where rhs is the centre's gradient. Add the radius's own gradient to β. Then the outgoing gradients are those of
Σ μᵢ ⟨w, vᵢ⟩ + Σ βᵢ (dᵢ + rᵢ) with the centre held fixed.
"""

import math

from torchmeb.solvers.numba.certificate import reweigh, set_mean_log
from torchmeb.solvers.numba.geometry.interface import (
    Chart,
    Derivatives,
    Geometry,
    chart_workspace,
    differentiate,
    encode,
    exp,
    fill_distances,
    fill_logs,
    fill_rhs,
    prepare,
    set_hessian,
)
from torchmeb.solvers.numba.kkt import KKTSystem, set_residual, solve_kkt
from torchmeb.solvers.numba.quadratic_program.basis import NOBODY, Basis, basis_workspace
from torchmeb.solvers.numba.quadratic_program.gram import Gram, factor_basis, gram_of_vectors
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import EMPTY, INVALID, Incoming, Outgoing, Points, Sets, focus, is_copy, is_present
from torchmeb.solvers.numba.space import EPS, LARGEST_SQUARE, SMALLEST_SQUARE
from torchmeb.solvers.numba.vectors import add_multiple, copy, dot

COARSE_CENTER = 64
"""A float32 centre that rounding has moved by more epsilons of the radius than this is found again in float64."""
SPARE_DIGITS = 1e-2
"""The KKT system is solved to this share of the gradients' own epsilon, where float64 allows."""


@record
class BackwardWorkspace:
    chart: Chart
    basis: Basis
    system: KKTSystem
    directions: Gram
    """e, for the points of the basis."""
    slots: Indices
    """Their slots in the chart."""
    distances: Vector
    """For every point of the set."""
    shares: Vector
    """β."""
    rhs: Vector
    adjoint: Vector
    start: Table
    anchor: int = NOBODY
    """The slot of a free point."""
    boundary: int = NOBODY
    """The slot of the point that attains a soft radius."""
    objective: float = 0.0
    """√(Σ λd²)."""


def workspace(space: Geometry, n: int, most_capped: int) -> BackwardWorkspace:
    """For sets of up to `n` points."""
    most = min(n, space.width + 2)
    capacity = min(n, most_capped + 2 * most + 4)
    return allocate(
        BackwardWorkspace,
        max(n, space.width),
        chart=chart_workspace(space, n, capacity),
        basis=basis_workspace(most, capacity),
        system=allocate(KKTSystem, space.width),
        directions=gram_of_vectors(table(most + 1, space.width)),
        start=table(1, space.length),
    )


@kernel
def differentiate_sets(
    sets: Sets, incoming: Incoming, outgoing: Outgoing, found: Derivatives, work: BackwardWorkspace, queue: Queue
) -> int:
    """Fill `outgoing` for the queue's unfinished sets, pointing `found` at each one's part. Counts those left."""
    space = sets.space
    left = 0
    while advance(queue):
        item = queue.item
        outgoing.finished[item] |= incoming.statuses[item] == EMPTY
        if outgoing.finished[item]:
            continue
        points = focus(sets, item)
        if incoming.statuses[item] == INVALID or not _chart_support(space, points, incoming, item, work):
            left += 1
            continue
        outgoing.finished[item] = True
        start = sets.offsets[item]
        found.points = outgoing.points[start:]
        found.curvatures = outgoing.curvatures[item]
        found.units = outgoing.units[item]
        _share_radius(incoming, item, work)
        _set_rhs(space, incoming, item, work, found)
        _solve(space, points, incoming, work)
        if points.has_caps:
            grad_objective = incoming.grad_radii[item] if incoming.reports_objective else 0.0
            _to_caps(space, points, work, grad_objective, outgoing.caps[start:])
        _to_points(space, points, work, found, outgoing.radii[start:])
    return left


@stage(inline=True)
def _chart_support(space: Geometry, points: Points, incoming: Incoming, item: int, work: BackwardWorkspace) -> bool:
    """Gives whether the formulas suit the set."""
    chart = work.chart
    weights = work.basis.weights
    center = incoming.centers[item:]
    if not _gather(points, incoming.is_soft, work):
        return False
    for i in range(chart.count):
        prepare(space, points, chart, chart.places[i], chart.places[i] + 1)
    work.boundary = NOBODY
    if incoming.is_soft and not incoming.reports_objective and incoming.grad_radii[item] != 0:
        _find_boundary(space, points, center, work)
    if chart.count == 1:  # a lone point is the centre, and a rounding away from it would be all direction
        center = points.rows[chart.places[0] :]
    encode(space, chart, center)
    if not fill_logs(space, points, chart):
        return False

    square = 0.0
    for i in range(chart.count):
        square += weights[i] * chart.distances[i] ** 2
    work.objective = math.sqrt(square)
    if not SMALLEST_SQUARE < square < LARGEST_SQUARE:
        return square == 0 and _is_center(space, points, center, chart)
    is_coarse = incoming.epsilon > EPS and chart.rounding_error > COARSE_CENTER * work.objective
    return not is_coarse or _undo_rounding(space, points, work, incoming.epsilon)


@stage(inline=True)
def _gather(points: Points, is_soft: bool, work: BackwardWorkspace) -> bool:
    """Put the support in the chart. Gives whether it fits."""
    chart = work.chart
    places, given, capacity = chart.places, points.weights, chart.capacity
    count = 0
    for i in range(points.size):  # without a branch, which would be hard to predict
        places[min(count, capacity)] = i
        count += given[i] > 0
    if not 0 < count <= capacity - (count < points.size):  # a soft radius may need one more slot
        return False
    chart.count = count
    work.anchor = NOBODY
    largest = 0.0
    for i in range(count):
        work.basis.weights[i] = given[places[i]]
        work.anchor = work.anchor if is_soft and points.capped[places[i]] else i
        largest = max(largest, points.radii[places[i]] if points.has_radii else 0.0)
    if points.has_radii:
        for i in range(count):
            chart.radius_deficits[i] = largest - points.radii[places[i]]
    return True


@stage(inline=True)
def _find_boundary(space: Geometry, points: Points, center: Table, work: BackwardWorkspace) -> None:
    """A free point attains a soft radius; or else the furthest that is not capped. Without one, the radius is 0."""
    chart = work.chart
    work.boundary = work.anchor
    if work.anchor != NOBODY:
        return
    prepare(space, points, chart, 0, points.size)
    fill_distances(space, points, chart, center, work.distances)
    furthest = -1.0
    for i in range(points.size):
        if points.weights[i] == 0 and is_present(points, i) and work.distances[i] > furthest:
            furthest = work.distances[i]
            chart.places[chart.count] = i
    if furthest >= 0:
        work.boundary = chart.count
        work.basis.weights[chart.count] = 0.0
        chart.count += 1


@stage(inline=True)
def _is_center(space: Geometry, points: Points, center: Table, chart: Chart) -> bool:
    """Whether the support is the centre itself, and not points so near it that their squares underflow."""
    copies = 0
    for i in range(chart.count):
        copies += is_copy(space, points.rows[chart.places[i]], center[0])
    return copies == chart.count


@stage(inline=True)
def _undo_rounding(space: Geometry, points: Points, work: BackwardWorkspace, epsilon: float) -> bool:
    """One Newton step on Σ μv = 0. The weights keep digits that the centre of a small ball far out has lost."""
    chart = work.chart
    basis = work.basis
    step = work.adjoint
    weights = work.shares
    copy(basis.weights, weights, chart.count)
    if points.has_radii:
        reweigh(chart, weights, -1)
    set_mean_log(space, chart, weights)
    set_hessian(space, chart, weights)
    basis.size = basis.members[0] = 0
    for k in range(space.width):
        step[k] = 0.0
    solve_kkt(space, chart, work.directions, basis, work.system, chart.mean_log, step, epsilon)
    if not math.sqrt(dot(step, step, space.width)) <= 2 * epsilon * chart.rounding_error:
        return True  # more than rounding is amiss: the solver stopped early
    copy(chart.center[0], work.start[0], space.length)
    exp(space, chart, work.start, step, 1.0)
    return fill_logs(space, points, chart)


@stage(inline=True)
def _share_radius(incoming: Incoming, item: int, work: BackwardWorkspace) -> None:
    """The radius's gradient in the distances, at a fixed centre."""
    chart = work.chart
    grad_radius = incoming.grad_radii[item]
    for i in range(chart.count):
        share = work.basis.weights[i]
        if incoming.is_soft and incoming.reports_objective:
            share *= chart.distances[i] / work.objective if work.objective > 0 else 0.0
        elif incoming.is_soft:
            share = 1.0 if i == work.boundary else 0.0
        work.shares[i] = grad_radius * share


@stage(inline=True)
def _set_rhs(space: Geometry, incoming: Incoming, item: int, work: BackwardWorkspace, found: Derivatives) -> None:
    chart = work.chart
    grad_radius = incoming.grad_radii[item]
    if incoming.has_grad_centers:
        fill_rhs(space, chart, incoming.grad_centers[item], work.rhs, found)
    else:
        for k in range(space.width):
            work.rhs[k] = 0.0
    # The other radii are stationary in the centre. A soft one is one point's distance, and so moves with it.
    if work.boundary != NOBODY and chart.distances[work.boundary] > 0:
        add_multiple(work.rhs, -grad_radius / chart.distances[work.boundary], chart.logs[work.boundary], space.width)


@stage(inline=True)
def _solve(space: Geometry, points: Points, incoming: Incoming, work: BackwardWorkspace) -> None:
    """The KKT system. The weights become μ."""
    chart = work.chart
    basis = work.basis
    if points.has_radii:
        reweigh(chart, basis.weights, -1)
    is_zero = True
    for k in range(space.width):
        work.adjoint[k] = 0.0
        is_zero &= work.rhs[k] == 0
    if is_zero:
        return

    set_hessian(space, chart, basis.weights)
    free = 0
    for i in range(chart.count):
        if basis.weights[i] > 0 and not (incoming.is_soft and points.capped[chart.places[i]]) and free < basis.most:
            reciprocal = 1 / chart.distances[i] if chart.distances[i] > 0 else 0.0
            direction = work.directions.rows[free]
            for k in range(space.width):
                direction[k] = reciprocal * chart.logs[i, k]
            work.slots[free] = i
            basis.members[free] = free
            free += 1
    basis.size = 0
    if free:
        factor_basis(work.directions, basis, free, 0.0)
    accuracy = max(256 * EPS, SPARE_DIGITS * incoming.epsilon)
    solve_kkt(space, chart, work.directions, basis, work.system, work.rhs, work.adjoint, accuracy)
    set_residual(space, chart, work.directions, basis, work.system, work.rhs, work.adjoint)
    for k in range(basis.size):
        work.shares[work.slots[basis.members[k]]] -= basis.changes[k]


@stage(inline=True)
def _to_caps(
    space: Geometry, points: Points, work: BackwardWorkspace, grad_objective: float, grad_caps: Vector
) -> None:
    """Raising a cap moves weight to its point: from a free one or, where there is none, from the nearest capped one."""
    chart = work.chart
    distances = chart.distances
    donor = work.anchor
    if donor == NOBODY:
        donor = 0
        for i in range(chart.count):
            donor = i if work.basis.weights[i] > 0 and distances[i] < distances[donor] else donor
    # ∂/∂cᵢ = ⟨w, vᵢ − v_donor⟩ through the centre, and (dᵢ² − d_donor²)/2U in the objective's root U.
    along_donor = dot(work.adjoint, chart.logs[donor], space.width)
    grad_square = grad_objective / (2 * work.objective) if work.objective > 0 else 0.0
    for i in range(chart.count):
        if points.capped[chart.places[i]]:
            through_center = dot(work.adjoint, chart.logs[i], space.width) - along_donor
            gain = (distances[i] - distances[donor]) * (distances[i] + distances[donor])
            grad_caps[chart.places[i]] = through_center + grad_square * gain


@stage(inline=True)
def _to_points(
    space: Geometry, points: Points, work: BackwardWorkspace, found: Derivatives, grad_radii: Vector
) -> None:
    chart = work.chart
    shares = work.shares
    for i in range(chart.count):
        if points.has_radii:
            grad_radii[chart.places[i]] = shares[i]
        shares[i] = shares[i] / chart.distances[i] if chart.distances[i] > 0 else 0.0  # of ½d², in place of d
    differentiate(space, points, chart, work.basis.weights, work.adjoint, shares, found)
