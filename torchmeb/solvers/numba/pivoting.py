"""The active-set method of `solvers.simplex`, for one small pool of points, with an updated Cholesky factor.

The pool's coordinates are columns, so that loops vectorise across points in any dimension. Row k of the factor
holds the coordinates of support point k relative to the first, in the geometry of the Gram matrix.
"""

import math

import numpy as np

from torchmeb.solvers.numba.jit import EPS, ONE, STOP, ZERO, Array, jit

SCALES, SCORES, WEIGHTS, SHADOW, CHANGE, COSINES = range(6)
"""The rows of the `reals` workspace."""
PLACES, SUPPORT, SLOTS, SPARE = range(4)
"""The rows of the `integers` workspace. SLOTS is a permutation: where each support point's column of M is."""


@jit(reorder=True)
def fill_column(pool: Array, scales: Array, member: int, start: int, stop: int, column: Array) -> None:
    """M between one point of the pool and those from `start` to `stop`."""
    out, width, size = column[start:stop], len(pool), stop - start
    half, others = scales[member] / 2, scales[start:]
    for k in range(0, width, 4):  # the pool is padded with rows of zeros
        a, b, c, d = pool[k, start:], pool[k + 1, start:], pool[k + 2, start:], pool[k + 3, start:]
        w, x, y, z = pool[k, member], pool[k + 1, member], pool[k + 2, member], pool[k + 3, member]
        for i in range(size):
            p, q, r, s = a[i] - w, b[i] - x, c[i] - y, d[i] - z
            total = p * p + q * q + r * r + s * s + (out[i] if k > 0 else 0.0)
            out[i] = total * half * others[i] if k + 4 == width else total


@jit(reorder=True)
def _score(columns: Array, slots: Array, weights: Array, size: int, count: int, scores: Array) -> None:
    """Mλ, four columns at a time. Past the last, it repeats with weight zero."""
    last = size - 1
    for k in range(0, size, 4):
        a, b = columns[slots[k]], columns[slots[min(k + 1, last)]]
        c, d = columns[slots[min(k + 2, last)]], columns[slots[min(k + 3, last)]]
        w, x = weights[k], weights[min(k + 1, last)] * (k + 1 < size)
        y, z = weights[min(k + 2, last)] * (k + 2 < size), weights[min(k + 3, last)] * (k + 3 < size)
        for i in range(count):
            scores[i] = w * a[i] + x * b[i] + y * c[i] + z * d[i] + (scores[i] if k > 0 else 0.0)


@jit()
def argmax(values: Array, count: int) -> int:
    """Of values that are not negative. Their bits order them as integers, and so the loops vectorise."""
    bits, largest, position = values.view(np.int64), 0, 0
    for i in range(count):
        largest = max(largest, bits[i])
    for i in range(count):
        position = max(position, i if bits[i] == largest else 0)
    return position


@jit(reorder=True)
def _forward(factor: Array, size: int, side: Array) -> None:
    """Entry k − 1 of a vector belongs to support point k."""
    for k in range(size - 1):
        row, rest = factor[k + 1], side[k]
        for j in range(k):
            rest -= row[j] * side[j]
        side[k] = rest / row[k]


@jit(reorder=True)
def _backward(factor: Array, size: int, side: Array) -> None:
    for k in range(size - 2, -1, -1):
        row = factor[k + 1]
        side[k] = value = side[k] / row[k]
        for j in range(k):
            side[j] -= row[j] * value


@jit(inline=False)
def _remove(factor: Array, size: int, leaving: int, cosines: Array, sines: Array) -> None:
    """Delete a point's row, and restore the triangle with Givens rotations."""
    shift = factor[1, 0] if leaving == 0 else 0.0  # the second point becomes the origin
    first = max(leaving, 1)
    for k in range(first, size - 1):
        old, new = factor[k + 1], factor[k]
        for j in range(first):
            new[j] = old[j]
        carry = old[first - 1] - shift
        for j in range(first - 1, k - 1):
            new[j], carry = (
                cosines[j] * carry + sines[j] * old[j + 1],
                cosines[j] * old[j + 1] - sines[j] * carry,
            )
        new[k - 1] = length = math.sqrt(carry * carry + old[k] * old[k])
        cosines[k - 1], sines[k - 1] = carry / length, old[k] / length


@jit()
def improve(
    pool: Array,
    count: int,
    size: int,
    columns: Array,
    factor: Array,
    reals: Array,
    integers: Array,
    curvature: float,
    tol: float,
    budget: int,
    queue: Array,
) -> tuple[int, float, int, bool]:
    """Pivot until no point of the pool is outside. Gives the support's size, λᵀMλ, the pivots and success."""
    scales, scores, weights = reals[SCALES], reals[SCORES], reals[WEIGHTS]
    shadow, change, support, slots = reals[SHADOW], reals[CHANGE], integers[SUPPORT], integers[SLOTS]
    noise = (16 + len(pool) / 8) * EPS
    ceiling, pending, pivots = 64 * noise, False, 0
    while True:
        # The entering point sits just after the support, and has weight while it is pending.
        _score(columns, slots, weights, size + pending, count, scores)
        level, objective, unlevel = scores[support[0]], 0.0, 0.0
        for k in range(size + pending):
            objective += weights[k] * scores[support[k]]
            unlevel = max(unlevel, abs(scores[support[k]] - level))
        furthest = argmax(scores, count)
        tolerance = noise * objective
        if tol > 0:  # a score in excess by δ adds δ/(sin r cos r) to the radius
            tolerance += tol / 4 * math.sqrt(objective * max(1 - curvature * objective, 0.0))
        error = max(scores[furthest] - level, unlevel)
        if not pending and not error > tolerance:
            return size, objective, pivots, error <= tolerance
        if queue[STOP] or pivots >= budget:
            return size + pending, objective, pivots, False
        pivots += 1
        if error <= ceiling * objective:  # rounding can pose as a violation for ever
            noise = min(1.1 * noise, ceiling)

        enters = True
        if not pending:
            for k in range(size):
                enters = enters and support[k] != furthest
            support[size], weights[size] = furthest, 0.0
            fill_column(pool, scales, furthest, ZERO, count, columns[slots[size]])
        to_anchor, to_entering = columns[slots[0]], columns[slots[size]]
        span = to_anchor[support[size]]
        for k in range(1, size):
            shadow[k - 1] = to_anchor[support[k]] + span - to_entering[support[k]]
            change[k - 1] = scores[support[k]] - level
        _forward(factor, size, shadow)
        _forward(factor, size, change)
        ridge = 8 * EPS * objective
        schur, gain = 2 * span + ridge, scores[support[size]] - level
        for k in range(size - 1):
            schur -= shadow[k] * shadow[k]
            gain -= shadow[k] * change[k]
        enters = pending or (enters and 2 * gain > tolerance)
        # No weight can change by 2, so that step is sure to be stopped by a bound.
        concave = 2 * schur > ridge and size + 1 < len(columns)
        amount = (gain / schur if concave else math.copysign(2.0, gain)) if enters else 0.0
        for k in range(size - 1):
            change[k] -= amount * shadow[k]
        _backward(factor, size, change)

        change[size - 1], balance = amount, 0.0
        for k in range(size, 0, -1):
            change[k] = change[k - 1]
            balance -= change[k]
        change[0] = balance
        length, leaving = 1.0, -ONE
        for k in range(size + 1):
            if change[k] < 0 and weights[k] + length * change[k] < 0:
                length, leaving = -weights[k] / change[k], k
        for k in range(size + 1):
            weights[k] = max(weights[k] + length * change[k], 0.0)

        pending = enters and 0 <= leaving < size and size > 1
        if leaving < 0 and enters:
            for k in range(size - 1):
                factor[size, k] = shadow[k]
            factor[size, size - 1] = math.sqrt(schur)
            size += 1
        elif 0 <= leaving < size:
            _remove(factor, size, leaving, reals[COSINES], shadow)
            freed = slots[leaving]
            for k in range(leaving, size):
                support[k], slots[k], weights[k] = support[k + 1], slots[k + 1], weights[k + 1]
            slots[size] = freed
            size = max(size - 1, 1)
