"""The two sides of the gap, from a chart and the weights in memory: the weights bound of docs/mathematics.md.

The weights sum to the budget νn, so that a capped one is exactly 1. A hard ball has a budget of 1, and no cap.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import EPSILON_64, INFINITY, count_of, nonzero
from torchmeb.solvers.triton.kernels.chart import curving, take_logarithms
from torchmeb.solvers.triton.kernels.members import radii_of

NO_CAP = tl.constexpr(2)
"""Any number above 1 would do."""


class Bounds(NamedTuple):
    """Lengths are in units, and less the largest radius."""

    radius: tl.tensor
    """The furthest reach of a member that is not capped."""
    objective: tl.tensor
    """The root of the soft objective at that radius. For a hard ball, the radius."""
    lower: tl.tensor
    """At most the optimal objective."""
    drift: tl.tensor
    """‖Σ wᵢvᵢ‖/Σ wᵢ, which vanishes at the optimum."""
    level: tl.tensor
    """The mean of θ cot θ by weight: the Hessian of ½ Σ wᵢdᵢ² across the members' directions."""
    total: tl.tensor
    """Σ wᵢ, in float64."""


@triton.jit
def cap_of(budget):
    return tl.where(budget > 1, 1, NO_CAP)


@triton.jit
def bounds_of(chart, budget, PROVEN: tl.constexpr):
    """`PROVEN` bounds allow for all rounding. They need a float64 chart that was drawn with its errors.

    The others keep the logarithms, for the round that follows.
    """
    members = chart.members
    base = chart.base
    dtype: tl.constexpr = base.epsilon.dtype
    radius, total, weighted = _survey(chart, cap_of(budget), PROVEN)
    tile_height: tl.constexpr = members.rows.shape[0]
    additions = tl.minimum(weighted, members.count // tile_height + tile_height) + 4
    summing = additions.to(dtype) * EPSILON_64 if PROVEN else 0

    # Means by weight. A member's room is radius − rᵢ: the distance at which it would touch the boundary.
    share = (1 / total).to(dtype)
    excess = tl.zeros((), dtype)
    room = tl.zeros((), dtype)
    shortfall = tl.zeros((), dtype)
    level = tl.zeros((), dtype)
    blur = tl.zeros((), dtype)
    for start in range(0, members.count, tile_height):
        index = start + members.rows
        weights = tl.load(members.lists.weights + index, index < members.count, 0).to(dtype)
        chosen = weights > 0
        distances = tl.load(chart.distances + index, chosen, 0)
        rooms = tl.where(chosen, radius - radii_of(members, index, chosen, dtype), 0)
        stretches, across = curving(chart, index, chosen)
        far = distances
        near = distances
        if PROVEN:
            errors = tl.load(members.lists.errors + index, chosen, 0)
            far = distances + errors
            near = tl.maximum(distances - errors, 0)
            blur += tl.sum(weights * _blur(chart, index, chosen, distances, errors, stretches, summing)) * share
        lacking = (rooms - near) * (rooms + near)
        if PROVEN:
            lacking += summing * tl.abs(lacking) + rooms * rooms * 4 * EPSILON_64
        excess += tl.sum(tl.maximum((far - rooms) * (far + rooms), 0))
        room += tl.sum(weights * rooms) * share
        shortfall += tl.sum(weights * lacking) * share
        level += tl.sum(weights * across) * share

    drift = tl.sqrt(take_logarithms(chart, share, not PROVEN))
    shortfall += _squared_slack(base.curvature, drift + blur, level - blur * tl.sqrt(tl.abs(base.curvature)))
    # The larger root of Σ wᵢ (R − rᵢ)² = Σ wᵢdᵢ² − slack², as a correction to the radius.
    lower = radius - shortfall / nonzero(room + tl.sqrt(room * room - shortfall))
    lower = tl.where(lower > 0, lower, 0)
    objective = radius
    if budget > 1:
        objective = tl.sqrt(radius * radius + excess / budget.to(dtype)) * (1 + summing)
        # Weights that fall short of the budget would exceed their cap once they were normalised.
        lower *= tl.minimum(total / budget, 1).to(dtype) * (1 - summing)
    if PROVEN:
        lower = tl.maximum(lower - objective * 4 * EPSILON_64, 0)
    return Bounds(radius, objective, lower, drift, level, total)


@triton.jit
def _survey(chart, cap, PROVEN: tl.constexpr):
    """The radius, the total weight, and the number of members that have some."""
    members = chart.members
    dtype: tl.constexpr = chart.base.epsilon.dtype
    radius = tl.zeros((), dtype)
    total = tl.zeros((), tl.float64)
    weighted = 0
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        chosen = index < members.count
        weights = tl.load(members.lists.weights + index, chosen, 0)
        radii = radii_of(members, index, chosen, dtype)
        reaches = tl.load(chart.distances + index, chosen, 0) + radii
        if PROVEN:
            reaches += tl.load(members.lists.errors + index, chosen, 0) - radii * 2 * EPSILON_64
        # A maximum would pass over a NaN.
        reaches = tl.where(reaches == reaches, reaches, INFINITY)
        radius = tl.maximum(radius, tl.max(tl.where(chosen & (weights < cap), reaches, 0)))
        total += tl.sum(weights.to(tl.float64))
        weighted += count_of(weights > 0)
    return radius, total, weighted


@triton.jit
def _blur(chart, index, chosen, distances, errors, stretches, summing):
    """A generous bound on the error in each logarithm. It enters the lower bound only squared."""
    angles = distances * tl.sqrt(tl.abs(chart.base.curvature))
    cancelled = 4 * tl.abs(tl.load(chart.radial + index, chosen, 0)) * chart.base.length
    relative = errors / nonzero(distances) + summing
    return 8 * (1 + angles) * tl.maximum(stretches, 1) * errors + tl.minimum(relative, 1) * (distances + cancelled)


@triton.jit
def _squared_slack(curvature, drift, level):
    """How far Σ wᵢ d²(·, aᵢ) can fall below its value at the centre, anywhere in the space."""
    slack = drift * drift
    if curvature > 0:
        pull = tl.sqrt(level * level + curvature * slack)
        slack = tl.where(level > 0, 2 * slack / (pull + level), 2 * (pull - level) / curvature)
    return slack
