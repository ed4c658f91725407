"""The backward pass of a hard ball, in closed form on its support.

T, P, q and N are those of `barycenter`, and sin²(√κ r)/κ = q. The weights keep Mλ level, so the gradient that reaches
them passes to M through one linear solve. All that reaches M has the form a λᵀ, and we call a the *shares*.
"""

import math

import numpy as np

from torchmeb.solvers.numba.barycenter import Mixture, balance, mixture_workspace
from torchmeb.solvers.numba.basis import Basis, basis_workspace, solve_lower, solve_upper, try_to_join
from torchmeb.solvers.numba.chain_rule import Incoming, Outgoing, arc_slope, through_height, through_model
from torchmeb.solvers.numba.jit import kernel, stage
from torchmeb.solvers.numba.sets import EMPTY, OK, Points, focus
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
from torchmeb.solvers.numba.threads import Queue, advance
from torchmeb.solvers.numba.vectors import add_multiple, dot, set_offsets
from torchmeb.solvers.numba.views import Table, Vector, borrow, record

LEAST_COSINE = 0.01
LEAST_DIVISOR = 1e-3
LARGEST_TOTAL = 1e12
"""Near a hemisphere, near the projection's pole and with very deep points, these formulas cancel."""


@record
class Adjoint:
    """Each `by_` is the gradient with respect to what it names."""

    offsets: Table
    """Each y less the anchor."""
    table: Table
    """M."""
    basis: Basis
    shares: Vector
    by_scales: Vector
    by_sum: Vector
    """P's."""
    by_coordinates: Vector
    moment: Vector
    """Σ a s offset."""
    by_objective: float = 0.0
    by_curvature: float = 0.0


class Plan:
    """The sizes of the workspace for sets of up to `n` points."""

    def __init__(self, space: Space, n: int) -> None:
        self.width = space.width
        self.most = min(n, space.width + 1 + (space.curvature > 0))
        self.bytes = 8 * self.most * (space.width + 2 * self.most)

    def workspaces(self) -> tuple[Mixture, Adjoint]:
        most = self.most
        shares, by_scales = np.empty((2, most))
        by_sum, by_coordinates, moment = np.empty((3, self.width))
        adjoint = Adjoint(
            offsets=np.empty((most, self.width)),
            table=np.empty((most, most)),
            basis=basis_workspace(most, 0),
            shares=shares,
            by_scales=by_scales,
            by_sum=by_sum,
            by_coordinates=by_coordinates,
            moment=moment,
        )
        return mixture_workspace(self.width, most), adjoint


@kernel
def pull_back_sets(
    space: Space,
    points: Points,
    offsets: Vector,
    incoming: Incoming,
    outgoing: Outgoing,
    support: Mixture,
    adjoint: Adjoint,
    queue: Queue,
) -> int:
    """Fill `outgoing` for the sets in the queue. Counts those that are declined."""
    space, offsets, incoming, outgoing, queue = borrow((space, offsets, incoming, outgoing, queue))
    whole, own, support, adjoint = borrow((points, points, support, adjoint))
    declined = 0
    while advance(queue):
        item = queue.item
        if incoming.statuses[item] == EMPTY:
            continue
        focus(own, whole, offsets, item)
        usable = incoming.statuses[item] == OK and _gather(space, own, support, adjoint)
        if usable:
            _from_radius(space, support, adjoint, incoming.by_radii[item] * space.unit)
        if usable and incoming.has_by_centers:
            _from_center(space, support, adjoint, incoming.by_centers[item])
            usable = _through_weights(space, support, adjoint)
        if usable:
            _to_points(space, own, support, adjoint, outgoing.by_points[offsets[item] :])
            outgoing.by_curvature[item] = adjoint.by_curvature
            outgoing.by_unit[item] = incoming.by_radii[item] * arc(space.curvature, math.sqrt(support.objective))
        outgoing.declined[item] = not usable
        declined += not usable
    return declined


@stage(inline=True)
def _gather(space: Space, points: Points, support: Mixture, adjoint: Adjoint) -> bool:
    """Find the support, T, P and q. Gives whether the formulas suit them."""
    places = support.places
    most = adjoint.basis.most
    size = 0
    for i in range(points.size):
        places[min(size, most)] = i
        size += points.weights[i] > 0
    if not 0 < size <= most:
        return False
    support.size = size
    for i in range(size):
        support.weights[i] = points.weights[places[i]]
        if space.model != FLAT:
            conformal(space, points.rows[places[i] :], 1, support.factors[i:], support.scales[i:])
    balance(space, points, support)

    for i in range(size):
        row = points.rows[places[i]][space.lead :]
        set_offsets(adjoint.offsets[i], support.factors[i], row, support.anchor, space.width)
    total = support.total
    objective = support.objective
    cosine = math.sqrt(1 - space.curvature * objective)
    in_range = size == 1 or SMALLEST_SQUARE < objective < LARGEST_SQUARE
    return in_range and cosine > LEAST_COSINE and total < LARGEST_TOTAL and total - 1 + cosine > LEAST_DIVISOR * total


@stage(inline=True)
def _from_radius(space: Space, support: Mixture, adjoint: Adjoint, by_radius: float) -> None:
    objective = support.objective
    cosine = math.sqrt(1 - space.curvature * objective)
    adjoint.by_objective = by_radius / (2 * math.sqrt(objective) * cosine) if support.size > 1 else 0.0
    adjoint.by_curvature = by_radius * arc_slope(space.curvature, objective)
    for i in range(support.size):
        adjoint.shares[i] = adjoint.by_scales[i] = 0.0
    for k in range(space.width):
        adjoint.by_sum[k] = 0.0


@stage(inline=True)
def _from_center(space: Space, support: Mixture, adjoint: Adjoint, by_center: Vector) -> None:
    """Leaves the weights' gradient in `shares`."""
    width = space.width
    by_sum = adjoint.by_sum
    cosine = math.sqrt(1 - space.curvature * support.objective)
    versine = space.curvature * support.objective / (1 + cosine)
    ambient = space.model in (LORENTZ, SPHERE)
    divisor = cosine if ambient else support.total - versine
    mean = support.coordinates
    for k in range(width):
        mean[k] = support.anchor[k] + support.shift[k]
    adjoint.by_curvature += through_height(space, mean, support.total / divisor, by_center, by_sum)
    for k in range(width):
        by_sum[k] /= divisor

    by_cosine = -dot(by_sum, mean, width) * support.total / divisor
    adjoint.by_objective -= by_cosine * space.curvature / (2 * cosine)
    adjoint.by_curvature -= by_cosine * support.objective / (2 * cosine)
    # The gradient of λs is ⟨by_sum, y − centre⟩ where T divides, and ⟨by_sum, y⟩ where it does not.
    level = by_cosine * versine / support.total - dot(by_sum, support.shift, width)
    if ambient:
        level = dot(by_sum, support.anchor, width)
    for i in range(support.size):
        by_mass = dot(by_sum, adjoint.offsets[i], width) + level
        adjoint.shares[i] = support.scales[i] * by_mass
        adjoint.by_scales[i] = support.weights[i] * by_mass


@stage(inline=True)
def _through_weights(space: Space, support: Mixture, adjoint: Adjoint) -> bool:
    """Replace the weights' gradient by the shares that it sends to M. Gives whether the support is independent."""
    basis = adjoint.basis
    table = adjoint.table
    shares = adjoint.shares
    size = support.size
    basis.size = 0
    for i in range(size):
        for j in range(i + 1):
            square = _squared_distance(adjoint.offsets[i], adjoint.offsets[j], space.width)
            table[i, j] = table[j, i] = support.scales[i] * support.scales[j] * square / 2
            basis.overlaps[j] = table[0, j] + table[0, i] - table[i, j]
        if not try_to_join(basis, 2 * table[0, i] * (1 + 4 * size * EPS), 0.0):
            return False
    for i in range(size):
        basis.changes[i] = shares[i] - shares[0]
    solve_lower(basis)
    solve_upper(basis)
    for i in range(size):
        shares[i] = basis.changes[i]
        adjoint.by_scales[i] += support.weights[i] * dot(table[i], basis.changes, size) / support.scales[i]
    return True


@stage(inline=True)
def _to_points(space: Space, points: Points, support: Mixture, adjoint: Adjoint, by_points: Table) -> None:
    """From M and P to each y and s, and so to the caller's points."""
    shares = adjoint.shares
    weights = support.weights
    for i in range(support.size):
        adjoint.by_scales[i] += (
            (shares[i] + 2 * adjoint.by_objective * weights[i]) * support.objective / support.scales[i]
        )
        shares[i] += adjoint.by_objective * weights[i]
    share_total = _set_moment(space, support, adjoint)

    mean, moment, by_sum, by_coordinates = support.shift, adjoint.moment, adjoint.by_sum, adjoint.by_coordinates
    for i in range(support.size):
        offset = adjoint.offsets[i]
        scale = support.scales[i]
        pull = shares[i] * support.total
        weight = weights[i]
        for k in range(space.width):
            by_coordinates[k] = scale * (
                pull * (offset[k] - mean[k]) + weight * (share_total * offset[k] - moment[k] + by_sum[k])
            )
        place = support.places[i]
        adjoint.by_curvature += through_model(
            space, points.rows[place], support.factors[i], scale, by_coordinates, adjoint.by_scales[i], by_points[place]
        )


@stage(reorder=True)
def _squared_distance(first: Vector, second: Vector, width: int) -> float:
    total = 0.0
    for k in range(width):
        total += (first[k] - second[k]) ** 2
    return total


@stage(reorder=True)
def _set_moment(space: Space, support: Mixture, adjoint: Adjoint) -> float:
    """Gives Σ a s."""
    total = 0.0
    for k in range(space.width):
        adjoint.moment[k] = 0.0
    for i in range(support.size):
        mass = adjoint.shares[i] * support.scales[i]
        add_multiple(adjoint.moment, mass, adjoint.offsets[i], space.width)
        total += mass
    return total
