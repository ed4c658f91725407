"""The backward pass of a hard ball at constant curvature, in closed form on its support.

On small sets it is quicker than `newton.backward`, and it compiles in a fraction of the time. It leaves that one the
unusual sets.

T, P, q and N are those of `barycenter`, and sin²(√κ r)/κ = q. The weights keep the entries of Mλ equal, so their
gradient passes to M through one linear solve. All that reaches M has the form a λᵀ, and we call a the *shares*.
"""

import math

from torchmeb.solvers.numba.geometry.constant_curvature_backward import distance_slope, through_square
from torchmeb.solvers.numba.hard_ball.barycenter import Support, find_barycenter, support_workspace
from torchmeb.solvers.numba.quadratic_program.basis import Basis, basis_workspace, solve_lower, solve_upper, try_to_join
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.sets import EMPTY, OK, Incoming, Outgoing, Points, Sets, focus
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LARGEST_SQUARE,
    LORENTZ,
    SMALLEST_SQUARE,
    SPHERE,
    Space,
    arc,
    conformal,
)
from torchmeb.solvers.numba.vectors import add_multiple, dot, set_offsets

LEAST_COSINE = 0.01
LEAST_DIVISOR = 1e-3
LARGEST_TOTAL = 1e12
"""Near a hemisphere, near the projection's pole and with very deep points, these formulas cancel."""
LARGEST_SYSTEM = 64
"""The centre's gradient for a larger support is quicker by BLAS, which `newton.backward` uses."""


@record
class ClosedForm:
    support: Support
    offsets: Table
    """Each y less the anchor."""
    matrix: Table
    """M."""
    basis: Basis
    shares: Vector
    grad_scales: Vector
    grad_sum: Vector
    """P's."""
    grad_coordinates: Vector
    moment: Vector
    """Σ a s offset."""
    most: int
    cosine: float = 1.0
    """N."""
    grad_objective: float = 0.0
    grad_curvature: float = 0.0


def workspace(space: Space, n: int, has_grad_centers: bool) -> ClosedForm:
    """For sets of up to `n` points."""
    most = min(n, space.width + 1 + (space.curvature > 0), LARGEST_SYSTEM if has_grad_centers else n)
    side = most if has_grad_centers else 0
    return allocate(
        ClosedForm,
        max(most, space.width),
        support=support_workspace(space.width, most),
        offsets=table(most, space.width),
        matrix=table(side, side),
        basis=basis_workspace(side, 0),
        most=most,
    )


@kernel
def differentiate_sets(sets: Sets, incoming: Incoming, outgoing: Outgoing, work: ClosedForm, queue: Queue) -> int:
    """Fill `outgoing` for the sets in the queue. Counts those that are left."""
    space = sets.space
    left = 0
    while advance(queue):
        item = queue.item
        points = focus(sets, item)
        usable = incoming.statuses[item] == OK and _gather(space, points, work)
        grad_unit = _from_radius(space, work, incoming.grad_radii[item]) if usable else 0.0
        if usable and incoming.has_grad_centers:
            _from_center(space, work, incoming.grad_centers[item])
            usable = _through_weights(space, work)
        if usable:
            _to_points(space, points, work, outgoing.points[sets.offsets[item] :])
            outgoing.curvatures[item, 0] = work.grad_curvature
            outgoing.units[item, 0] = grad_unit
        outgoing.finished[item] = usable or incoming.statuses[item] == EMPTY
        left += not outgoing.finished[item]
    return left


@stage(inline=True)
def _gather(space: Space, points: Points, work: ClosedForm) -> bool:
    """Find the support, T, P, q and N. Gives whether the formulas suit them."""
    support = work.support
    places = support.places
    size = 0
    for i in range(points.size):
        places[min(size, work.most)] = i
        size += points.weights[i] > 0
    if not 0 < size <= work.most:
        return False
    support.size = size
    for i in range(size):
        support.weights[i] = points.weights[places[i]]
        if space.model != FLAT:
            conformal(space, points.rows[places[i] :], 1, support.factors[i:], support.scales[i:])
    find_barycenter(space, points, support)
    for i in range(size):
        row = points.rows[places[i]][space.lead :]
        set_offsets(work.offsets[i], support.factors[i], row, support.anchor, space.width)

    total = support.total
    cosine = work.cosine = math.sqrt(1 - space.curvature * support.objective)
    in_range = size == 1 or SMALLEST_SQUARE < support.objective < LARGEST_SQUARE
    return in_range and cosine > LEAST_COSINE and total < LARGEST_TOTAL and total - 1 + cosine > LEAST_DIVISOR * total


@stage(inline=True)
def _from_radius(space: Space, work: ClosedForm, grad_radius: float) -> float:
    """To q and κ. Gives the unit's gradient."""
    objective = work.support.objective
    radius = arc(space.curvature, math.sqrt(objective))
    # ∂q/∂r = 2√q N. That is the sine of the diameter, whose M is 2q.
    sine = 2 * math.sqrt(objective) * work.cosine
    work.grad_objective = space.unit * grad_radius / sine if work.support.size > 1 else 0.0
    slope = distance_slope(space.curvature, 2 * objective, sine, 2 * radius) / 2
    work.grad_curvature = space.unit * grad_radius * slope
    for i in range(work.support.size):
        work.shares[i] = work.grad_scales[i] = 0.0
    for k in range(space.width):
        work.grad_sum[k] = 0.0
    return grad_radius * radius


@stage(inline=True)
def _from_center(space: Space, work: ClosedForm, grad_center: Vector) -> None:
    """The centre is P/N, or P/(T − 1 + N). Leaves the weights' gradient in `shares`."""
    support, grad_sum, cosine = work.support, work.grad_sum, work.cosine
    width, curvature = space.width, space.curvature
    versine = curvature * support.objective / (1 + cosine)
    is_ambient = space.model in (LORENTZ, SPHERE)
    divisor = cosine if is_ambient else support.total - versine
    mean, multiple = support.coordinates, support.total / divisor
    for k in range(width):
        mean[k] = support.anchor[k] + support.shift[k]
    slope = 0.0
    if space.has_height:  # x₀ = √(‖x‖² − 1/κ)
        slope = grad_center[0] / math.sqrt(multiple * multiple * dot(mean, mean, width) - 1 / curvature)
        work.grad_curvature += slope / (2 * curvature * curvature)
    for k in range(width):
        grad_sum[k] = (grad_center[space.lead + k] + slope * multiple * mean[k]) / divisor

    # N = √(1 − κq) has ∂N/∂q = −κ/2N and ∂N/∂κ = −q/2N.
    grad_cosine = -dot(grad_sum, mean, width) * multiple
    work.grad_objective -= grad_cosine * curvature / (2 * cosine)
    work.grad_curvature -= grad_cosine * support.objective / (2 * cosine)
    # The gradient of λs is ⟨grad_sum, y − centre⟩ where T divides, and ⟨grad_sum, y⟩ where it does not.
    common = grad_cosine * versine / support.total - dot(grad_sum, support.shift, width)
    if is_ambient:
        common = dot(grad_sum, support.anchor, width)
    for i in range(support.size):
        grad_mass = dot(grad_sum, work.offsets[i], width) + common
        work.shares[i] = support.scales[i] * grad_mass
        work.grad_scales[i] = support.weights[i] * grad_mass


@stage(inline=True)
def _through_weights(space: Space, work: ClosedForm) -> bool:
    """Replace the weights' gradient by the shares that it sends to M. Gives whether the support is independent."""
    support, basis, matrix, shares = work.support, work.basis, work.matrix, work.shares
    size = support.size
    basis.size = 0
    for i in range(size):
        for j in range(i + 1):
            square = _squared_distance(work.offsets[i], work.offsets[j], space.width)
            matrix[i, j] = matrix[j, i] = support.scales[i] * support.scales[j] * square / 2
            basis.overlaps[j] = matrix[0, j] + matrix[0, i] - matrix[i, j]
        if not try_to_join(basis, 2 * matrix[0, i] * (1 + 4 * size * EPS), 0.0):
            return False
    # Along the edges E, δλ = (EᵀE)⁻¹ Eᵀ δM λ. So the shares are (EᵀE)⁻¹ times the weights' gradient.
    for i in range(size):
        basis.changes[i] = shares[i] - shares[0]
    solve_lower(basis)
    solve_upper(basis)
    for i in range(size):
        shares[i] = basis.changes[i]
        work.grad_scales[i] += support.weights[i] * dot(matrix[i], basis.changes, size) / support.scales[i]
    return True


@stage(reorder=True)
def _squared_distance(first: Vector, second: Vector, width: int) -> float:
    total = 0.0
    for k in range(width):
        total += (first[k] - second[k]) ** 2
    return total


@stage(inline=True)
def _to_points(space: Space, points: Points, work: ClosedForm, grad_points: Table) -> None:
    """From M and P to each y and s, and so to the caller's points and κ."""
    support, shares, moment, grad_coordinates = work.support, work.shares, work.moment, work.grad_coordinates
    weights, scales, width = support.weights, support.scales, space.width
    share_total = 0.0
    for k in range(width):
        moment[k] = 0.0
    for i in range(support.size):
        work.grad_scales[i] += (shares[i] + 2 * work.grad_objective * weights[i]) * support.objective / scales[i]
        shares[i] += work.grad_objective * weights[i]
        add_multiple(moment, shares[i] * scales[i], work.offsets[i], width)
        share_total += shares[i] * scales[i]

    for i in range(support.size):
        offset, factor = work.offsets[i], support.factors[i]
        # ∂(aᵀMλ)/∂yᵢ = sᵢaᵢ Σ λⱼsⱼ (yᵢ − yⱼ) + sᵢλᵢ Σ aⱼsⱼ (yᵢ − yⱼ), and ∂P/∂yᵢ = sᵢλᵢ
        of_share, of_weight = scales[i] * shares[i] * support.total, scales[i] * weights[i]
        for k in range(width):
            from_others = share_total * offset[k] - moment[k] + work.grad_sum[k]
            grad_coordinates[k] = of_share * (offset[k] - support.shift[k]) + of_weight * from_others
        row, grad_point = points.rows[support.places[i]][space.lead :], grad_points[support.places[i]][space.lead :]
        of_row = 0.0
        if space.model != FLAT:
            along_row = dot(grad_coordinates, row, width) if space.model in (LORENTZ, SPHERE) else 0.0
            grad_square = through_square(space, factor, scales[i], along_row, work.grad_scales[i])
            work.grad_curvature += dot(row, row, width) * grad_square
            of_row = -along_row * factor**3 if space.model == SPHERE else 2 * space.curvature * grad_square
        for k in range(width):
            grad_point[k] = factor * grad_coordinates[k] + of_row * row[k]
