"""The pool: the few members whose weights may change in one round. Each has a seat, and -1 marks a free seat."""

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, count_of, largest, put
from torchmeb.solvers.triton.kernels.members import radii_of

BISECTIONS = tl.constexpr(16)
"""They only choose a start, so they need not separate every pair of distances."""


@triton.jit
def starting_weights(chart, budget):
    """Give the budget to the furthest members. Gives the one whose weight is least."""
    members = chart.members
    dtype: tl.constexpr = chart.base.epsilon.dtype
    anchor = chart.furthest
    if budget == 1:
        for start in range(0, members.count, members.rows.shape[0]):
            index = start + members.rows
            put(members.lists.weights + index, (index == anchor).to(dtype), index < members.count)
    else:
        low, high, beyond = _bracket(chart, budget)
        left = budget - beyond.to(tl.float64)
        lightest = tl.full((), -INFINITY, dtype)
        for start in range(0, members.count, members.rows.shape[0]):
            index = start + members.rows
            chosen = index < members.count
            distances = tl.load(chart.distances + index, chosen, 0)
            tied = chosen & ~(distances > high) & ~(distances <= low)
            before = tl.cumsum(tied.to(tl.int32), 0) - 1
            shares = tl.where(tied, tl.minimum(tl.maximum(left - before.to(tl.float64), 0), 1), 0).to(dtype)
            weights = tl.where(distances > high, 1, shares)
            put(members.lists.weights + index, weights, chosen)
            left -= count_of(tied).to(tl.float64)
            top, holder = largest(tl.where(chosen & (weights > 0), -weights, -INFINITY), index)
            anchor = tl.where(top > lightest, holder, anchor)
            lightest = tl.maximum(lightest, top)
    return anchor


@triton.jit
def refill(chart, pool, kept, seats, budget):
    """Keep some members, and give the other seats to those most likely to change their weights."""
    members = chart.members
    if members.count <= seats.shape[0]:
        pool = tl.where(seats < members.count, seats, -1)
    else:
        pool = tl.where(kept, pool, -1)
        # Weight can only move if the pool has both givers and takers, so capped members get half of the seats.
        for capped in range((budget > 1).to(tl.int32), -1, -1):
            candidates, merits = _candidates(chart, seats, capped)
            pool = _admit(pool, candidates, merits, count_of(pool < 0) // (1 + capped))
    return pool


@triton.jit
def _bracket(chart, budget):
    """Two distances, with at least the budget's number of members beyond `low`, and at most that beyond `high`."""
    members = chart.members
    low = tl.full((), -1, chart.reach.dtype)
    high = chart.reach
    beyond = 0
    bisections = 0
    while (bisections < BISECTIONS) & ((beyond + 1).to(tl.float64) <= budget):
        middle = (tl.maximum(low, 0) + high) / 2
        found = 0
        for start in range(0, members.count, members.rows.shape[0]):
            index = start + members.rows
            found += count_of(tl.load(chart.distances + index, index < members.count, 0) > middle)
        if found.to(tl.float64) > budget:
            low = middle
        else:
            high = middle
            beyond = found
        bisections += 1
    return low, high, beyond


@triton.jit
def _candidates(chart, seats, capped):
    """The furthest member without weight, or the nearest capped one, in each of as many lanes as there are seats.

    That needs no sorting, and always includes the best of all.
    """
    members = chart.members
    dtype: tl.constexpr = chart.base.epsilon.dtype
    candidates = tl.full(seats.shape, -1, tl.int32)
    merits = tl.full(seats.shape, -INFINITY, dtype)
    for start in range(0, members.count, seats.shape[0]):
        index = start + seats
        chosen = index < members.count
        reaches = tl.load(chart.distances + index, chosen, 0) + radii_of(members, index, chosen, dtype)
        own = tl.where(capped == 1, -reaches, reaches)
        better = chosen & (tl.load(members.lists.weights + index, chosen, 0) == capped) & (own > merits)
        candidates = tl.where(better, index, candidates)
        merits = tl.where(better, own, merits)
    return candidates, merits


@triton.jit
def _admit(pool, candidates, merits, quota):
    """The k-th best candidate takes the k-th free seat. Every reduction runs down the columns, as in `pivoting`."""
    seated = tl.sum((pool[:, None] == candidates[None, :]).to(tl.int32), 0) > 0
    wanted = (candidates >= 0) & ~seated
    merits = tl.where(wanted, merits, -INFINITY)
    rivals = merits[:, None]
    ahead = (rivals > merits[None, :]) | ((rivals == merits[None, :]) & (candidates[:, None] < candidates[None, :]))
    ranks = tl.sum(ahead.to(tl.int32), 0)
    ranks = tl.where(wanted & (ranks < quota), ranks, -1)
    turns = tl.where(pool < 0, tl.cumsum((pool < 0).to(tl.int32), 0) - 1, -2)
    return tl.maximum(pool, tl.max(tl.where(ranks[:, None] == turns[None, :], candidates[:, None], -1), 0))
