"""The route for many coordinates: all of the pool's M from one matrix product, and a quick guess at the support.

After the product, nothing depends on the dimension. A large support would still take as many pivots as it has points,
so cheap steps between two points at a time (Platt's sequential minimal optimisation) first find most of it.
"""

import numpy as np

from torchmeb.solvers.numba.basis import Basis, try_to_join
from torchmeb.solvers.numba.hard.pool import Pool, start_far_away
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.scan import argmax
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import Space
from torchmeb.solvers.numba.views import Table, Vector, bits, record

TILE = 3
"""The product goes in tiles of 3 by 3, whose nine sums and their operands fit in the vector registers."""
CACHED_NUMBERS = 2**15
"""One side of the product goes in bands that stay in the second-level cache."""
FEW_POINTS = 24
"""So few new points are left to the pivots, without a guess."""
PAIR_STEPS = 16
"""For each point of the support."""
LEAST_HEIGHT = 1e-8
"""Of the objective. A guess that is closer to the others' span is left to the pivots."""
_POSITION_BITS = 2**20 - 1
"""Enough for any pool whose M fits in memory. Nine digits of a score remain, which is plenty for a guess."""
_LARGEST_INTEGER = 2**63 - 1


@record
class Gram:
    offsets: Table
    """A row for each point of the pool: its y less the anchor's."""
    squares: Vector
    """Their squared lengths."""
    anchor: int = 0


def gram_workspace(width: int, capacity: int) -> Gram:
    return Gram(np.zeros((capacity + TILE, width)), np.empty(capacity + TILE))


@stage()
def extend_gram(space: Space, points: Points, pool: Pool, basis: Basis, gram: Gram) -> bool:
    """Give the new points their entries of M. If they are many, guess the support anew, and say so."""
    many = pool.count - pool.known > max(basis.size // 4, FEW_POINTS)
    _complete_columns(space, points, pool, gram)
    if basis.size == 0:
        start_far_away(pool, basis)
    for k in range(basis.size):
        basis.slots[k] = basis.members[k]
    if many:
        _guess_support(pool, basis)
    return many


@stage()
def _complete_columns(space: Space, points: Points, pool: Pool, gram: Gram) -> None:
    """Expanding the square in M cancels. From the point of largest scale, though, no term exceeds the largest M."""
    anchor = argmax(pool.scales, pool.count)
    if anchor != gram.anchor:
        gram.anchor = anchor
        pool.known = 0
    base = points.rows[pool.places[anchor]][space.lead :]
    base_factor = pool.factors[anchor]
    for i in range(pool.known, pool.count):
        row = points.rows[pool.places[i]][space.lead :]
        target = gram.offsets[i]
        factor = pool.factors[i]
        for k in range(space.width):
            target[k] = factor * row[k] - base_factor * base[k]

    first = pool.known // TILE * TILE
    band = max(CACHED_NUMBERS // (space.width * TILE), 1) * TILE
    for start in range(0, pool.count, band):
        for i in range(max(first, start), pool.count, TILE):
            for j in range(start, min(start + band, i + 1), TILE):
                _multiply_tile(gram.offsets[i:], gram.offsets[j:], space.width, pool.columns[i:], j)
    scales = pool.scales
    squares = gram.squares
    for i in range(first, pool.count):
        column = pool.columns[i]
        square = squares[i] = column[i]
        scale = scales[i]
        for j in range(i + 1):
            entry = scale * scales[j] * ((square + squares[j]) / 2 - column[j])
            column[j] = entry if not entry < 0 else 0.0
        for j in range(i):
            pool.columns[j, i] = column[j]


@stage(reorder=True)
def _multiply_tile(left: Table, right: Table, width: int, out: Table, start: int) -> None:
    aa = ab = ac = ba = bb = bc = ca = cb = cc = 0.0
    for k in range(width):
        aa += left[0, k] * right[0, k]
        ab += left[0, k] * right[1, k]
        ac += left[0, k] * right[2, k]
        ba += left[1, k] * right[0, k]
        bb += left[1, k] * right[1, k]
        bc += left[1, k] * right[2, k]
        ca += left[2, k] * right[0, k]
        cb += left[2, k] * right[1, k]
        cc += left[2, k] * right[2, k]
    out[0, start], out[0, start + 1], out[0, start + 2] = aa, ab, ac
    out[1, start], out[1, start + 1], out[1, start + 2] = ba, bb, bc
    out[2, start], out[2, start + 1], out[2, start + 2] = ca, cb, cc


@stage()
def _guess_support(pool: Pool, basis: Basis) -> None:
    """Improve the weights by pair steps, and make a basis of the heaviest points."""
    _pair_steps(pool, basis.weights)
    remaining = pool.scores
    for i in range(pool.count):
        remaining[i] = basis.weights[i]
        basis.weights[i] = 0.0
    basis.size = 0
    total = 0.0
    while basis.size < basis.most:
        point = argmax(remaining, pool.count)
        if basis.size and not remaining[point] > 0:
            break
        basis.members[basis.size] = basis.slots[basis.size] = point
        from_anchor = pool.columns[basis.members[0]]
        for k in range(1, basis.size):
            member = basis.members[k]
            basis.overlaps[k] = from_anchor[member] + from_anchor[point] - pool.columns[point, member]
        if try_to_join(basis, 2 * from_anchor[point], LEAST_HEIGHT * pool.objective):
            basis.weights[point] = remaining[point]
            total += remaining[point]
        remaining[point] = 0.0
    for k in range(basis.size):
        basis.weights[basis.members[k]] /= total


@stage(reorder=True)
def _pair_steps(pool: Pool, weights: Vector) -> None:
    """Move weight from the nearest point that has some to the furthest point, as far as the objective rises."""
    scores = pool.scores
    count = pool.count
    support = 0
    for i in range(count):
        scores[i] = 0.0
    for j in range(count):
        if weights[j] > 0:
            support += 1
            _add_difference(scores, pool.columns[j], pool.columns[j], weights[j], 0.0, count)
    steps = 0
    while steps < PAIR_STEPS * support:
        furthest = _furthest(scores, count)
        nearest = _nearest(scores, weights, count)
        excess = scores[furthest] - scores[nearest]
        if not excess > 0:
            break
        amount = min(excess / (2 * pool.columns[furthest, nearest]), weights[nearest])
        support += (weights[furthest] == 0) - (amount == weights[nearest])
        weights[furthest] += amount
        weights[nearest] -= amount
        _add_difference(scores, pool.columns[furthest], pool.columns[nearest], amount, amount, count)
        steps += 1
    pool.objective = scores[argmax(scores, count)]


@stage(reorder=True)
def _add_difference(scores: Vector, plus: Vector, minus: Vector, added: float, removed: float, count: int) -> None:
    for i in range(count):
        scores[i] += added * plus[i] - removed * minus[i]


@stage()
def _nearest(scores: Vector, weights: Vector, count: int) -> int:
    """The least score that has a weight, roughly. Its position rides in the last bits, to save a pass."""
    integers = bits(scores)
    held = bits(weights)
    least = _LARGEST_INTEGER
    for i in range(count):
        penalty = ((held[i] - 1) >> 63) & _LARGEST_INTEGER  # all ones for a weight of zero, without a branch
        least = min(least, (integers[i] & ~_POSITION_BITS) | i | penalty)
    return least & _POSITION_BITS if least < _LARGEST_INTEGER else 0


@stage()
def _furthest(scores: Vector, count: int) -> int:
    integers = bits(scores)
    largest = 0
    for i in range(count):
        largest = max(largest, (integers[i] & ~_POSITION_BITS) | i)
    return largest & _POSITION_BITS
