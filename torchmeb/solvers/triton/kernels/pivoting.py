"""The quadratic program of one round, in registers: maximise ⟨gains, Δw⟩ − ½‖Σ Δwᵢvᵢ‖² with Σ Δw = 0 and 0 ≤ w ≤ cap.

The tableau is the pool's Gram matrix, swept on the free members (Goodnight, "A tutorial on the SWEEP operator").
Column j then says what raising wⱼ does: to the weights of the free members, which stay level with each other, and
to the gains of the rest. A member becomes free, or stops being free, by one rank-one update.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, largest, only_if, pick
from torchmeb.solvers.triton.kernels.chart import kept_rows

RIDGE = tl.constexpr(8)
"""In roundings: added to each pivot, it keeps dependent members from a zero one. As it damps only the change in the
weights, the rounds converge to the same answer."""
LANES = tl.constexpr(32)
"""The tableau is a stack of strips this wide. As one square, each thread would get a long piece of one column, and
need as many registers again for the vector that updates it."""
MOVES_PER_SEAT = tl.constexpr(4)
"""A round that needs more is cycling on rounding errors, and does better to start afresh."""


class Program(NamedTuple):
    """One entry for each seat."""

    weights: tl.tensor
    gains: tl.tensor
    """The slope of the objective in each weight, less that of the free members. A vacant seat's is −∞."""
    roundings: tl.tensor
    """An epsilon of the squared length of a member's row."""
    tolerance: tl.tensor
    """One number: how many of those a gain must exceed to be a reason to pivot."""


class Solution(NamedTuple):
    weights: tl.tensor
    gains: tl.tensor
    free: tl.tensor
    pivots: tl.tensor


@triton.jit
def gram_matrix(members, pool, anchor):
    """⟨vᵢ − a, vⱼ − a⟩, for a the logarithm of the member `anchor`.

    `tl.dot` would do the same multiplications, as TF32 keeps too few digits, and its operands crowd the registers.
    """
    rows = kept_rows(members, pool)
    anchor_row = kept_rows(members, anchor)
    gram = tl.zeros((pool.shape[0] // LANES, pool.shape[0], LANES), rows.dtype.element_ty)
    for column in range(0, members.space.width):
        entries = tl.load(rows + column, pool >= 0, 0) - tl.load(anchor_row + column)
        gram = tl.fma(tl.broadcast_to(_down(entries), gram.shape), tl.broadcast_to(_across(entries), gram.shape), gram)
    return gram


@triton.jit
def maximise(gram, program, anchor, seats, cap, most_pivots):
    """An active-set method. At first only the seat `anchor` is free. Those between their bounds follow."""
    tableau = _anchored(gram, seats, anchor)
    weights = program.weights
    gains = program.gains
    free = seats == anchor
    free_count = 1
    pivots = 0
    moves = 0
    urgency, seat = _most_urgent(program, weights, gains, free, seats, cap)
    while (urgency > 0) & (moves < seats.shape[0] * MOVES_PER_SEAT) & (pivots < most_pivots):
        entering = seats == seat
        column = _column(tableau, seat)
        gain = pick(gains, entering)
        pivot = pick(tl.maximum(column, 0) + program.roundings * RIDGE, entering)
        sign = tl.where(gain < 0, -1, 1).to(gain.dtype)

        # Move its weight until its gain is spent, or some weight meets a bound.
        rates = tl.where(free, -column, entering.to(gain.dtype)) * sign
        rooms = tl.where(rates > 0, cap - weights, weights) / tl.abs(rates)
        room, blocker = largest(tl.where(rates != 0, -rooms, -INFINITY), seats)
        blocked = tl.abs(gain) >= -room * pivot
        length = tl.where(blocked, -room, tl.abs(gain) / pivot)
        leaving = only_if(blocked, seats == blocker)
        weights = tl.minimum(tl.maximum(weights + length * rates, 0), cap)
        weights = tl.where(leaving, tl.where(rates > 0, cap, 0).to(gain.dtype), weights)
        gains = tl.where(free, 0, gains - length * sign * column)

        if blocked & (blocker != seat) & (free_count == 1):
            tableau = _reanchored(tableau, column, seats, blocker, seat)
            gains -= pick(gains, entering)
            free = entering
        elif ~blocked | (blocker != seat):
            if blocked:
                seat = blocker
                column = _column(tableau, seat)
                pivot = pick(column, leaving)
            tableau = _swept(tableau, column, pivot, seats, seat)
            free = free ^ (seats == seat)
            free_count += tl.where(blocked, -1, 1)
        pivots += (urgency < INFINITY).to(tl.int32)
        moves += 1
        urgency, seat = _most_urgent(program, weights, gains, free, seats, cap)
    return Solution(weights, gains, free, pivots)


@triton.jit
def _most_urgent(program, weights, gains, free, seats, cap):
    """A member between its bounds that is not yet free, or else the one at a bound that gains most by leaving it."""
    urgencies = tl.where(weights > 0, -gains, gains) / program.tolerance - program.roundings
    urgencies = tl.where((weights > 0) & (weights < cap), INFINITY, urgencies)
    return largest(tl.where(free, 0, urgencies), seats)


@triton.jit
def _down(vector):
    return vector[None, :, None]


@triton.jit
def _across(vector):
    return tl.reshape(vector, (vector.shape[0] // LANES, 1, LANES))


@triton.jit
def _row(tableau, seat):
    """Which of the tableau's entries are in this seat's row."""
    return _down(tl.arange(0, tableau.shape[1])) == seat


@triton.jit
def _column(tableau, seat):
    """Read as a row. A thread holds many rows and few columns, so a vector across a row takes fewer registers."""
    return tl.reshape(tl.sum(tl.where(_row(tableau, seat), tableau, 0), 1), (tableau.shape[1],))


@triton.jit
def _without(tableau, seats, seat):
    return tl.where(_row(tableau, seat) | (_across(seats) == seat), 0, tableau)


@triton.jit
def _anchored(gram, seats, anchor):
    """The tableau with one free member, whose weight pays for all the others'."""
    edge = (_across(seats) != anchor).to(gram.dtype)
    return tl.where(_row(gram, anchor), edge, tl.where(edge == 0, 1, gram))


@triton.jit
def _reanchored(tableau, column, seats, old, new):
    """Replace the only free member: the Gram matrix moves its origin to the new one."""
    products = tl.where(seats == old, 0, column)
    gram = _without(tableau, seats, old) - _down(products) + _across(pick(products, seats == new) - products)
    return _anchored(gram, seats, new)


@triton.jit
def _swept(tableau, column, pivot, seats, seat):
    """A positive pivot makes this member free, and a negative one undoes that."""
    column = tl.where(seats == seat, -pivot / tl.abs(pivot), column)
    return _without(tableau, seats, seat) - _down(column) * _across(column / pivot)
