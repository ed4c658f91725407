"""One pass over a set: validate its points, find the furthest, and keep the best candidates for the support.

A point x has coordinates y = factor·x and a scale s, as in `geometry.constant_curvature`.
"""

import math

import numpy as np

from torchmeb.solvers.numba.jit import BLOCK, EPS, FLAT, LORENTZ, SPHERE, STEREOGRAPHIC, ZERO, Array, Space, jit
from torchmeb.solvers.numba.pivoting import argmax

GRID = 2.0**25
FACTORS, SCALES, SQUARES, CENTER_FACTOR, CENTER_SCALE = range(5)
"""The rows of the `block` workspace."""


@jit(reorder=True)
def _split_square(row: Array, unit: float) -> tuple[float, float]:
    """‖unit·row‖² as an exact head and a small tail."""
    head = tail = 0.0
    for k in range(len(row)):
        value = unit * row[k]
        coarse = np.rint(value * GRID) * (1 / GRID)
        head += coarse * coarse
        tail += (value - coarse) * (value + coarse)
    return head, tail


@jit(inline=False)
def _margin(row: Array, curvature: float, unit: float) -> float:
    """1 + κ‖y‖² with half a mantissa to spare: the first of the two splits in `geometry.stereographic`."""
    square, tail = _split_square(row, unit)
    curvature /= unit * unit
    curvature_head, square_head = np.rint(curvature * GRID) * (1 / GRID), np.rint(square * GRID) * (1 / GRID)
    rest = curvature_head * (square - square_head) + (curvature - curvature_head) * square
    return (1 + curvature_head * square_head) + (rest + curvature * tail)


@jit(reorder=True, inline=False)
def conformal(space: Space, points: Array, factors: Array, scales: Array) -> None:
    """Each point's factor and scale. The scale is NaN for a point that the kernel should not judge."""
    count, skip = len(points), 1 if space.kind == LORENTZ else 0
    for i in range(count):
        row, square = points[i, skip:], 0.0
        for k in range(len(row)):
            square += np.float64(row[k]) * np.float64(row[k])
        scales[i] = square
    if space.kind == SPHERE:
        for i in range(count):
            length = math.sqrt(scales[i])
            factors[i], scales[i] = 1 / length, 1.0 if abs(length - 1) <= space.tolerance else math.nan
    elif space.kind == LORENTZ:
        root = math.sqrt(-space.curvature)
        for i in range(count):
            height = math.sqrt(1 - space.curvature * scales[i])
            valid = abs(points[i, 0] * root - height) <= space.tolerance * height
            factors[i], scales[i] = 1 / (1 + height), 1 + height if valid else math.nan
    else:
        unit = 0.0
        for i in range(count):
            margin = 1 + space.curvature * scales[i]
            if margin < space.margin_floor:
                if unit == 0:
                    unit = 2.0 ** np.ceil(math.log2(-space.curvature) / 2 - 0.5)
                margin = _margin(points[i], space.curvature, unit)
            scales[i] = 2 / margin if 1e-7 < margin < 1e100 else math.nan


@jit(reorder=True)
def _squares(points: Array, skip: int, center: Array, factors: Array, scales: Array, squares: Array) -> None:
    """s ‖y − center‖² for each point. Short rows are vectorised across the points instead of along them."""
    count, width = points.shape
    if width == 2 and skip == 0:
        x, y = center[0], center[1]
        for i in range(count):
            first, second = factors[i] * points[i, 0] - x, factors[i] * points[i, 1] - y
            squares[i] = scales[i] * (first * first + second * second)
    elif width == 3 and skip == 0:
        x, y, z = center[0], center[1], center[2]
        for i in range(count):
            first, second = factors[i] * points[i, 0] - x, factors[i] * points[i, 1] - y
            third = factors[i] * points[i, 2] - z
            squares[i] = scales[i] * (first * first + second * second + third * third)
    else:
        # Four distant rows at a time keep more reads from memory in flight. The last may be done twice.
        quarter, last = (count + 3) // 4, count - 1
        for h in range(quarter):
            i, j, m = min(h + quarter, last), min(h + 2 * quarter, last), min(h + 3 * quarter, last)
            a, b, c, d = points[h, skip:], points[i, skip:], points[j, skip:], points[m, skip:]
            w, x, y, z = factors[h], factors[i], factors[j], factors[m]
            p = q = r = s = 0.0
            for k in range(len(a)):
                p += (w * a[k] - center[k]) ** 2
                q += (x * b[k] - center[k]) ** 2
                r += (y * c[k] - center[k]) ** 2
                s += (z * d[k] - center[k]) ** 2
            squares[h], squares[i] = scales[h] * p, scales[i] * q
            squares[j], squares[m] = scales[j] * r, scales[m] * s


@jit()
def _count_above(values: Array, count: int, threshold: float) -> int:
    """NaN counts."""
    within = 0
    for i in range(count):
        within += values[i] <= threshold
    return count - within


@jit(inline=False)
def _prune(values: Array, places: Array, count: int, keep: int, low: float, high: float) -> tuple[int, float]:
    """Keep about the `keep` largest values, all in (low, high], by bisection. Gives their count and threshold."""
    above = 0
    for _ in range(64):
        middle = math.sqrt(low) * math.sqrt(high) if low > 0 else high / 4
        if 4 * above >= 3 * keep or not low < middle < high:
            break
        found = _count_above(values, count, middle)
        if found > keep:
            low = middle
        else:
            high, above = middle, found
    ties, kept = keep - above if 4 * above < 3 * keep else 0, 0
    for i in range(count):
        value = values[i]
        values[kept], places[kept] = value, places[i]
        if ties > 0 and low < value <= high:
            kept, ties = kept + 1, ties - 1
        else:
            kept += value > high
    return kept, high


@jit()
def scan(
    space: Space,
    points: Array,
    mask: Array,
    marks: Array,
    center: Array,
    threshold: float,
    keep: int,
    block: Array,
    values: Array,
    places: Array,
    prepared: bool,
) -> tuple[int, float]:
    """Put in `places` the furthest unmarked points with s ‖y − center‖² above `threshold`, at most `keep`.

    Gives their count, and the largest such square or the threshold; NaN if any square is not finite.
    An empty mask is all True. `prepared` says that `block` holds the factors and scales of the first block.
    """
    factors, scales, squares = block[FACTORS], block[SCALES], block[SQUARES]
    count, largest = ZERO, threshold
    for start in range(0, len(points), BLOCK):
        part = points[start : start + BLOCK]
        size = len(part)
        if space.kind != FLAT and not (prepared and start == 0):
            conformal(space, part, factors, scales)
        _squares(part, 1 if space.kind == LORENTZ else 0, center, factors, scales, squares)
        if len(mask):
            present = mask[start : start + size]
            for i in range(size):
                squares[i] = squares[i] if present[i] else -math.inf
        if keep == 0:
            if _count_above(squares, size, 1e300):
                return 0, math.nan
            largest = max(largest, squares[argmax(squares, size)])
        if keep == 0 or _count_above(squares, size, threshold) == 0:
            continue
        end = count
        for i in range(size):
            values[end], places[end] = squares[i], start + i
            end += not squares[i] <= threshold
        for i in range(count, end):
            value, place = values[i], places[i]
            if not value < math.inf:
                return 0, math.nan
            largest = max(largest, value)
            values[count], places[count] = value, place
            count += len(marks) == 0 or marks[place] == 0
        if count > 2 * keep:
            count, threshold = _prune(values, places, count, keep, threshold, largest)
    if count > keep:
        count, threshold = _prune(values, places, count, keep, threshold, largest)
    return count, largest


@jit()
def arc(curvature: float, sine: float) -> float:
    """The length r with sin(√κ r)/√κ = sine."""
    angle = math.sqrt(abs(curvature)) * sine
    if angle < 1e-8:
        return sine
    return sine * ((math.asinh(angle) if curvature < 0 else math.asin(min(angle, 1.0))) / angle)


@jit(entry=True)
def measure(
    space: Space,
    points: Array,
    mask: Array,
    marks: Array,
    rounded: Array,
    inner: float,
    keep: int,
    center: Array,
    block: Array,
    values: Array,
    places: Array,
    prepared: bool,
) -> tuple[int, float, float]:
    """Scan from the `(1, width)` rounded centre for points whose squared chord exceeds `inner`.

    Gives the count of candidates, the radius rounded up, and the absolute part of its allowance.
    """
    skip, factor, scale = 1 if space.kind == LORENTZ else 0, 1.0, 1.0
    if space.kind != FLAT:
        conformal(space, rounded, block[CENTER_FACTOR], block[CENTER_SCALE])
        factor, scale = block[CENTER_FACTOR, 0], block[CENTER_SCALE, 0]
    square = 0.0
    for k in range(rounded.shape[1] - skip):
        center[k] = factor * rounded[0, k + skip]
        square += center[k] * center[k]
    count, largest = scan(space, points, mask, marks, center, inner / scale, keep, block, values, places, prepared)
    # Only these two models round their coordinates on the way in.
    moved = 0.0 if space.kind == FLAT or space.kind == STEREOGRAPHIC else 6 * EPS * scale * math.sqrt(square)
    if 16 * moved * moved * -space.curvature > 1:
        return 0, math.nan, moved
    radius = 2 * arc(space.curvature, math.sqrt(scale * largest) / 2)
    return count, radius * (1 + space.relative_error) + moved, moved
