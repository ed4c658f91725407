"""The distances from a centre to all the points of a set, and the upper bound that they give."""

import math

import numpy as np

from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.scan import fill_squares
from torchmeb.solvers.numba.sets import Points, is_copy, is_present
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LARGEST_SQUARE,
    SMALLEST_SQUARE,
    Center,
    Space,
    arc,
    conformal,
    encoding_error,
)
from torchmeb.solvers.numba.views import Table, Vector, record

LARGEST_LENGTH = LARGEST_SQUARE**0.5
ABSENT = -1.0
"""The reach of a masked point."""


@record
class Survey:
    """Each vector has an entry for every point of the set."""

    factors: Vector
    scales: Vector
    reaches: Vector
    """The distance plus the point's own radius, rounded up."""
    scratch: Table
    present: int = 0
    first: int = 0
    """The first point, or the largest ball."""
    largest_radius: float = 0.0


def survey_workspace(n: int) -> Survey:
    factors, scales = np.ones((2, n))  # flat space leaves the ones alone
    return Survey(factors, scales, np.empty(n), np.empty((2, n + 1)))


@stage()
def prepare(space: Space, points: Points, survey: Survey) -> bool:
    """Start on a set. Gives whether its radii are valid."""
    if space.model != FLAT:
        conformal(space, points.rows, points.size, survey.factors, survey.scales)
    present = first = 0
    largest = 0.0
    valid = True
    for i in range(points.size):
        if is_present(points, i):
            radius = points.radii[i] if points.has_radii else 0.0
            valid &= 0 <= radius < math.inf
            if present == 0 or radius > largest:
                first = i
                largest = radius
            present += 1
    survey.present = present
    survey.first = first
    survey.largest_radius = largest
    return valid


@stage()
def measure_reaches(space: Space, points: Points, center: Center, point: Vector, survey: Survey) -> bool:
    """From `center`, which the caller knows as `point`. Gives whether all are valid and in range."""
    reaches = survey.reaches
    fill_squares(space, points.rows, points.size, center.coordinates, survey.factors, survey.scales, reaches)
    moved = encoding_error(space, center) + SMALLEST_SQUARE  # the second term covers squares that underflow
    # Stretching the sine, and not the distance, also covers the arcsine's steep end.
    stretch = math.sqrt(center.scale) / 2 * (1 + space.relative_error)
    size = points.size
    half_chords = survey.scratch[0]
    for i in range(size):
        half_chords[i] = reaches[i] = stretch * math.sqrt(reaches[i])
    for i in range(size if space.curvature != 0 else 0):
        reaches[i] = arc(space.curvature, half_chords[i])
    unit = space.unit
    unusual = 0
    for i in range(size):
        radius = points.radii[i] if points.has_radii else 0.0
        reaches[i] = (unit * (2 * reaches[i] * (1 + 2 * EPS) + moved) + radius) * (1 + 2 * EPS)
        unusual += not ((moved < half_chords[i]) & (half_chords[i] < LARGEST_LENGTH))

    valid = moved < math.inf
    for i in range(size if unusual or points.has_mask else 0):
        if not is_present(points, i):
            reaches[i] = ABSENT
        elif half_chords[i] <= moved and is_copy(space, points.rows[i], point):
            reaches[i] = points.radii[i] if points.has_radii else 0.0
        else:
            valid &= half_chords[i] < LARGEST_LENGTH
    return valid


@stage()
def outlier_budget(nu: float, count: int) -> float:
    """νn, as `solvers.torch.certificate` has it: at least 1, and whole if it is so but for rounding."""
    budget = nu * count
    whole = np.rint(budget)
    return max(whole if abs(budget - whole) <= 4 * EPS * whole else budget, 1.0)


@stage()
def ranked(values: Vector, count: int, rank: int, scratch: Table) -> float:
    """The value that has `rank` others before it in descending order, by Hoare's selection without branches."""
    source = values
    while True:
        first, middle, last = source[0], source[count // 2], source[count - 1]
        pivot = max(min(first, middle), min(max(first, middle), last))
        larger = scratch[0]
        smaller = scratch[1]
        above = below = 0
        for i in range(count):
            value = larger[above] = smaller[below] = source[i]
            above += value > pivot
            below += value < pivot
        if rank < above:
            source = larger
            count = above
        elif rank >= count - below:
            source = smaller
            rank -= count - below
            count = below
        else:
            return pivot


@stage()
def soft_radius(distances: Vector, count: int, present: int, budget: float, scratch: Table) -> float:
    """The smallest radius that leaves at most `budget` points outside; and with a budget of 1, none."""
    outside = int(budget) if budget > 1 else 0
    return ranked(distances, count, outside, scratch) if outside < present else 0.0


@stage()
def soft_objective(distances: Vector, count: int, radius: float, budget: float) -> float:
    """The root of R² + Σ max(0, d² − R²)/budget, rounded up. Kahan's summation keeps that independent of n."""
    total = lost = 0.0
    for i in range(count):
        if distances[i] > radius:
            term = (distances[i] - radius) * (distances[i] + radius) - lost
            lost = (total + term) - total - term
            total += term
    return math.sqrt(radius * radius + total / budget) * (1 + 4 * EPS) if total > 0 else radius
