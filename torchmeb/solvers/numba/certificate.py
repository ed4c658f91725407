"""The bounds on a ball in any geometry: the upper one from a centre, and the lower one from weights."""

import math

from torchmeb.solvers.numba.evaluation import Evaluation, evaluate
from torchmeb.solvers.numba.geometry.interface import Chart, Geometry, decode, set_hessian, slack
from torchmeb.solvers.numba.quadratic_program.program import larger_root
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Table, Vector
from torchmeb.solvers.numba.selection import argmax, weighted_quantile
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import add_compensated, add_multiple
from torchmeb.solvers.problem import CAP_TOLERANCE

SUM_BLOCK = 32
"""Plain sums have at most so many terms, so that their rounding does not grow with the set."""


@stage()
def set_mean_log(space: Geometry, chart: Chart, weights: Vector) -> None:
    for k in range(space.width):
        chart.mean_log[k] = 0.0
    for i in range(chart.count):
        if weights[i] > 0:
            add_multiple(chart.mean_log, weights[i], chart.logs[i], space.width)


@stage()
def reweigh(chart: Chart, weights: Vector, power: int) -> None:
    """Between the multipliers μ of d² ≤ (R − r)², and those, λ ∝ μ (R − r), of d + r ≤ R. Power 1 is μ to λ."""
    deficits = chart.radius_deficits
    radius_excess = widest = 0.0
    for i in range(chart.count):
        if weights[i] > 0:
            radius_excess = max(radius_excess, chart.distances[i] - deficits[i])
            widest = max(widest, deficits[i])
    total = 0.0
    for i in range(chart.count):
        if weights[i] > 0 and radius_excess + widest > 0:
            share = max((radius_excess + deficits[i]) / (radius_excess + widest), EPS)
            weights[i] *= share if power > 0 else 1 / share
        total += weights[i]
    for i in range(chart.count):
        weights[i] /= total


@stage(inline=True)
def soft_radius(distances: Vector, caps: Vector, count: int, scratch: Table) -> float:
    """The least radius for which the caps of the points outside sum to at most 1."""
    return weighted_quantile(distances, caps, count, 1 + CAP_TOLERANCE, scratch)


@stage()
def soft_objective(distances: Vector, caps: Vector, count: int, radius: float) -> float:
    """The root of R² + Σ cap·max(0, d² − R²), rounded up. For any R, that is an upper bound."""
    total = lost = 0.0
    for start in range(0, count, SUM_BLOCK):
        part = _penalty(distances[start:], caps[start:], min(SUM_BLOCK, count - start), radius)
        total, lost = add_compensated(total, lost, part)
    return math.sqrt(radius * radius + total) * (1 + (4 + SUM_BLOCK / 4) * EPS) if total > 0 else radius


@stage(reorder=True, inline=True)
def _penalty(distances: Vector, caps: Vector, count: int, radius: float) -> float:
    total = 0.0
    for i in range(count):
        total += caps[i] * max(distances[i] - radius, 0.0) * (distances[i] + radius)
    return total


@stage()
def upper_bound(
    space: Geometry, points: Points, chart: Chart, rounded: Table, found: Evaluation, is_soft: bool
) -> float:
    """Round the centre, and evaluate from there. Gives the radius or the soft objective's root; NaN if invalid."""
    decode(space, chart, rounded)
    if not evaluate(space, points, chart, rounded, found):
        return math.nan
    if not is_soft:
        found.radius = found.reaches[argmax(found.reaches, points.size)]
        return found.radius
    found.radius = soft_radius(found.reaches, found.caps, points.size, found.scratch)
    return soft_objective(found.reaches, found.caps, points.size, found.radius)


@stage()
def lower_bound(space: Geometry, chart: Chart, weights: Vector, largest_radius: float) -> float:
    """The bound of `solvers.torch.certificate` on the radius, or on the root of the soft objective."""
    set_mean_log(space, chart, weights)
    if space.max_curvature > 0:  # the other slacks need no Hessian
        set_hessian(space, chart, weights)
    # Every centre has Σ λd² ≥ Σ λd²(here) − σ², so the optimal excess e has Σ λ (e + deficit)² at least that.
    total = surplus = mean_deficit = mean_error = 0.0
    total_lost = surplus_lost = 0.0  # a soft ball can rest on very many points
    for i in range(chart.count):
        if weights[i] > 0:
            distance = max(chart.distances[i] - chart.errors[i], 0.0)
            deficit = chart.radius_deficits[i] * (1 + 4 * EPS)
            gain = (distance - deficit) * (distance + deficit)
            surplus, surplus_lost = add_compensated(surplus, surplus_lost, weights[i] * gain)
            total, total_lost = add_compensated(total, total_lost, weights[i])
            mean_deficit += weights[i] * deficit
            mean_error += weights[i] * chart.errors[i]

    # Weights that sum to less than 1 would pass their cap once normalised, so they count as they are.
    radius_excess = larger_root(mean_deficit / total, (surplus - slack(space, chart, mean_error)) / max(total, 1.0))
    return max((largest_radius + radius_excess) * (1 - 4 * EPS), largest_radius)
