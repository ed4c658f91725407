"""Which points of a set go to the working set of Newton's method: the support, and the furthest of the others."""

import math

from torchmeb.solvers.numba.general.evaluation import ABSENT, Evaluation, append
from torchmeb.solvers.numba.general.newton import Search, keep_support
from torchmeb.solvers.numba.geometry.interface import Geometry
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.quadratic_program.program import NO_CAP, solver_cap
from torchmeb.solvers.numba.selection import argmax, ranked
from torchmeb.solvers.numba.sets import Points, is_present
from torchmeb.solvers.numba.vectors import total

LEAST_SAMPLED = 2000
LEAST_STRIDE = 4
"""A smaller set, or a larger share of it, gains nothing from a sample."""
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@stage(inline=True)
def count_missed(points: Points, evaluation: Evaluation, search: Search) -> int:
    """The points outside the working set that reach further than one of the support."""
    chart = search.chart
    reaches, weights = evaluation.reaches, search.program.basis.weights
    threshold = math.inf
    for i in range(chart.count):
        threshold = min(threshold, reaches[chart.places[i]] if weights[i] > 0 else math.inf)
    missed = count_beyond(points, evaluation, threshold)
    for i in range(chart.count):
        missed -= reaches[chart.places[i]] > threshold
    return missed


@stage()
def count_beyond(points: Points, evaluation: Evaluation, threshold: float) -> int:
    count = 0
    for i in range(points.size):
        count += evaluation.reaches[i] > threshold
    return count


@stage()
def admit_all(points: Points, evaluation: Evaluation, search: Search) -> None:
    """Make the whole set the working set. A hard ball's weight starts on the largest ball."""
    for i in range(points.size):
        if is_present(points, i):
            _admit_one(points, evaluation, search, i, 1.0 if i == evaluation.first else 0.0)


@stage(inline=True)
def admit_sample(space: Geometry, points: Points, evaluation: Evaluation, search: Search) -> bool:
    """Make a sample the working set of a soft ball, with caps of the same sum. Gives whether the set is worth it."""
    chart, caps = search.chart, search.program.basis.caps
    if evaluation.present < LEAST_SAMPLED:
        return False
    whole = total(evaluation.caps, points.size)
    outside = evaluation.present / whole
    stride = int(min(evaluation.present ** (1 / 3) / 3, outside / (3 * space.width + 16)))
    if stride < LEAST_STRIDE:
        return False
    for run in range(min(points.size // stride, chart.capacity)):
        place = int(stride * (run + run * GOLDEN_RATIO % 1))  # a fixed stride could fall in step with the data's order
        if is_present(points, place):
            _admit_one(points, evaluation, search, place, 0.0)
    multiple = whole / total(caps, chart.count) * (1 + 1e-9)
    for i in range(chart.count):
        caps[i] = solver_cap(multiple * caps[i])
    return chart.count > 0


@stage()
def admit(space: Geometry, points: Points, evaluation: Evaluation, search: Search, wanted: int) -> None:
    """Make the working set the support, and about `wanted` others. This uses up the evaluation's reaches."""
    chart = search.chart
    reaches = evaluation.reaches
    furthest = argmax(reaches, points.size)
    if space.max_curvature > 0 and reaches[furthest] * math.sqrt(space.max_curvature) > 1:
        wanted = points.size  # on a wide cap, the furthest points alone may fit a cap on the other side
    if chart.count > 0:
        keep_support(search)
    elif not search.is_soft:
        _admit_one(points, evaluation, search, evaluation.first if points.has_radii else furthest, 1.0)
    for i in range(chart.count):
        reaches[chart.places[i]] = ABSENT

    others = evaluation.present - chart.count
    wanted = min(others if 2 * others <= 3 * wanted else wanted, chart.capacity - chart.count)
    if wanted == 0:
        return
    threshold = 0.0 if wanted == others else ranked(reaches, points.size, wanted - 1, evaluation.scratch)
    # The first working set of a soft ball takes every tie, since only then are its caps sure to sum to 1.
    most = chart.capacity if chart.count == 0 else wanted
    ties = most - count_beyond(points, evaluation, threshold)
    for i in range(points.size):
        if reaches[i] > threshold or (reaches[i] == threshold and ties > 0):
            ties -= reaches[i] == threshold
            _admit_one(points, evaluation, search, i, 0.0)


@stage()
def spread_weights(search: Search) -> None:
    """Start from the mean of the working set. Where most of it is nearly on the ball, that is near the optimum."""
    basis = search.program.basis
    whole = total(basis.caps, search.chart.count)
    for i in range(search.chart.count):
        basis.weights[i] = min(basis.caps[i] / whole, basis.caps[i])
    search.has_weights = True


@stage(inline=True)
def _admit_one(points: Points, evaluation: Evaluation, search: Search, place: int, weight: float) -> None:
    basis = search.program.basis
    basis.weights[search.chart.count] = weight
    basis.caps[search.chart.count] = evaluation.caps[place] if search.is_soft else NO_CAP
    append(points, evaluation, search.chart, place)
