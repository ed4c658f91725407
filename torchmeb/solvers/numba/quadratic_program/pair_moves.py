"""The first weights for a large support, where the whole Gram matrix K is at hand: moves between two points.

This is Platt's sequential minimal optimisation, with the pairs of Fan, Chen and Lin (JMLR 6, 2005). A move reads two
rows, where a block pivot on a matrix costs the cube of the free points. It finds most of the support, but converges
slowly, so pivots finish.
"""

import math

import numpy as np

from torchmeb.solvers.numba.quadratic_program.basis import Basis
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.selection import rough_argmax

LEAST_WINDOW = 32
FEW_SWITCHES = 2
"""The moves end when a window of them, as long as the free points are many, changes so few states."""
MOST_MOVES = 20
"""For each point."""


@record
class PairMoves:
    scores: Vector
    """The caller sets them, and the `tolerance` below which they count as equal."""
    diagonal: Vector
    values: Vector
    tolerance: float = 0.0


@stage()
def move_pairs(pairs: PairMoves, rows: Table, basis: Basis, count: int, most_free: int, queue: Queue) -> None:
    """Improve the basis's weights. Its members are lost."""
    weights = basis.weights
    for i in range(count):
        pairs.diagonal[i] = rows[i, i]
    moves = 0
    while moves < MOST_MOVES * count and not queue.stop[0]:
        free = switches = 0
        lowest = math.inf
        for i in range(count):
            free += (weights[i] > 0) & (weights[i] < basis.caps[i])
            lowest = min(lowest, pairs.scores[i] if weights[i] > 0 else math.inf)
        if free > most_free:
            return
        for _ in range(free + LEAST_WINDOW):
            switches += _move_pair(pairs, rows, basis, count, lowest)
        moves += free + LEAST_WINDOW
        if switches <= FEW_SWITCHES:
            return


@stage(reorder=True)
def _move_pair(pairs: PairMoves, rows: Table, basis: Basis, count: int, lowest: float) -> int:
    """To the furthest point that can take weight, from the one that gains most. Counts the changes of state.

    A move of t gains t·reduced_cost − t²·‖edge‖²/2.
    """
    weights, caps, scores, values = basis.weights, basis.caps, pairs.scores, pairs.values
    for i in range(count):
        values[i] = scores[i] - lowest if weights[i] < caps[i] else 0.0
    taker = rough_argmax(values, count)
    row, highest, own = rows[taker], scores[taker], pairs.diagonal[taker]
    for i in range(count):
        reduced_cost = highest - scores[i]
        edge_square = max(own + pairs.diagonal[i] - 2 * row[i], pairs.tolerance)
        values[i] = (
            reduced_cost / edge_square * reduced_cost if (weights[i] > 0) & (reduced_cost > pairs.tolerance) else 0.0
        )
    giver = rough_argmax(values, count)
    leeway = caps[taker] - weights[taker]
    if not (values[giver] > 0 and leeway > 0):
        return 0
    amount = min(values[giver] / (highest - scores[giver]), weights[giver], leeway)
    switches = (weights[taker] == 0) + (amount == leeway) + (weights[giver] == caps[giver]) + (amount == weights[giver])
    weights[taker] = caps[taker] if amount == leeway else weights[taker] + amount
    weights[giver] -= amount
    other = rows[giver]
    for i in range(count):
        scores[i] -= amount * (np.float64(row[i]) - other[i])
    return switches
