"""From the sets that could be solved to a `Ball` for every set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon, result_dtype, round_up
from torchmeb._numerics.tensors import pinned, select
from torchmeb.ball import Ball, Status


class Found(NamedTuple):
    """Balls in the working dtype. The centre is already rounded, and the radius is measured from there."""

    center: Tensor
    radius: Tensor
    gap: Tensor
    weights: Tensor
    steps: Tensor
    converged: Tensor


def balls_of(values: Tensor, present: Tensor, valid: Tensor, solve: Callable[[Tensor | slice], Found]) -> Ball:
    """`values` is `(sets, n, width of a centre)`. `solve` gets the sets that are valid and have a point."""
    dtype = result_dtype(values.dtype)
    sets, count, width = values.shape
    solvable = valid & present.any(-1)
    blank = _Blank.apply(values.sum((-2, -1)), valid).to(dtype)
    ball = Ball(
        center=blank.unsqueeze(-1).repeat(1, width),
        radius=blank.clone(),
        gap=blank.detach().clone(),
        weights=select(present, blank.detach().unsqueeze(-1).expand(sets, count), 0.0),
        steps=torch.zeros_like(valid, dtype=torch.int64),
        status=torch.where(valid, Status.EMPTY, Status.INVALID),
    )
    if not solvable.any():
        return ball

    chosen = slice(None) if solvable.all() else solvable
    found = solve(chosen)
    exact = found.radius.detach()
    radius = round_up(exact * (1 + epsilon(exact)), dtype)
    ball.center[chosen] = found.center.to(dtype)
    ball.radius[chosen] = pinned(found.radius.to(dtype), radius)
    ball.gap[chosen] = round_up((found.gap.clamp(min=0) + 2 * (radius - exact)), dtype)
    ball.weights[chosen] = found.weights.to(dtype)
    ball.steps[chosen] = found.steps
    ball.status[chosen] = torch.where(found.converged, Status.OK, Status.STEP_LIMIT)
    return ball


class _Blank(torch.autograd.Function):
    """Zero without a gradient, or NaN for an invalid set. That one's gradient is NaN only if it is used."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, valid: Tensor) -> Tensor:
        ctx.save_for_backward(valid)
        return torch.zeros_like(source).masked_fill(~valid, math.nan)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (valid,) = ctx.saved_tensors
        return torch.zeros_like(gradient).masked_fill(~valid & (gradient != 0), math.nan), None
