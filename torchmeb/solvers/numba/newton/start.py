"""The first centre, working set and weights of Newton's method. They bear on the time alone."""

import math

from torchmeb.solvers.numba.certificate import set_mean_log, upper_bound
from torchmeb.solvers.numba.evaluation import Evaluation
from torchmeb.solvers.numba.geometry.interface import Geometry, encode, fill_logs, move_to_mean
from torchmeb.solvers.numba.newton.step import FAILED, Search, descend, objective
from torchmeb.solvers.numba.newton.working_set import admit, admit_all, admit_one, count_beyond
from torchmeb.solvers.numba.quadratic_program.program import solver_cap
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Table
from torchmeb.solvers.numba.sets import Limits, Points, are_copies, is_present
from torchmeb.solvers.numba.vectors import dot, total

SMALL_SET = 3
"""Up to so many times the spare points, the whole set is the working set."""
FROM_MEAN, FROM_SAMPLE = 1.5, 3.0
"""The working set takes so many points for each that is outside a soft ball. Lopsided sets change more of them."""
MANY_OUTSIDE = 0.25
"""A share of the points."""
LEAST_SAMPLED = 2000
LEAST_STRIDE = 4
"""A smaller set, or a larger share of it, gains nothing from a sample."""
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@stage(inline=True)
def start(space: Geometry, limits: Limits, points: Points, rounded: Table, search: Search, queue: Queue) -> bool:
    """From the mean or, where that is a poor centre for a large soft ball, from the ball of a sample.

    Gives whether the set is valid, as far as that shows.
    """
    evaluation = search.evaluation
    search.has_weights = False
    search.program.has_deficits = points.has_radii
    is_small = evaluation.present <= min(SMALL_SET * search.spare, search.chart.capacity)
    # In flat space the first centre only serves to choose the working set, so a small set of balls takes its largest.
    if (is_small and points.has_radii and space.is_flat) or are_copies(space, points, evaluation.first):
        encode(space, search.chart, points.rows[evaluation.first :])
    else:
        move_to_mean(space, points, search.chart, evaluation.largest_radius)
    if is_small:
        admit_all(points, search)
        return True
    # With many points outside, or on a sphere, a first round takes most of the set, and is too dear to waste.
    is_dear = search.is_soft and (space.max_curvature > 0 or total(evaluation.caps, points.size) < 1 / MANY_OUTSIDE)
    is_sampled = is_dear and _move_to_sample(space, limits, points, search, queue)
    return _admit_furthest(space, points, rounded, search, search.spare, FROM_SAMPLE if is_sampled else FROM_MEAN)


@stage(inline=True)
def start_again(
    space: Geometry, limits: Limits, points: Points, rounded: Table, search: Search, missed: int, queue: Queue
) -> bool:
    """For a soft ball whose furthest points were all on one side, and have led the centre astray."""
    move_to_mean(space, points, search.chart, 0.0)
    if _move_to_sample(space, limits, points, search, queue):
        return _admit_furthest(space, points, rounded, search, search.spare, FROM_SAMPLE)
    return _admit_furthest(space, points, rounded, search, min(8 * missed, search.chart.capacity), FROM_MEAN)


@stage()
def _move_to_sample(space: Geometry, limits: Limits, points: Points, search: Search, queue: Queue) -> bool:
    """From the mean to the centre of a sample's ball, if that is worth it. Its steps are not the set's."""
    search.chart.count = 0
    search.has_weights = False
    if not (_admit_sample(space, points, search) and _is_lopsided(space, points, search)):
        return False
    steps = search.outcome.steps
    has_failed = descend(space, limits, points, search, 0.0, queue) == FAILED
    search.outcome.steps = steps
    if has_failed:
        move_to_mean(space, points, search.chart, 0.0)
    return not has_failed


@stage()
def _admit_furthest(
    space: Geometry, points: Points, rounded: Table, search: Search, spare: int, multiple: float
) -> bool:
    """A new working set, of `spare` points and a `multiple` of those outside. Gives whether the set is valid."""
    search.chart.count = 0
    search.has_weights = False
    if math.isnan(upper_bound(space, points, search.chart, rounded, search.evaluation, search.is_soft)):
        return False
    outside = count_beyond(points, search.evaluation, search.evaluation.radius)
    admit(space, points, search, spare + int(multiple * outside))
    return True


@stage(inline=True)
def spread_weights(search: Search) -> None:
    """For a hard ball with most of its points nearly on it, their mean is near the optimum."""
    for i in range(search.chart.count):
        search.program.basis.weights[i] = 1 / search.chart.count


@stage()
def sample_stride(space: Geometry, points: Points, evaluation: Evaluation) -> int:
    """A soft ball's sample has one point in so many. It is 0 for a set that is too small for one."""
    if evaluation.present < LEAST_SAMPLED:
        return 0
    outside = evaluation.present / total(evaluation.caps, points.size)
    # A sample of order n^⅔ balances its cost with its error. It must leave a few simplices' worth of points outside.
    stride = int(min(evaluation.present ** (1 / 3) / 3, outside / (3 * space.width + 16)))
    return stride if stride >= LEAST_STRIDE else 0


@stage(inline=True)
def _admit_sample(space: Geometry, points: Points, search: Search) -> bool:
    """With caps that have the whole set's sum. Gives whether the set is large enough for that."""
    chart, caps = search.chart, search.program.basis.caps
    stride = sample_stride(space, points, search.evaluation)
    if stride == 0:
        return False
    for run in range(min(points.size // stride, chart.capacity)):
        place = int(stride * (run + run * GOLDEN_RATIO % 1))  # a fixed stride could fall in step with the data's order
        if is_present(points, place):
            admit_one(points, search, place, 0.0)
    whole = total(search.evaluation.caps, points.size) * (1 + 1e-9)  # rounding must not take the sum below 1
    multiple = whole / total(caps, chart.count)
    for i in range(chart.count):
        caps[i] = solver_cap(multiple * caps[i])
    return chart.count > 0


@stage(inline=True)
def _is_lopsided(space: Geometry, points: Points, search: Search) -> bool:
    """Whether the furthest points lie more to one side than by chance, which gives ‖Σ λv‖² the mean Σ λ²d²."""
    chart, weights = search.chart, search.program.basis.weights
    if not fill_logs(space, points, chart):
        return False
    objective(search)  # it gives the furthest points their caps
    set_mean_log(space, chart, weights)
    by_chance = 0.0
    for i in range(chart.count):
        by_chance += (weights[i] * chart.distances[i]) ** 2
    return dot(chart.mean_log, chart.mean_log, space.width) > (3 + 6 / space.width) * by_chance
