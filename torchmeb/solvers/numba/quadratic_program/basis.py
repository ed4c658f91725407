"""One pivot of the active-set method for a quadratic program over a simplex, whose weights may have a cap.

The *basis* is the points whose scores are kept equal. Member 0 is the *anchor*, and *edge* k leads from it to member k.
Moving weight along the edges changes the scores by the edges' Gram matrix, whose Cholesky factor is kept up to date.
A pivot raises or lowers the weight of an *entering* point until it has that score too, or a weight meets a bound:

    plan_step, take_step, exchange
"""

import math

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, padded_length, table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.space import EPS

NOBODY = -1
RELAXATION = 1.1
MOST_RELAXATION = 64
"""Rounding can pose as a violation for ever. Each pivot that might be such widens the tolerance, up to a limit."""
RIDGE = 8 * EPS
"""Of the squared radius. It keeps the factor finite where the members are dependent."""


@record
class Basis:
    members: Indices
    """Positions in the working set. The entering point follows the last."""
    slots: Indices
    """A number that stays with each member as others leave, for the caller's own storage."""
    weights: Vector
    caps: Vector
    """Both by position in the working set."""
    factor: Table
    """Row k is edge k in an orthonormal frame, in columns 1 to k."""
    overlaps: Vector
    """Given as each edge's product with the entering edge. It becomes that edge's row of the factor."""
    changes: Vector
    """Given as each member's score less the anchor's. It becomes the changes of the weights."""
    cosines: Vector
    sines: Vector
    most: int
    size: int = 0
    enters: bool = False
    pending: bool = False
    """Whether the entering point was stopped part of the way, by a member that had to leave."""
    height: float = 0.0
    """The squared distance of the entering point from the members' span."""


def basis_workspace(most: int, capacity: int) -> Basis:
    weights, caps = table(2, padded_length(capacity))
    return allocate(Basis, most, weights=weights, caps=caps, factor=table(most + 1, padded_length(most)), most=most)


@stage(reorder=True)
def solve_lower(basis: Basis) -> None:
    """Divide both `overlaps` and `changes` by the factor, in one pass over it."""
    overlaps = basis.overlaps
    changes = basis.changes
    for k in range(1, basis.size):
        row = basis.factor[k]
        overlap = change = 0.0
        for j in range(1, k):
            overlap += row[j] * overlaps[j]
            change += row[j] * changes[j]
        reciprocal = 1 / row[k]
        overlaps[k] = (overlaps[k] - overlap) * reciprocal
        changes[k] = (changes[k] - change) * reciprocal


@stage(reorder=True)
def solve_upper(basis: Basis) -> None:
    """Divide `changes` by the factor's transpose, and give the anchor what makes them sum to zero."""
    changes = basis.changes
    total = 0.0
    for k in range(basis.size - 1, 0, -1):
        row = basis.factor[k]
        change = changes[k] = changes[k] / row[k]
        total += change
        for j in range(1, k):
            changes[j] -= row[j] * change
    changes[0] = -total


@stage(inline=True)
def _join(basis: Basis) -> None:
    row = basis.factor[basis.size]
    for k in range(1, basis.size):
        row[k] = basis.overlaps[k]
    row[basis.size] = math.sqrt(basis.height)
    basis.size += 1


@stage()
def try_to_join(basis: Basis, edge_square: float, least_height: float) -> bool:
    """Add the entering point without moving a weight, unless the members nearly span it."""
    for k in range(basis.size):
        basis.changes[k] = 0.0
    solve_lower(basis)
    basis.height = edge_square
    for k in range(1, basis.size):
        basis.height -= basis.overlaps[k] * basis.overlaps[k]
    joins = basis.size == 0 or (basis.height > least_height and basis.size < basis.most)
    if joins:
        _join(basis)
    return joins


@stage(inline=True)
def plan_step(
    basis: Basis, edge_square: float, excess: float, ridge: float, least_gain: float, least_height: float
) -> None:
    """Newton's step for the members and the entering point, whose score is `excess` above the anchor's.

    A point with too little to gain stays out, and the step then only evens the members' scores.
    """
    overlaps = basis.overlaps
    changes = basis.changes
    # With the factor L, the overlaps o and the members' scores s: height = ‖edge‖² − ‖L⁻¹o‖², the curvature along the
    # pivot, and gain = excess − ⟨L⁻¹o, L⁻¹s⟩, its slope.
    solve_lower(basis)
    height = edge_square + ridge
    gain = excess
    for k in range(1, basis.size):
        height -= overlaps[k] * overlaps[k]
        gain -= overlaps[k] * changes[k]
    basis.height = height
    basis.enters = basis.pending or math.copysign(1.0, excess) * gain > least_gain
    # Along a direction that is not concave, go on until a bound stops the step. No weight can change by 2.
    concave = height > least_height and basis.size < basis.most
    amount = gain / height if concave else math.copysign(2.0, gain)
    amount = amount if basis.enters else 0.0
    # The members' weights change by L⁻ᵀ(L⁻¹s − amount·L⁻¹o), and the anchor's keeps the sum at 1.
    for k in range(1, basis.size):
        changes[k] -= amount * overlaps[k]
    solve_upper(basis)
    changes[0] -= amount
    changes[basis.size] = amount


@stage(inline=True)
def take_step(basis: Basis) -> int:
    """The ratio test: move the weights as far as their bounds allow, and shorten `changes`. Gives who met a bound."""
    changes = basis.changes
    weights = basis.weights
    length = 1.0
    blocker = NOBODY
    for k in range(basis.size + 1):
        weight = weights[basis.members[k]]
        leeway = weight if changes[k] < 0 else basis.caps[basis.members[k]] - weight
        if length * abs(changes[k]) > leeway:
            length = leeway / abs(changes[k])
            blocker = k
    for k in range(basis.size + 1):
        cap = basis.caps[basis.members[k]]
        bound = 0.0 if changes[k] < 0 else cap
        changes[k] *= length
        moved = min(max(weights[basis.members[k]] + changes[k], 0.0), cap)
        weights[basis.members[k]] = bound if k == blocker else moved
    return blocker


@stage(inline=True)
def exchange(basis: Basis, blocker: int) -> None:
    """After a full step the entering point joins. A member that met a bound leaves."""
    leaves = 0 <= blocker < basis.size
    basis.pending = basis.enters and leaves and basis.size > 1
    if leaves:
        _remove(basis, blocker)
    elif blocker == NOBODY and basis.enters:
        _join(basis)


@stage(reorder=True)
def _remove(basis: Basis, leaving: int) -> None:
    """Delete a member's row, and restore the triangle with Givens rotations (Golub and Van Loan, section 6.5)."""
    cosines = basis.cosines
    sines = basis.sines
    shift = basis.factor[1, 1] if leaving == 0 else 0.0  # member 1 becomes the anchor
    first = max(leaving, 1)
    for k in range(first, basis.size - 1):
        old = basis.factor[k + 1]
        new = basis.factor[k]
        for j in range(1, first):
            new[j] = old[j]
        carry = old[first] - shift
        for j in range(first, k):
            entry = old[j + 1]
            new[j] = cosines[j] * carry + sines[j] * entry
            carry = cosines[j] * entry - sines[j] * carry
        length = new[k] = math.sqrt(carry * carry + old[k + 1] * old[k + 1])
        cosines[k] = carry / length
        sines[k] = old[k + 1] / length

    freed = basis.slots[leaving]
    for k in range(leaving, basis.size):
        basis.members[k] = basis.members[k + 1]
        basis.slots[k] = basis.slots[k + 1]
    basis.slots[basis.size] = freed
    basis.size = max(basis.size - 1, 1)  # in place of a lone anchor, the entering point joins at once
