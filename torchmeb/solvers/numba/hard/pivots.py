"""Pivot until no point of the pool is outside the ball of the basis."""

import math

from torchmeb.solvers.numba.basis import MOST_RELAXATION, RELAXATION, RIDGE, Basis, exchange, plan_step, take_step
from torchmeb.solvers.numba.hard.pool import Pool, fill_slot
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.scan import argmax
from torchmeb.solvers.numba.sets import Limits, Outcome
from torchmeb.solvers.numba.space import EPS, Space
from torchmeb.solvers.numba.threads import Queue


@stage()
def improve(space: Space, limits: Limits, pool: Pool, basis: Basis, outcome: Outcome, queue: Queue) -> bool:
    """Gives whether the optimum of the pool was reached."""
    noise = (16 + space.width / 8) * EPS  # in a score, relative to the objective
    ceiling = MOST_RELAXATION * noise
    while True:
        _score(pool, basis)
        furthest = argmax(pool.scores, pool.count)
        violation = _violation(pool, basis, furthest)
        tolerance = noise * pool.objective
        if limits.tol > 0:  # a score in excess by δ adds δ/(sin r cos r) to the radius
            squared_cosine = max(1 - space.curvature * pool.objective, 0.0)
            tolerance += limits.tol / (4 * space.unit) * math.sqrt(pool.objective * squared_cosine)
        if not basis.pending and not violation > tolerance:
            return violation <= tolerance
        if queue.stop[0] or outcome.steps >= limits.steps:
            return False
        if violation <= ceiling * pool.objective:
            noise = min(RELAXATION * noise, ceiling)
        outcome.steps += 1
        _pivot(space, pool, basis, furthest, tolerance)


@stage(reorder=True)
def _score(pool: Pool, basis: Basis) -> None:
    """Mλ, four columns at a time. Past the last, that one repeats with weight zero."""
    scores = pool.scores
    count = pool.count
    last = basis.size + basis.pending - 1
    for k in range(0, last + 1, 4):
        a = pool.columns[basis.slots[k]]
        b = pool.columns[basis.slots[min(k + 1, last)]]
        c = pool.columns[basis.slots[min(k + 2, last)]]
        d = pool.columns[basis.slots[min(k + 3, last)]]
        weight_a = basis.weights[basis.members[k]]
        weight_b = basis.weights[basis.members[k + 1]] if k + 1 <= last else 0.0
        weight_c = basis.weights[basis.members[k + 2]] if k + 2 <= last else 0.0
        weight_d = basis.weights[basis.members[k + 3]] if k + 3 <= last else 0.0
        for i in range(count):
            total = weight_a * a[i] + weight_b * b[i] + weight_c * c[i] + weight_d * d[i]
            scores[i] = total + (scores[i] if k > 0 else 0.0)


@stage(inline=True)
def _violation(pool: Pool, basis: Basis, furthest: int) -> float:
    """How far the scores are from optimal. It also sets the objective, and the members' residuals for the pivot."""
    level = pool.scores[basis.members[0]]
    violation = pool.scores[furthest] - level
    objective = 0.0
    for k in range(basis.size + basis.pending):
        score = pool.scores[basis.members[k]]
        objective += basis.weights[basis.members[k]] * score
        basis.changes[k] = score - level
        violation = max(violation, abs(score - level))
    pool.objective = objective
    return violation


@stage(inline=True)
def _pivot(space: Space, pool: Pool, basis: Basis, furthest: int, tolerance: float) -> None:
    members = basis.members
    size = basis.size
    if not basis.pending:
        members[size] = furthest
        if pool.complete:
            basis.slots[size] = furthest
        else:
            fill_slot(space, pool, furthest, basis.slots[size], 0)
    entering = members[size]
    from_anchor = pool.columns[basis.slots[0]]
    from_entering = pool.columns[basis.slots[size]]
    is_member = entering == members[0]
    for k in range(1, size):
        basis.overlaps[k] = from_anchor[members[k]] + from_anchor[entering] - from_entering[members[k]]
        is_member |= members[k] == entering
    excess = pool.scores[entering] - pool.scores[members[0]]
    least_gain = math.inf if is_member else tolerance / 2
    plan_step(basis, 2 * from_anchor[entering], excess, RIDGE * pool.objective, least_gain)
    exchange(basis, take_step(basis))
