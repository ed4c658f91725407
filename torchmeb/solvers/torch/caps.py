"""The caps cᵢ on the weights of a soft ball, and what follows from ranking points under them.

Caps are `(sets, n)` and positive, also where a point is absent. `None` stands for the hard ball, which has none.
"""

import math

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import dot
from torchmeb.solvers.problem import CAP_TOLERANCE, NEVER_BINDS, Problem

SUM_ROUNDINGS = 4
"""In epsilons: how far from 1 rounding takes a sum of caps that should be 1."""


def caps_of(problem: Problem, present: Tensor, dtype: torch.dtype) -> Tensor | None:
    if problem.nu is not None:
        return solver_caps(1 / (problem.nu * present.sum(-1, keepdim=True).to(dtype)), present)
    return None if problem.caps is None else solver_caps(problem.caps.to(dtype), present)


def solver_caps(caps: Tensor, present: Tensor) -> Tensor:
    """With `NEVER_BINDS` for the absent points, and for a cap that is 1 or more but for rounding."""
    return torch.where(present & (caps < 1 - SUM_ROUNDINGS * epsilon(caps)), caps, NEVER_BINDS)


def is_free(weights: Tensor, caps: Tensor | None) -> Tensor:
    """Which weights are at neither bound."""
    return weights > 0 if caps is None else (weights > 0) & (weights < caps)


def is_capped(weights: Tensor, caps: Tensor) -> Tensor:
    """For a solver's own weights. Where the support's caps sum to 1, all of it is capped, whatever rounding left."""
    support = weights > 0
    return (weights >= caps) | (support & (dot(support, caps) <= 1 + _tolerance(caps)))


def top_weights(values: Tensor, present: Tensor, caps: Tensor | None) -> Tensor:
    """The weights within their caps that give `values` their largest mean."""
    values = torch.where(present, values, -math.inf)
    if caps is None:
        return torch.zeros_like(values).scatter_(-1, values.argmax(-1, keepdim=True), 1.0)
    order = values.argsort(dim=-1, descending=True, stable=True)
    ranked = caps.gather(-1, order)
    after = _weight_left(ranked)
    before = torch.nn.functional.pad(after[..., :-1], (1, 0), value=1.0)
    rounding = SUM_ROUNDINGS * epsilon(caps)
    weights = torch.where(after >= -rounding, ranked, torch.where(before > rounding, before, 0.0))
    return torch.zeros_like(values).scatter_(-1, order, weights) * present


def soft_radius(values: Tensor, present: Tensor, caps: Tensor) -> Tensor:
    """`(..., sets, 1)`: the least R ≥ 0 with Σ{cᵢ : valueᵢ > R} ≤ 1."""
    ranked, order = torch.where(present, values, 0.0).sort(descending=True)
    outside = _weight_left(caps.expand_as(order).gather(-1, order)) >= -_tolerance(caps)
    return ranked.masked_fill(outside, 0.0).amax(-1, keepdim=True)


def soft_maximum(values: Tensor, present: Tensor, caps: Tensor) -> Tensor:
    """`(..., sets)`: the mean under `top_weights` of values fᵢ ≥ 0, which is min_R R + Σ cᵢ max(0, fᵢ − R)."""
    radius = soft_radius(values, present, caps)
    return (radius + dot(caps, torch.where(present, values - radius, 0.0).clamp_(min=0))).squeeze(-1)


def _weight_left(caps: Tensor) -> Tensor:
    """1 − (c₁ + ... + cₖ) for each k. A plain running sum of a million caps would err by more than the tolerance."""
    high = (caps + 1) - 1  # whole epsilons, whose sums are exact below 2
    return (1 - high.cumsum(-1)) - (caps - high).cumsum(-1)


def _tolerance(caps: Tensor) -> float:
    return max(CAP_TOLERANCE, SUM_ROUNDINGS * epsilon(caps))
