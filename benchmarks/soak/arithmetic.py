"""Batched arithmetic in long double, which LAPACK and torch do not have."""

import itertools

import mpmath
import numpy as np

WIDE = np.longdouble
EPSILON = np.finfo(WIDE).eps


def exactly(values):
    """Floats of any width as mpmath numbers. The working precision must hold them."""
    convert = np.frompyfunc(lambda value: mpmath.fdiv(*value.as_integer_ratio()), 1, 1)
    return convert(np.asarray(values, WIDE))


def dot(first, second):
    if first.shape[-1] > 32:  # `sum` adds in pairs, so that its error hardly grows; einsum is quicker for short rows
        return (first * second).sum(-1, keepdims=True)
    return np.einsum("...i,...i->...", first, second)[..., None]


def norm(vectors):
    return np.sqrt(dot(vectors, vectors))


def unit(vectors):
    length = norm(vectors)
    return vectors / np.where(length > 0, length, 1)


def margin(points, curvature):
    """1 + κ‖y‖², in twice the precision wherever it cancels."""
    result = 1 + curvature * dot(points, points)
    close = result[..., 0] < 0.5
    total, tail = _sum_of_squares(points[close])
    scaled, lost = _product(curvature, total)
    result[close, 0] = (1 + scaled) + (lost + curvature * tail)
    return result


def cholesky(matrices):
    """The lower factor of the symmetric part, with NaN where there is none."""
    rest, factor = (matrices + matrices.mT) / 2, np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        factor[..., j:, j] = rest[..., j:, j] / np.sqrt(rest[..., j, j, None])
        rest = rest - factor[..., :, j, None] * factor[..., None, :, j]
    return factor


def inverse(lower):
    result, identity = np.zeros_like(lower), np.eye(lower.shape[-1])
    for j in range(lower.shape[-1]):
        result[..., j, :] = (identity[j] - (lower[..., j, None, :] @ result)[..., 0, :]) / lower[..., j, j, None]
    return result


def svd(matrices):
    """U, σ as a row, and V, by one-sided Jacobi rotations."""
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size).mT
    columns = np.concatenate([flat, np.broadcast_to(np.eye(size), flat.shape)], -1)
    for _ in range(30):
        settled = True
        for j, k in itertools.combinations(range(size), 2):
            first, second = columns[:, j, :size], columns[:, k, :size]
            own, other, overlap = dot(first, first), dot(second, second), dot(first, second)
            turn = np.flatnonzero(np.abs(overlap) > 2 * EPSILON * np.sqrt(own * other))
            settled &= not len(turn)
            ratio = (other - own)[turn] / (2 * overlap[turn])
            tangent = np.copysign(1, ratio) / (np.abs(ratio) + np.sqrt(1 + ratio * ratio))
            cosine, first, second = 1 / np.sqrt(1 + tangent * tangent), columns[turn, j], columns[turn, k]
            columns[turn, j] = cosine * (first - tangent * second)
            columns[turn, k] = cosine * (second + tangent * first)
        if settled:
            break
    left, right = (part.mT.reshape(matrices.shape) for part in np.split(columns, 2, -1))
    values = norm(left.mT).mT
    return left / values, values, right


def _sum_of_squares(rows):
    """The rounded sums, and what the rounding lost. Neighbours are added in pairs until one term is left."""
    terms, lost = _product(rows, rows)
    tail = lost.sum(-1)
    while terms.shape[-1] > 1:
        terms = np.pad(terms, [(0, 0), (0, terms.shape[-1] % 2)])
        larger, smaller = np.maximum(terms[:, ::2], terms[:, 1::2]), np.minimum(terms[:, ::2], terms[:, 1::2])
        terms = larger + smaller
        tail += (smaller - (terms - larger)).sum(-1)
    return terms[:, 0], tail


def _product(first, second):
    """Dekker's product: the rounded result, and exactly what the rounding lost."""
    (a, b), (c, d), product = _halves(first), _halves(second), first * second
    return product, ((a * c - product) + a * d + b * c) + b * d


def _halves(values):
    spread = values * WIDE(2 ** ((np.finfo(WIDE).nmant + 2) // 2) + 1)
    head = spread - (spread - values)
    return head, values - head
