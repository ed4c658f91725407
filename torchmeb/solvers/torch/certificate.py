"""The two sides of `gap`: the objective at a centre, and a lower bound from any dual weights."""

import math

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import dot, nonzero
from torchmeb.geometry.base import Chart
from torchmeb.solvers.torch.sets import Sets


def outlier_budget(present: Tensor, nu: float, like: Tensor) -> Tensor:
    """νn for each set, `(sets, 1)`. One is the hard ball. A product that is whole but for rounding is whole."""
    budget = nu * present.sum(-1, keepdim=True).to(like.dtype)
    whole = budget.round()
    return torch.where((budget - whole).abs() <= 4 * epsilon(like) * whole, whole, budget).clamp(min=1)


def top_weights(values: Tensor, present: Tensor, budget: Tensor | None) -> Tensor:
    """The weights, each at most 1/budget, that give `values` their largest mean."""
    values = torch.where(present, values, -math.inf)
    if budget is None:
        return torch.zeros_like(values).scatter_(-1, values.argmax(-1, keepdim=True), 1.0)
    ranks = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
    shares = (budget - ranks).clamp(0, 1) / budget
    return torch.zeros_like(values).scatter_(-1, values.argsort(dim=-1, descending=True, stable=True), shares)


def upper_bound(chart: Chart, sets: Sets, nu: float | None, same: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The radius about the chart's base, and the square root of the objective there. Both are rounded up.

    `same` marks the points that equal the base as the caller gave them. Equal codes would not prove that.
    """
    distances = chart.distances + chart.errors()
    if same is not None:
        distances = distances.masked_fill(same, 0.0)
    if nu is None:
        reaches = sets.reaches(distances)
        if sets.radii is not None:
            reaches = reaches + epsilon(reaches) * reaches * (distances > 0)
        radius = reaches.amax(-1)
        return radius, radius
    budget = outlier_budget(sets.present, nu, distances)
    ordered = torch.where(sets.present, distances, 0.0).sort(descending=True).values
    ranks = torch.arange(ordered.shape[-1], dtype=ordered.dtype, device=ordered.device)
    objective = _root_mean_square((budget - ranks).clamp(0, 1) / budget, ordered, 1)
    # At a budget of 1 the two furthest points tie at the optimum; the first gives the hard ball exactly.
    outside = torch.where(budget > 1, budget.floor(), 0.0)
    return torch.where(ranks >= outside, ordered, 0.0).amax(-1), objective


def lower_bound(chart: Chart, weights: Tensor, radii: Tensor | None, *, local: bool = False) -> Tensor:
    """A bound on the optimum from weights μ in the simplex (capped, for a soft ball).

    Every centre has Σ μ d² ≥ V := Σ μ d²(base) − slack². That bounds the squared objective. With radii,
    the optimal R has Σ μ (R − r)² ≥ V, so it is at least that quadratic's larger root.

    A `local` value ignores positive curvature. It proves nothing, but does approach a local minimum.
    """
    eps = epsilon(weights)
    weights = weights / weights.sum(-1, keepdim=True)
    errors = chart.errors()
    distances = torch.where(weights > 0, chart.distances - errors, 0.0).clamp(min=0)
    slack = (Chart.slack(chart, weights) if local else chart.slack(weights)) + dot(weights, errors).squeeze(-1)
    if radii is None:
        mean = _root_mean_square(weights, distances, -1)
        share = slack / nonzero(mean)
        return (mean * ((1 - share) * (1 + share)).sqrt()).nan_to_num(0.0, 0.0, 0.0)

    # The root as a correction to the largest reach, which keeps the cancellation out.
    reach = torch.where(weights > 0, distances + radii, 0.0).amax(-1, keepdim=True)
    rooms = torch.where(weights > 0, reach - radii, 0.0)
    unit = nonzero(rooms.amax(-1, keepdim=True))
    rooms, distances, slack = rooms / unit, distances / unit, slack.unsqueeze(-1) / unit
    shortfall = dot(weights, (rooms - distances) * (rooms + distances) + 4 * eps * rooms.square()) + slack.square()
    room = dot(weights, rooms)
    root = reach * (1 - 2 * eps) - unit * shortfall / (room + (room.square() - shortfall).sqrt())
    return root.squeeze(-1).nan_to_num(0.0, 0.0, 0.0).maximum(radii.amax(-1))


def reweighted(weights: Tensor, distances: Tensor, radii: Tensor | None, power: int) -> Tensor:
    """Between the multipliers μ of d² ≤ (R − r)², and those, λ ∝ μ (R − r), of d + r ≤ R.

    `power` is 1 for μ to λ, and −1 for λ to μ. Without radii the two are the same.
    """
    if radii is None:
        return weights
    rooms = ((distances + radii).amax(-1, keepdim=True) - radii).maximum(distances)
    rooms = (rooms / nonzero(rooms.amax(-1, keepdim=True))).clamp(min=epsilon(rooms))
    weights = weights * rooms**power
    return weights / weights.sum(-1, keepdim=True)


def _root_mean_square(weights: Tensor, distances: Tensor, direction: int) -> Tensor:
    """Rounded up (1) or down (−1). `sum` adds in a tree, so its error grows with log n; a norm's grows with n."""
    unit = nonzero(distances.amax(-1, keepdim=True))
    mean = (unit * dot(weights, (distances / unit).square()).sqrt()).squeeze(-1)
    return mean * (1 + direction * (3 + math.log2(weights.shape[-1]) / 2) * epsilon(mean))
