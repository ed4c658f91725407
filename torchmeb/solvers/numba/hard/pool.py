"""The *pool*: the few points of a set that the pivots choose among, and the columns of M that they need."""

import numpy as np

from torchmeb.solvers.numba.basis import Basis
from torchmeb.solvers.numba.columns import columns_workspace, fill_column, padded_length
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.scan import Scan, argmax
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import FLAT, Space, conformal
from torchmeb.solvers.numba.views import Table, Vector, record


@record
class Pool:
    coordinates: Table
    """A column for each point. A complete pool needs none."""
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


def pool_workspace(width: int, capacity: int, slots: int | None) -> Pool:
    """Without a number of `slots`, the pool is complete."""
    length = padded_length(capacity + 3)  # the matrix product writes whole tiles
    factors, scales, scores = np.ones((3, length))  # flat space leaves the ones alone
    return Pool(
        coordinates=columns_workspace(0 if slots is None else width, capacity),
        factors=factors,
        scales=scales,
        places=np.empty(capacity, np.int64),
        scores=scores,
        columns=np.empty((slots or length, length)),
        capacity=capacity,
        complete=slots is None,
    )


@stage(inline=True)
def admit(space: Space, points: Points, scan: Scan, pool: Pool, basis: Basis) -> None:
    """Append the scan's candidates. Until the set is solved, a weight of 1 marks its points that are in the pool."""
    if pool.count + scan.found > pool.capacity:
        _keep_members(points, pool, basis)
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
    pool.count += found


@stage()
def _keep_members(points: Points, pool: Pool, basis: Basis) -> None:
    """Empty the pool of all but the basis. Its members keep their order in the pool, so none is overwritten."""
    kept = 0
    for i in range(pool.count):
        k = 0
        while k < basis.size and basis.members[k] != i:
            k += 1
        if k == basis.size:
            points.weights[pool.places[i]] = 0
            continue
        pool.factors[kept] = pool.factors[i]
        pool.scales[kept] = pool.scales[i]
        pool.places[kept] = pool.places[i]
        basis.weights[kept] = basis.weights[i]
        basis.members[k] = kept
        kept += 1
    pool.count = kept
    pool.known = 0


@stage(inline=True)
def extend_columns(space: Space, points: Points, pool: Pool, basis: Basis) -> None:
    """The route for few coordinates: copy the new points, and give them their entries in the members' columns."""
    rows = points.rows
    places = pool.places
    factors = pool.factors
    for k in range(space.width):
        target = pool.coordinates[k]
        column = k + space.lead
        for i in range(pool.known, pool.count):
            target[i] = factors[i] * rows[places[i], column]
    if basis.size == 0:
        fill_slot(space, pool, 0, 0, 0)
        start_far_away(pool, basis)
    for k in range(basis.size):
        fill_slot(space, pool, basis.members[k], basis.slots[k], pool.known)


@stage(inline=True)
def fill_slot(space: Space, pool: Pool, point: int, slot: int, start: int) -> None:
    half = pool.scales[point] / 2
    fill_column(pool.coordinates, space.width, point, half, pool.scales, start, pool.count, pool.columns[slot])


@stage(inline=True)
def start_far_away(pool: Pool, basis: Basis) -> None:
    """Given the first point's column. The point that is furthest from it is likely to stay in the support."""
    for k in range(basis.most + 1):
        basis.slots[k] = k
    basis.members[0] = argmax(pool.columns[0], pool.count)
    basis.weights[basis.members[0]] = 1.0
    basis.size = 1
