"""Pivot until no point of the working set is outside the ball of the basis."""

import math

from torchmeb.solvers.numba.hard_ball.working_set import WorkingSet, fill_slot
from torchmeb.solvers.numba.quadratic_program.basis import (
    MOST_RELAXATION,
    RELAXATION,
    RIDGE,
    Basis,
    exchange,
    plan_step,
    take_step,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.selection import argmax
from torchmeb.solvers.numba.sets import Limits, Outcome
from torchmeb.solvers.numba.space import EPS, Space

MOST_PIVOTS = 512
"""With many coordinates, going on beyond so many costs more than starting again with block pivots."""
NEAR_EQUATOR = 0.98
"""A squared sine of the radius."""


@stage()
def solve(space: Space, limits: Limits, working: WorkingSet, basis: Basis, outcome: Outcome, queue: Queue) -> bool:
    """Gives whether the optimum of the working set was reached."""
    noise = (16 + space.width / 8) * EPS  # in a score, relative to the objective
    ceiling = MOST_RELAXATION * noise
    while True:
        fill_scores(working, basis)
        furthest = argmax(working.scores, working.count)
        violation = _violation(working, basis, furthest)
        tolerance = noise * working.objective
        if limits.tol > 0:  # a score in excess by δ adds δ/(sin r cos r) to the radius
            squared_cosine = max(1 - space.curvature * working.objective, 0.0)
            tolerance += limits.tol / (4 * space.unit) * math.sqrt(working.objective * squared_cosine)
        if not basis.pending and not violation > tolerance:
            return violation <= tolerance
        if queue.stop[0] or outcome.steps >= limits.steps:
            return False
        if is_tedious(space, working, basis, outcome, limits):
            return False
        if violation <= ceiling * working.objective:
            noise = min(RELAXATION * noise, ceiling)
        outcome.steps += 1
        _pivot(space, working, basis, furthest, tolerance)


@stage(inline=True)
def is_tedious(space: Space, working: WorkingSet, basis: Basis, outcome: Outcome, limits: Limits) -> bool:
    """Whether block pivots should take over. A nearly full basis among many candidates foretells very many pivots."""
    is_crowded = 8 * basis.size > 7 * space.width and working.count > 2 * space.width
    return (outcome.steps >= MOST_PIVOTS or is_crowded) and may_hand_over(space, working, limits)


@stage(inline=True)
def may_hand_over(space: Space, working: WorkingSet, limits: Limits) -> bool:
    """Near a hemisphere, M is a better guide than Newton's method."""
    return working.has_matrix and limits.declines_at_limit and space.curvature * working.objective <= NEAR_EQUATOR


@stage(reorder=True)
def fill_scores(working: WorkingSet, basis: Basis) -> None:
    """Mλ, four columns at a time. Past the last, that one repeats with weight zero."""
    scores = working.scores
    count = working.count
    last = basis.size + basis.pending - 1
    for k in range(0, last + 1, 4):
        a = working.columns[basis.slots[k]]
        b = working.columns[basis.slots[min(k + 1, last)]]
        c = working.columns[basis.slots[min(k + 2, last)]]
        d = working.columns[basis.slots[min(k + 3, last)]]
        weight_a = basis.weights[basis.members[k]]
        weight_b = basis.weights[basis.members[k + 1]] if k + 1 <= last else 0.0
        weight_c = basis.weights[basis.members[k + 2]] if k + 2 <= last else 0.0
        weight_d = basis.weights[basis.members[k + 3]] if k + 3 <= last else 0.0
        for i in range(count):
            total = weight_a * a[i] + weight_b * b[i] + weight_c * c[i] + weight_d * d[i]
            scores[i] = (scores[i] if k > 0 else 0.0) - total


@stage(inline=True)
def _violation(working: WorkingSet, basis: Basis, furthest: int) -> float:
    """How far the scores are from optimal. It also sets the objective, and the members' residuals for the pivot."""
    threshold = working.scores[basis.members[0]]
    violation = working.scores[furthest] - threshold
    objective = 0.0
    for k in range(basis.size + basis.pending):
        score = working.scores[basis.members[k]]
        objective += basis.weights[basis.members[k]] * score
        basis.changes[k] = score - threshold
        violation = max(violation, abs(score - threshold))
    working.objective = objective
    return violation


@stage(inline=True)
def _pivot(space: Space, working: WorkingSet, basis: Basis, furthest: int, tolerance: float) -> None:
    members = basis.members
    size = basis.size
    if not basis.pending:
        members[size] = furthest
        if working.has_matrix:
            basis.slots[size] = furthest
        else:
            fill_slot(space, working, furthest, basis.slots[size], 0)
    entering = members[size]
    from_anchor = working.columns[basis.slots[0]]
    from_entering = working.columns[basis.slots[size]]
    is_member = entering == members[0]
    # The edges from the anchor a have the products Mₐᵢ + Mₐⱼ − Mᵢⱼ.
    for k in range(1, size):
        basis.overlaps[k] = from_entering[members[k]] - (from_anchor[members[k]] + from_anchor[entering])
        is_member |= members[k] == entering
    excess = working.scores[entering] - working.scores[members[0]]
    least_gain = math.inf if is_member else tolerance / 2
    ridge = RIDGE * working.objective
    plan_step(basis, -2 * from_anchor[entering], excess, ridge, least_gain, ridge / 2)
    exchange(basis, take_step(basis))
