"""The kernel's backward pass, in closed form on the support.

With T = Σ λs, P = Σ λsy, q = λᵀMλ and N = √(1 − κq), the centre is P/N in the ambient models and P/(T − 1 + N)
in the others, and sin²(√κ r)/κ = q. The weights keep Mλ level, so the gradient that reaches them passes to M
through one linear solve. All that reaches M has the form a λᵀ.
"""

import math

from torchmeb.ball import Status
from torchmeb.solvers.numba.jit import EPS, FLAT, LORENTZ, SPHERE, STEREOGRAPHIC, ZERO, Array, Space, jit
from torchmeb.solvers.numba.scan import arc, conformal
from torchmeb.solvers.numba.threads import claim

OK, EMPTY = int(Status.OK), int(Status.EMPTY)
WEIGHTS, FACTORS, SCALES, SHARES, SCALE_GRADIENTS = range(5)
"""The rows of the `reals` workspace."""
ANCHOR, MEAN, CENTER, INCOMING, MOMENT = range(5)
"""The rows of the `vectors` workspace."""


@jit(reorder=True)
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@jit(reorder=True)
def _squared_distance(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += (first[k] - second[k]) * (first[k] - second[k])
    return total


@jit(reorder=True)
def _combine(offsets: Array, size: int, weights: Array, scales: Array, out: Array) -> float:
    """Σ w s offset, and Σ w s."""
    total = 0.0
    for k in range(len(out)):
        out[k] = 0.0
    for i in range(size):
        row, mass = offsets[i], weights[i] * scales[i]
        total += mass
        for k in range(len(out)):
            out[k] += mass * row[k]
    return total


@jit()
def _through_weights(offsets: Array, size: int, reals: Array, table: Array) -> bool:
    """Replace the weights' gradient in SHARES by the a that it sends to M, and add λ·Ma/s to the scales'.

    `table` holds M above its diagonal, and the Cholesky factor of the Gram matrix on and below it.
    """
    weights, scales, shares = reals[WEIGHTS], reals[SCALES], reals[SHARES]
    for i in range(size):
        for j in range(i + 1, size):
            table[i, j] = scales[i] * scales[j] * _squared_distance(offsets[i], offsets[j]) / 2
    for i in range(1, size):
        row = table[i, 1:]
        for j in range(1, i):
            gram = table[0, i] + table[0, j] - table[j, i]
            row[j - 1] = (gram - _dot(row[: j - 1], table[j, 1:])) / table[j, j]
        pivot = 2 * table[0, i] * (1 + 4 * size * EPS) - _dot(row[: i - 1], row)
        if not pivot > 0:
            return False
        table[i, i] = math.sqrt(pivot)
        shares[i] = (shares[i] - shares[0] - _dot(row[: i - 1], shares[1:])) / table[i, i]
    shares[0] = 0.0
    for i in range(size - 1, 0, -1):
        shares[i] /= table[i, i]
        shares[0] -= shares[i]
        for j in range(1, i):
            shares[j] -= table[i, j] * shares[i]
    for i in range(size):
        score = 0.0
        for j in range(size):
            score += 0.0 if i == j else table[min(i, j), max(i, j)] * shares[j]
        reals[SCALE_GRADIENTS, i] += weights[i] * score / scales[i]
    return True


@jit()
def _radius_slope(curvature: float, objective: float, cosine: float) -> float:
    """∂r/∂κ at a fixed q."""
    sine, square = math.sqrt(objective), curvature * objective
    if abs(square) < 1e-4:
        return sine * objective * (1 / 6 + square * (3 / 20 + square * 15 / 112))
    return (sine / cosine - arc(curvature, sine)) / (2 * curvature)


@jit(entry=True, inline=False)
def pull_back_sets(space: Space, solved: tuple, chunk: int, work: tuple, out: tuple, queue: Array) -> bool:
    """Fill the zeros of `out` for the sets in the queue. False if one of them is for the tensor path.

    `out` is the points' gradient, and each set's part in those of the curvature and the scale.
    A centre's gradient without columns is zero.
    """
    points, all_weights, statuses, center_gradients, radius_gradients = solved
    offsets, table, reals, vectors, places = work
    gradients, parameters = out
    weights, factors, scales, shares = reals[WEIGHTS], reals[FACTORS], reals[SCALES], reals[SHARES]
    anchor, mean, center, incoming, moment = (
        vectors[ANCHOR],
        vectors[MEAN],
        vectors[CENTER],
        vectors[INCOMING],
        vectors[MOMENT],
    )
    kind, curvature, width = space.kind, space.curvature, offsets.shape[1]
    skip, ambient = 1 if kind == LORENTZ else 0, kind in (LORENTZ, SPHERE)
    b = last = ZERO
    while True:
        b, last = (b + 1, last) if b + 1 < last else claim(queue, chunk, len(points))
        if b >= last:
            return True
        if statuses[b] == EMPTY:
            continue
        size, norm, heaviest = ZERO, 0.0, 0
        for i, weight in enumerate(all_weights[b]):
            places[size] = i
            size += weight > 0
        if statuses[b] != OK or size > len(offsets):
            return False
        for i in range(size):
            weights[i], factors[i], scales[i] = all_weights[b, places[i]], 1.0, 1.0
            if kind != FLAT:
                conformal(space, points[b, places[i] : places[i] + 1], factors[i:], scales[i:])
            norm += weights[i]
            heaviest = i if weights[i] * scales[i] > weights[heaviest] * scales[heaviest] else heaviest
        for k in range(width):
            anchor[k] = factors[heaviest] * points[b, places[heaviest], k + skip]
        for i in range(size):
            weights[i] /= norm
            shares[i] = reals[SCALE_GRADIENTS, i] = 0.0
            row = points[b, places[i], skip:]
            for k in range(width):
                offsets[i, k] = factors[i] * row[k] - anchor[k]
        total, objective = _combine(offsets, size, weights, scales, mean), 0.0
        for k in range(width):
            mean[k] /= total
        for i in range(size):
            objective += total * weights[i] * scales[i] * _squared_distance(offsets[i], mean)
        cosine = math.sqrt(1 - curvature * objective)
        pull = curvature * objective / (1 + cosine)
        divisor = cosine if ambient else total - pull
        in_range = size == 1 or 1e-140 < objective < 1e140
        if not (in_range and cosine > 0.01 and total < 1e12 and total - pull > 1e-3 * total):
            return False

        by_radius = radius_gradients[b] * space.scale
        by_objective = by_radius / (2 * math.sqrt(objective) * cosine) if size > 1 else 0.0
        by_curvature = by_radius * _radius_slope(curvature, objective, cosine)
        for k in range(width):
            incoming[k] = 0.0
        if center_gradients.shape[1]:
            for k in range(width):
                center[k], incoming[k] = (
                    (anchor[k] + mean[k]) * total / divisor,
                    center_gradients[b, k + skip] / divisor,
                )
            if kind == LORENTZ:  # x₀ = √(‖x‖² − 1/κ)
                slope = center_gradients[b, 0] / math.sqrt(_dot(center, center) - 1 / curvature)
                by_curvature += slope / (2 * curvature * curvature)
                for k in range(width):
                    incoming[k] += slope * center[k] / divisor
            by_cosine = -_dot(incoming, center)
            by_objective -= by_cosine * curvature / (2 * cosine)
            by_curvature -= by_cosine * objective / (2 * cosine)
            # ⟨incoming, y − centre⟩ where T divides, and ⟨incoming, y⟩ where it does not.
            level = _dot(incoming, anchor) if ambient else by_cosine * pull / total - _dot(incoming, mean)
            for i in range(size):
                along = _dot(incoming, offsets[i]) + level
                shares[i], reals[SCALE_GRADIENTS, i] = scales[i] * along, weights[i] * along
            if not _through_weights(offsets, size, reals, table):
                return False
        for i in range(size):
            reals[SCALE_GRADIENTS, i] += (shares[i] + 2 * by_objective * weights[i]) * objective / scales[i]
            shares[i] += by_objective * weights[i]
        share_total = _combine(offsets, size, shares, scales, moment)

        for i in range(size):
            row, point, target = offsets[i], points[b, places[i], skip:], gradients[b, places[i], skip:]
            scale, by_scale, square, outward = scales[i], reals[SCALE_GRADIENTS, i], 0.0, 0.0
            for k in range(width):  # the gradient of y replaces the offset
                from_mean = shares[i] * total * (row[k] - mean[k])
                row[k] = scale * (from_mean + weights[i] * (share_total * row[k] - moment[k] + incoming[k]))
                square += float(point[k]) * point[k]
                outward += row[k] * point[k] * factors[i]
            # The point's gradient is factor·row + radial·point, through its own y and s.
            radial = -outward * factors[i] * factors[i] if kind == SPHERE else 0.0
            if kind in (STEREOGRAPHIC, LORENTZ):
                by_square = (
                    -scale * scale * by_scale / 2
                    if kind == STEREOGRAPHIC
                    else (outward / scale - by_scale) / (2 * (scale - 1))
                )
                radial, by_curvature = 2 * curvature * by_square, by_curvature + square * by_square
            for k in range(width):
                target[k] = factors[i] * row[k] + radial * point[k]
        parameters[b, 0], parameters[b, 1] = by_curvature, radius_gradients[b] * arc(curvature, math.sqrt(objective))
