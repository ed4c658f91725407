"""Which points of a set go to the working set of Newton's method: the support, and the furthest of the others."""

import math

from torchmeb.solvers.numba.evaluation import ABSENT, Evaluation, append
from torchmeb.solvers.numba.geometry.interface import Geometry
from torchmeb.solvers.numba.newton.step import Search, keep_support
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.selection import argmax, ranked
from torchmeb.solvers.numba.sets import Points, is_present
from torchmeb.solvers.problem import NEVER_BINDS


@stage(inline=True)
def count_missed(points: Points, search: Search) -> int:
    """The points outside the working set that reach further than one of the support."""
    chart, evaluation = search.chart, search.evaluation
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
def admit_all(points: Points, search: Search) -> None:
    """Make the whole set the working set. A hard ball's weight starts on the largest ball."""
    for i in range(points.size):
        if is_present(points, i):
            admit_one(points, search, i, 1.0 if i == search.evaluation.first else 0.0)


@stage()
def admit(space: Geometry, points: Points, search: Search, wanted: int) -> None:
    """Make the working set the support, and about `wanted` others. This uses up the evaluation's reaches."""
    chart, evaluation = search.chart, search.evaluation
    reaches = evaluation.reaches
    furthest = argmax(reaches, points.size)
    if space.max_curvature > 0 and reaches[furthest] * math.sqrt(space.max_curvature) > 1:
        wanted = points.size  # on a wide cap, the furthest points alone may fit a cap on the other side
    if chart.count > 0:
        keep_support(search)
    elif not search.is_soft:
        admit_one(points, search, evaluation.first if points.has_radii else furthest, 1.0)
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
            admit_one(points, search, i, 0.0)


@stage(inline=True)
def admit_one(points: Points, search: Search, place: int, weight: float) -> None:
    basis = search.program.basis
    basis.weights[search.chart.count] = weight
    basis.caps[search.chart.count] = search.evaluation.caps[place] if search.is_soft else NEVER_BINDS
    append(points, search.evaluation, search.chart, place)
