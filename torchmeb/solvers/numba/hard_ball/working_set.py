"""The working set: the few points of a set that the pivots choose among, and the columns of M that they need."""

import math

from torchmeb.solvers.numba.columns import columns_workspace, fill_column
from torchmeb.solvers.numba.quadratic_program.basis import Basis
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, padded_length, table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.scan import Scan
from torchmeb.solvers.numba.selection import argmax
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import FLAT, Space, conformal


@record
class WorkingSet:
    coordinates: Table
    """A column for each point. With the whole matrix at hand, there are none."""
    factors: Vector
    scales: Vector
    places: Indices
    """Positions in the set."""
    scores: Vector
    """Mλ. The furthest point has the highest."""
    columns: Table
    """Of −M, which stands for the Gram matrix: one for each slot of the basis, or with `has_matrix` for each point."""
    capacity: int
    has_matrix: bool
    count: int = 0
    known: int = 0
    """The columns are up to date for so many points."""
    objective: float = 0.0
    """λᵀMλ."""


def working_set_workspace(width: int, capacity: int, slots: int | None) -> WorkingSet:
    """Without a number of `slots`, the working set has the whole matrix."""
    working = allocate(
        WorkingSet,
        capacity,
        coordinates=columns_workspace(0 if slots is None else width, capacity),
        columns=table(slots or capacity, padded_length(capacity)),
        capacity=capacity,
        has_matrix=slots is None,
    )
    working.factors[:] = working.scales[:] = 1  # flat space leaves them alone
    return working


@stage(inline=True)
def admit(space: Space, points: Points, scan: Scan, working: WorkingSet, basis: Basis) -> None:
    """Append the scan's candidates. Until the set is solved, a weight of 1 marks the points that were admitted."""
    if working.count + scan.found > working.capacity:
        _keep_members(points, working, basis)
    first = working.count
    found = scan.found
    places = scan.candidates
    factors = working.factors[first:]
    scales = working.scales[first:]
    for i in range(found):
        working.places[first + i] = places[i]
        basis.weights[first + i] = 0.0
        basis.caps[first + i] = math.inf
        points.weights[places[i]] = 1
    if space.model != FLAT:
        for i in range(found):
            if scan.prepared:
                factors[i] = scan.factors[places[i]]
                scales[i] = scan.scales[places[i]]
            else:
                conformal(space, points.rows[places[i] :], 1, factors[i:], scales[i:])
    working.count += found


@stage()
def _keep_members(points: Points, working: WorkingSet, basis: Basis) -> None:
    """Empty the working set of all but the basis. Its members keep their order, so none is overwritten."""
    kept = 0
    for i in range(working.count):
        k = 0
        while k < basis.size and basis.members[k] != i:
            k += 1
        if k == basis.size:
            points.weights[working.places[i]] = 0
            continue
        working.factors[kept] = working.factors[i]
        working.scales[kept] = working.scales[i]
        working.places[kept] = working.places[i]
        basis.weights[kept] = basis.weights[i]
        basis.members[k] = kept
        kept += 1
    working.count = kept
    working.known = 0


@stage(inline=True)
def extend_columns(space: Space, points: Points, working: WorkingSet, basis: Basis) -> None:
    """The route for few coordinates: copy the new points, and give them their entries in the members' columns."""
    rows = points.rows
    places = working.places
    factors = working.factors
    for k in range(space.width):
        target = working.coordinates[k]
        column = k + space.lead
        for i in range(working.known, working.count):
            target[i] = factors[i] * rows[places[i], column]
    if basis.size == 0:
        fill_slot(space, working, 0, 0, 0)
        start_far_away(working, basis)
    for k in range(basis.size):
        fill_slot(space, working, basis.members[k], basis.slots[k], working.known)


@stage(inline=True)
def fill_slot(space: Space, working: WorkingSet, point: int, slot: int, start: int) -> None:
    half = -working.scales[point] / 2
    fill_column(
        working.coordinates, space.width, point, half, working.scales, start, working.count, working.columns[slot]
    )


@stage(inline=True)
def start_far_away(working: WorkingSet, basis: Basis) -> None:
    """Given the first point's column. The point that is furthest from it is likely to stay in the support."""
    for k in range(basis.most + 1):
        basis.slots[k] = k
    for i in range(working.count):
        working.scores[i] = -working.columns[0, i]
    basis.members[0] = argmax(working.scores, working.count)
    basis.weights[basis.members[0]] = 1.0
    basis.size = 1
