"""Exact balls for a queue of sets: scan for candidates, pivot among them, and repeat until none is outside.

Every scan after the first starts from the rounded centre, so the last one also measures the radius.
"""

import math

import numpy as np

from torchmeb.ball import Status
from torchmeb.solvers.numba import pivoting
from torchmeb.solvers.numba.jit import BLOCK, EPS, FLAT, LORENTZ, ONE, SPHERE, STOP, ZERO, Array, Space, jit
from torchmeb.solvers.numba.pivoting import PLACES, SLOTS, SUPPORT, WEIGHTS, fill_column, improve
from torchmeb.solvers.numba.scan import FACTORS, SCALES, arc, conformal, measure, scan
from torchmeb.solvers.numba.threads import claim

OK, STEP_LIMIT, NONCONVEX, EMPTY = (int(status) for status in list(Status)[:4])
UNSOLVED = -1
"""For the tensor path: an invalid point, or squares out of range."""
SAMPLE = 128
POOL_SCALES = pivoting.SCALES


@jit(reorder=True, inline=False)
def _sample_mean(points: Array, mask: Array, skip: int, factors: Array, center: Array) -> None:
    width, count = points.shape[1] - skip, 0
    for k in range(width):
        center[k] = 0.0
    for i in range(min(len(points), SAMPLE)):
        if len(mask) == 0 or mask[i]:
            row, factor = points[i, skip:], factors[i]
            for k in range(width):
                center[k] += factor * row[k]
            count += 1
    for k in range(width):
        center[k] /= max(count, 1)


@jit()
def _admit(space: Space, points: Array, places: Array, found: int, count: int, prepared: bool, work: tuple) -> None:
    """Append the points at `places` to the pool."""
    pool, _, _, reals, integers, block = work[:6]
    skip = 1 if space.kind == LORENTZ else 0
    factors, scales, origins = reals[pivoting.SCORES], reals[POOL_SCALES, count:], integers[PLACES, count:]
    for i in range(found):
        factors[i], scales[i], origins[i] = 1.0, 1.0, places[i]
    for i in range(0 if space.kind == FLAT else found):
        if prepared:
            factors[i], scales[i] = block[FACTORS, places[i]], block[SCALES, places[i]]
        else:
            conformal(space, points[places[i] : places[i] + 1], factors[i:], scales[i:])
    for k in range(points.shape[1] - skip):
        row, coordinates = pool[k, count:], points[:, k + skip]
        for i in range(found):
            row[i] = factors[i] * coordinates[np.uint64(places[i])]


@jit(inline=False)
def _keep_support(pool: Array, size: int, reals: Array, integers: Array) -> None:
    """Empty the pool of all but the support, which moves to its front."""
    support, spare, spare_places = integers[SUPPORT], reals[pivoting.SHADOW], integers[pivoting.SPARE]
    for k in range(len(pool) + 1):
        row = pool[k] if k < len(pool) else reals[POOL_SCALES]
        for j in range(size):
            spare[j] = row[support[j]]
        for j in range(size):
            row[j] = spare[j]
    for j in range(size):
        spare_places[j] = integers[PLACES, support[j]]
    for j in range(size):
        integers[PLACES, j], support[j] = spare_places[j], j


@jit()
def _barycenter(
    space: Space, pool: Array, size: int, reals: Array, support: Array, objective: float, center: Array
) -> float:
    """The centre's y, as offsets from the heaviest point. Gives the factor from y to the model's coordinates."""
    masses, total, heaviest = reals[pivoting.SHADOW], 0.0, 0
    for k in range(size):
        masses[k] = reals[WEIGHTS, k] * reals[POOL_SCALES, support[k]]
        total += masses[k]
        heaviest = k if masses[k] > masses[heaviest] else heaviest
    square = space.curvature * objective
    cosine = math.sqrt(1 - square)
    pull = 0.0 if space.kind == SPHERE else square / (1 + cosine)
    stretch, share, length = pull / (total - pull), 1 / total, 0.0
    for j in range(len(center)):
        row, shift = pool[j], 0.0
        anchor = row[support[heaviest]]
        for k in range(size):
            shift += masses[k] * (row[support[k]] - anchor)
        center[j] = anchor + (shift * share + (anchor + shift * share) * stretch)
        length += center[j] * center[j]
    if space.kind == SPHERE:
        return 1 / math.sqrt(length)
    return (total - pull) / cosine if space.kind == LORENTZ else 1.0


@jit(inline=False)
def _all_copies(points: Array, mask: Array, place: int) -> bool:
    for i in range(len(points)):
        if len(mask) == 0 or mask[i]:
            for k in range(points.shape[1]):
                if points[i, k] != points[place, k]:
                    return False
    return True


@jit(inline="source")
def _solve_set(
    space: Space,
    points: Array,
    mask: Array,
    rounded: Array,
    marks: Array,
    limits: tuple,
    work: tuple,
    queue: Array,
) -> tuple[int, float, float, int, int, int]:
    """Gives the status, the radius, a lower bound, the pivots, and the sizes of the pool and the support.

    `marks` is the set's row of weights. Until those are known, it flags the points that are in the pool.
    """
    pool, columns, factor, reals, integers, block, center, values, places = work
    tol, max_steps, keep, most, verbatim = limits
    n, skip = len(points), 1 if space.kind == LORENTZ else 0
    support, weights, prepared = integers[SUPPORT], reals[WEIGHTS], n <= BLOCK
    for i in range(n):
        marks[i] = 0
    if space.kind != FLAT:
        conformal(space, points[:BLOCK], block[FACTORS], block[SCALES])
    found = ZERO
    if n <= keep:  # the pool takes every point, so a scan has only to measure
        keep = ZERO
        for i in range(n):
            places[found] = i
            found += len(mask) == 0 or mask[i]
    else:
        _sample_mean(points, mask, skip, block[FACTORS], center)
        found, largest = scan(space, points, mask, marks, center, -1.0, keep, block, values, places, n > 0)
        if not largest < math.inf:
            return UNSOLVED, 0.0, 0.0, 0, 0, 0
    if found == 0:
        return EMPTY, 0.0, 0.0, 0, 0, 0

    count, size, steps, objective, radius, lower, copies = ZERO, ONE, ZERO, 0.0, 0.0, 0.0, False
    support[0], weights[0] = 0, 1.0
    for k in range(len(columns)):
        integers[SLOTS, k] = k
    while True:
        known = count
        if count + found > pool.shape[1]:
            for i in range(count):
                marks[integers[PLACES, i]] = 0
            _keep_support(pool, size, reals, integers)
            count, known = size, ZERO
        _admit(space, points, places, found, count, prepared, work)
        count += found
        for i in range(known, count if keep else 0):
            marks[integers[PLACES, i]] = 1
        if radius == 0:  # a far point is likely to stay in the support
            fill_column(pool, reals[POOL_SCALES], ZERO, ZERO, count, columns[0])
            support[0] = pivoting.argmax(columns[0], count)
        for k in range(size):
            fill_column(pool, reals[POOL_SCALES], support[k], known, count, columns[integers[SLOTS, k]])
        size, objective, pivots, converged = improve(
            pool, count, size, columns, factor, reals, integers, space.curvature, tol, max_steps - steps, queue
        )
        if converged and pivots == 0 and radius > 0:
            break
        steps += pivots
        if queue[STOP] or not objective < 1e140:
            return UNSOLVED, 0.0, 0.0, steps, count, 0
        copies = objective < 1e-140 and _all_copies(points, mask, integers[PLACES, 0])
        if copies and verbatim:
            for k in range(points.shape[1]):
                rounded[0, k] = points[integers[PLACES, 0], k]
            return OK, 0.0, 0.0, steps, count, size
        if space.curvature * objective > 1 - 1e-12:  # the barycentre has no direction
            return NONCONVEX, 0.0, 0.0, steps, count, size

        outward, length = _barycenter(space, pool, size, reals, support, objective, center), 0.0
        for k in range(len(center)):
            rounded[0, k + skip] = outward * center[k]
            length += np.float64(rounded[0, k + skip]) ** 2
        if space.kind == LORENTZ:
            rounded[0, 0] = math.sqrt(length - 1 / space.curvature)
        inner = 2 * objective / (1 + math.sqrt(1 - space.curvature * objective))
        found, radius, moved = measure(
            space, points, mask, marks, rounded, inner, keep, center, block, values, places, prepared
        )
        if not radius < math.inf:
            return UNSOLVED, 0.0, 0.0, steps, count, 0
        sine = math.sqrt(objective) * (1 - space.relative_error - size * EPS)
        lower = max(arc(space.curvature, sine) * (1 - 4 * EPS) - moved, 0.0)
        if found == 0 or not converged or radius - lower <= tol / 2:
            break
        if 2 * found > keep:  # a hard set, with many points near its boundary
            keep = min(2 * keep, most)
    if objective < 1e-140 and not copies:
        return UNSOLVED, 0.0, 0.0, steps, count, 0
    if space.curvature * objective > 1 - 1e-4 and converged:
        return NONCONVEX, 0.0, 0.0, steps, count, size
    return OK if converged else STEP_LIMIT, radius, lower, steps, count, size


@jit(entry=True)
def store_above(target: Array, position: int, value: float) -> float:
    """Store `value`, rounded up to the array's dtype. Gives what was stored."""
    target[position] = value
    if target[position] < value:
        target[position] = value * (1 + 2.0**-24) + 2.0**-150
    return target[position]


@jit(entry=True, inline=False)
def solve_sets(
    space: Space,
    points: Array,
    mask: Array,
    chunk: int,
    limits: tuple,
    work: tuple,
    out: tuple,
    queue: Array,
) -> int:
    """Fill `out` for the sets in the queue. Counts those empty or unsolved."""
    centers, radii, gaps, weights, steps, statuses = out
    reals, integers, tol = work[3], work[4], limits[0] * space.scale
    unusual = 0
    b = last = ZERO
    while True:
        b, last = (b + 1, last) if b + 1 < last else claim(queue, chunk, len(points))
        if b >= last:
            return unusual
        status, radius, lower, steps[b], count, size = _solve_set(
            space, points[b], mask[b], centers[b : b + 1], weights[b], limits, work, queue
        )
        total = 0.0
        for i in range(count if points.shape[1] > limits[2] else 0):
            weights[b, integers[PLACES, i]] = 0
        for k in range(size):
            total += reals[WEIGHTS, k]
        for k in range(size):
            weights[b, integers[PLACES, integers[SUPPORT, k]]] = reals[WEIGHTS, k] / total
        gap = store_above(gaps, b, (store_above(radii, b, radius * space.scale) - lower * space.scale) * (1 + EPS))
        if tol > 0 and status in (OK, STEP_LIMIT):
            status = OK if gap <= tol else STEP_LIMIT
        statuses[b] = status
        unusual += status in (UNSOLVED, EMPTY)
