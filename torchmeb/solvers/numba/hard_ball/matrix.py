"""The route for many coordinates: all of the working set's M from one matrix product.

After the product, nothing depends on the dimension. A large support would still take a pivot for each of its points, so
pair moves first find most of it.
"""

from torchmeb.solvers.numba.blas import fill_gram_matrix, mirror
from torchmeb.solvers.numba.hard_ball.single_pivots import fill_scores
from torchmeb.solvers.numba.hard_ball.working_set import WorkingSet, start_far_away
from torchmeb.solvers.numba.quadratic_program.basis import Basis
from torchmeb.solvers.numba.quadratic_program.gram import Gram, factor_basis, gram_of_matrix
from torchmeb.solvers.numba.quadratic_program.pair_moves import PairMoves, move_pairs
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.selection import argmax, take_largest
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import EPS, Space
from torchmeb.solvers.numba.vectors import copy

FEW_POINTS = 24
"""So few new points are left to the pivots."""
LEAST_HEIGHT = 1e-8
"""Of its edge's square. A point that is closer to the others' span is left to the pivots too."""


@record
class Matrix:
    gram: Gram
    """The working set's columns."""
    offsets: Table
    """For each point of the working set, its y less that of the `origin`."""
    squares: Vector
    """Their squared lengths."""
    pairs: PairMoves
    origin: int = 0


def matrix_workspace(width: int, working: WorkingSet) -> Matrix:
    capacity = working.capacity
    pairs = allocate(PairMoves, capacity, scores=working.scores)
    return allocate(Matrix, capacity, gram=gram_of_matrix(working.columns), offsets=table(capacity, width), pairs=pairs)


@stage()
def extend_matrix(space: Space, points: Points, working: WorkingSet, basis: Basis, matrix: Matrix) -> None:
    """Give the new points their entries of −M = sᵢsⱼ (⟨oᵢ, oⱼ⟩ − ½‖oᵢ‖² − ½‖oⱼ‖²), for the offsets o."""
    _fill_offsets(space, points, working, matrix)
    scales, squares = working.scales, matrix.squares
    fill_gram_matrix(working.columns, matrix.offsets, working.known, working.count, space.width)
    for i in range(working.known, working.count):
        column = working.columns[i]
        square = squares[i] = column[i]
        scale = scales[i]
        for j in range(i + 1):
            entry = scale * scales[j] * (column[j] - (square + squares[j]) / 2)
            column[j] = entry if not entry > 0 else 0.0
    mirror(working.columns, working.known, working.count)
    if basis.size == 0:
        start_far_away(working, basis)
    copy(basis.members, basis.slots, basis.size)


@stage()
def guess_support(space: Space, working: WorkingSet, basis: Basis, matrix: Matrix, new: int, queue: Queue) -> bool:
    """If the `new` points are many, move pairs and make a basis of the heaviest points. Gives whether it did."""
    if new <= max(basis.size // 4, FEW_POINTS):
        return False
    count, weights, pairs = working.count, basis.weights, matrix.pairs
    fill_scores(working, basis)
    pairs.tolerance = 16 * EPS * pairs.scores[argmax(pairs.scores, count)]
    move_pairs(pairs, working.columns, basis, count, 2 * space.width, queue)

    found = pairs.values
    copy(weights, found, count)
    factor_basis(matrix.gram, basis, take_largest(weights, count, basis.most, basis.members), LEAST_HEIGHT)
    copy(basis.members, basis.slots, basis.size)
    total = 0.0
    for k in range(basis.size):
        total += found[basis.members[k]]
    for i in range(count):
        weights[i] = 0.0
    for k in range(basis.size):
        weights[basis.members[k]] = found[basis.members[k]] / total
    return True


@stage(inline=True)
def _fill_offsets(space: Space, points: Points, working: WorkingSet, matrix: Matrix) -> None:
    """Expanding the square in M cancels. From the point of largest scale, though, no term exceeds the largest M."""
    origin = argmax(working.scales, working.count)
    if origin != matrix.origin:
        matrix.origin = origin
        working.known = 0
    base = points.rows[working.places[origin]][space.lead :]
    base_factor = working.factors[origin]
    for i in range(working.known, working.count):
        row = points.rows[working.places[i]][space.lead :]
        target = matrix.offsets[i]
        factor = working.factors[i]
        for k in range(space.width):
            target[k] = factor * row[k] - base_factor * base[k]
