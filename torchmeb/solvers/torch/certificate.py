"""The two sides of `gap`: the objective at a centre, and a lower bound from any dual weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import dot, nonzero
from torchmeb.geometry.chart import Chart
from torchmeb.solvers.torch.sets import Sets

BUDGET_ROUNDINGS = 4
"""ν is rounded from a decimal, and so is its product with n. Twice their error is allowed."""
MEAN_ROUNDINGS = 3
"""The scaling, square, product and root in a root mean square, each half an epsilon or less, and the weights' own."""
SQUARE_ROUNDINGS = 4
"""In a difference of squares, whose two factors are differences themselves."""


class UpperBound(NamedTuple):
    """Both are rounded up, and are the same without `nu`."""

    radius: Tensor
    objective: Tensor
    """The square root of the objective."""


def outlier_budget(present: Tensor, nu: float, like: Tensor) -> Tensor:
    """νn for each set, `(sets, 1)`. One is the hard ball. A product that is whole but for rounding is whole."""
    budget = nu * present.sum(-1, keepdim=True).to(like.dtype)
    whole = budget.round()
    is_whole = (budget - whole).abs() <= BUDGET_ROUNDINGS * epsilon(like) * whole
    return torch.where(is_whole, whole, budget).clamp(min=1)


def ranked_shares(budget: Tensor, count: int) -> Tensor:
    """`(sets, count)`: weights of 1/budget for as many ranks as they last, and the remainder for the next."""
    ranks = torch.arange(count, dtype=budget.dtype, device=budget.device)
    return (budget - ranks).clamp(0, 1) / budget


def top_weights(values: Tensor, present: Tensor, budget: Tensor | None) -> Tensor:
    """The weights, each at most 1/budget, that give `values` their largest mean."""
    values = torch.where(present, values, -math.inf)
    if budget is None:
        return torch.zeros_like(values).scatter_(-1, values.argmax(-1, keepdim=True), 1.0)
    order = values.argsort(dim=-1, descending=True, stable=True)
    return torch.zeros_like(values).scatter_(-1, order, ranked_shares(budget, values.shape[-1]))


def upper_bound(chart: Chart, sets: Sets, nu: float | None, same: Tensor | None = None) -> UpperBound:
    """The ball about the chart's base.

    `same` marks the points that equal the base as the caller gave them. Equal codes would not prove that.
    """
    distances = chart.distances + chart.errors()
    if same is not None:
        distances = distances.masked_fill(same, 0.0)
    if nu is None:
        reaches = sets.reaches(distances)
        if sets.radii is not None:  # the sum is rounded too
            reaches = reaches + epsilon(reaches) * reaches * (distances > 0)
        radius = reaches.amax(-1)
        return UpperBound(radius, radius)

    budget = outlier_budget(sets.present, nu, distances)
    ranked = torch.where(sets.present, distances, 0.0).sort(descending=True).values
    count = ranked.shape[-1]
    objective = _root_mean_square(ranked_shares(budget, count), ranked) * (1 + _mean_error(ranked))
    # At a budget of 1 the two furthest points tie at the optimum; the first gives the hard ball exactly.
    outside = torch.where(budget > 1, budget.floor(), 0.0)
    inside = torch.arange(count, device=ranked.device) >= outside
    return UpperBound(torch.where(inside, ranked, 0.0).amax(-1), objective)


def lower_bound(chart: Chart, weights: Tensor, radii: Tensor | None, *, local: bool = False) -> Tensor:
    """A bound on the optimum from weights μ in the simplex (capped, for a soft ball).

    Every centre has Σ μ d² ≥ V := Σ μ d²(base) − slack². That bounds the squared objective. With radii,
    the optimal R has Σ μ (R − r)² ≥ V, so it is at least that quadratic's larger root.

    A `local` value ignores positive curvature. It proves nothing, but does approach a local minimum.
    """
    weights = weights / weights.sum(-1, keepdim=True)
    errors = chart.errors()
    distances = torch.where(weights > 0, chart.distances - errors, 0.0).clamp(min=0)
    slack = (Chart.slack(chart, weights) if local else chart.slack(weights)) + dot(weights, errors).squeeze(-1)
    if radii is not None:
        return _larger_root(weights, distances, radii, slack).maximum(radii.amax(-1))
    mean = _root_mean_square(weights, distances) * (1 - _mean_error(distances))
    share = slack / mean
    # Where the slack exceeds the mean, or both are 0, the bound is 0.
    return (mean * ((1 - share) * (1 + share)).sqrt()).nan_to_num(0.0, 0.0, 0.0)


def radius_weights(weights: Tensor, distances: Tensor, radii: Tensor | None) -> Tensor:
    """From the multipliers μ of d² ≤ (R − r)² to those of d + r ≤ R, λ ∝ μ (R − r), which a `Ball` holds."""
    if radii is None:
        return weights
    weights = weights * _rooms(distances, radii)
    return weights / weights.sum(-1, keepdim=True)


def square_weights(weights: Tensor, distances: Tensor, radii: Tensor | None) -> Tensor:
    """The inverse of `radius_weights`."""
    if radii is None:
        return weights
    weights = weights / _rooms(distances, radii)
    return weights / weights.sum(-1, keepdim=True)


def _rooms(distances: Tensor, radii: Tensor) -> Tensor:
    """R − r, scaled to at most 1 and kept from 0."""
    rooms = ((distances + radii).amax(-1, keepdim=True) - radii).maximum(distances)
    return (rooms / nonzero(rooms.amax(-1, keepdim=True))).clamp(min=epsilon(rooms))


def _larger_root(weights: Tensor, distances: Tensor, radii: Tensor, slack: Tensor) -> Tensor:
    """Of Σ μ (R − r)² = V, or 0. It is found as a correction to the largest reach, which keeps cancellation out."""
    eps = epsilon(weights)
    reach = torch.where(weights > 0, distances + radii, 0.0).amax(-1, keepdim=True)
    rooms = torch.where(weights > 0, reach - radii, 0.0)
    unit = nonzero(rooms.amax(-1, keepdim=True))
    rooms = rooms / unit
    distances = distances / unit
    excess = (rooms - distances) * (rooms + distances) + SQUARE_ROUNDINGS * eps * rooms.square()
    shortfall = dot(weights, excess) + (slack.unsqueeze(-1) / unit).square()
    room = dot(weights, rooms)
    root = reach * (1 - 2 * eps) - unit * shortfall / (room + (room.square() - shortfall).sqrt())
    return root.squeeze(-1).nan_to_num(0.0, 0.0, 0.0)


def _root_mean_square(weights: Tensor, distances: Tensor) -> Tensor:
    unit = nonzero(distances.amax(-1, keepdim=True))
    return (unit * dot(weights, (distances / unit).square()).sqrt()).squeeze(-1)


def _mean_error(distances: Tensor) -> float:
    """The relative error of `_root_mean_square`. `sum` adds in a tree, so its error grows only with log n."""
    return (MEAN_ROUNDINGS + math.log2(distances.shape[-1]) / 2) * epsilon(distances)
