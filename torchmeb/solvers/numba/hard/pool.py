"""The *pool*: the few points of a set that the pivots choose among, and the columns of M that they need."""

import math

import numpy as np

from torchmeb.solvers.numba.basis import Basis
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.scan import Scan
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import FLAT, LORENTZ, SPHERE, Space, conformal
from torchmeb.solvers.numba.views import Table, Vector, record


@record
class Pool:
    coordinates: Table
    """A column for each point, so that loops vectorise across points. Rows of zeros make a multiple of four."""
    factors: Vector
    scales: Vector
    places: Vector
    """Positions in the set."""
    scores: Vector
    """Mλ. The furthest point has the highest."""
    columns: Table
    """Of M: one in each of the basis's slots or, where the pool is `complete`, one for each point."""
    capacity: int
    complete: bool
    count: int = 0
    known: int = 0
    """The columns are up to date for so many points."""
    objective: float = 0.0
    """λᵀMλ."""


def pool_workspace(width: int, capacity: int, columns: int | None) -> Pool:
    # An odd number of cache lines keeps the rows out of each other's cache sets.
    stride = -(-(capacity + 3) // 8) * 8 | 8
    coordinates = np.empty((-(-width // 4) * 4, stride))
    coordinates[width:] = 0
    factors, scales, scores = np.ones((3, stride))  # flat space leaves the ones alone
    table = np.empty((stride if columns is None else columns, stride))
    return Pool(coordinates, factors, scales, np.empty(stride, np.int64), scores, table, capacity, columns is None)


@stage(inline=True)
def admit(space: Space, points: Points, scan: Scan, pool: Pool, basis: Basis) -> None:
    """Append the scan's candidates. Until the set is solved, a weight of 1 marks its points that are in the pool."""
    if pool.count + scan.found > pool.capacity:
        _keep_members(space, points, pool, basis)
    first = pool.count
    found = scan.found
    places = scan.candidates
    factors = pool.factors[first:]
    scales = pool.scales[first:]
    for i in range(found):
        pool.places[first + i] = places[i]
        basis.weights[first + i] = 0.0
        points.weights[places[i]] = 1
    for i in range(0 if space.model == FLAT else found):
        if scan.prepared:
            factors[i] = scan.factors[places[i]]
            scales[i] = scan.scales[places[i]]
        else:
            conformal(space, points.rows[places[i] :], 1, factors[i:], scales[i:])
    rows = points.rows
    for k in range(space.width):
        target = pool.coordinates[k][first:]
        column = k + space.lead
        for i in range(found):
            target[i] = factors[i] * rows[places[i], column]
    pool.count += found


@stage()
def _keep_members(space: Space, points: Points, pool: Pool, basis: Basis) -> None:
    """Empty the pool of all but the basis. Its members keep their order in the pool, so none is overwritten."""
    kept = 0
    for i in range(pool.count):
        k = 0
        while k < basis.size and basis.members[k] != i:
            k += 1
        if k == basis.size:
            points.weights[pool.places[i]] = 0
            continue
        for j in range(space.width):
            pool.coordinates[j, kept] = pool.coordinates[j, i]
        pool.scales[kept] = pool.scales[i]
        pool.places[kept] = pool.places[i]
        basis.weights[kept] = basis.weights[i]
        basis.members[k] = kept
        kept += 1
    pool.count = kept
    pool.known = 0


@stage(reorder=True)
def fill_column(pool: Pool, width: int, point: int, start: int, column: Vector) -> None:
    """M between one point of the pool and those from `start` on, four coordinates at a time."""
    half = pool.scales[point] / 2
    scales = pool.scales
    for k in range(0, width, 4):
        a = pool.coordinates[k]
        b = pool.coordinates[k + 1]
        c = pool.coordinates[k + 2]
        d = pool.coordinates[k + 3]
        own_a, own_b, own_c, own_d = a[point], b[point], c[point], d[point]
        for i in range(start, pool.count):
            total = (a[i] - own_a) ** 2 + (b[i] - own_b) ** 2 + (c[i] - own_c) ** 2 + (d[i] - own_d) ** 2
            total += column[i] if k > 0 else 0.0
            column[i] = total * half * scales[i] if k + 4 >= width else total


@stage(inline=True)
def barycenter(space: Space, pool: Pool, basis: Basis, coordinates: Vector) -> float:
    """The centre's y, summed as offsets from the heaviest member. Gives the multiple of y that is the point.

    The objective is summed afresh on the way, as a variance, so that the lower bound owes nothing to the columns.
    """
    masses = basis.changes
    members = basis.members
    count = basis.size + basis.pending
    weight = total = 0.0
    heaviest = 0
    for k in range(count):
        masses[k] = basis.weights[members[k]] * pool.scales[members[k]]
        weight += basis.weights[members[k]]
        total += masses[k]
        heaviest = k if masses[k] > masses[heaviest] else heaviest
    squared_sine = space.curvature * pool.objective
    cosine = math.sqrt(1 - squared_sine)
    versine = 0.0 if space.model == SPHERE else squared_sine / (1 + cosine)
    stretch = versine / (total - versine)
    share = 1 / total
    square = variance = 0.0
    for j in range(space.width):
        row = pool.coordinates[j]
        anchor = row[members[heaviest]]
        shift = 0.0
        for k in range(count):
            shift += masses[k] * (row[members[k]] - anchor)
        shift *= share
        spread = 0.0
        for k in range(count):
            spread += masses[k] * (row[members[k]] - anchor - shift) ** 2
        variance += spread
        coordinates[j] = anchor + (shift + (anchor + shift) * stretch)
        square += coordinates[j] * coordinates[j]
    pool.objective = total * variance / (weight * weight)
    if space.model == SPHERE:
        return 1 / math.sqrt(square)
    return (total - versine) / cosine if space.model == LORENTZ else 1.0
