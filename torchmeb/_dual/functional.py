"""The public functions: read the input, solve the valid sets, and report."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeb._dual import bregman, kernel
from torchmeb._dual.divergences import NAMED, Divergence, Generated
from torchmeb._dual.results import balls_of
from torchmeb._frontend import inputs
from torchmeb._numerics.dtypes import result_dtype, widest_dtype, without_autocast
from torchmeb._numerics.first_order import first_order_only
from torchmeb._numerics.modes import is_transformed
from torchmeb._numerics.tensors import select
from torchmeb.ball import Ball, BallWarning, Status

_Explain = Callable[[int], str]
"""What is wrong with the set in this row."""


def kernel_ball(gram: Any, *, mask: Any = None, nu: float | None = None, check: bool = True) -> Ball:
    """The smallest ball around points of a Hilbert space, differentiable in their Gram matrix.

    With coefficients c, a new point x has the squared distance k(x, x) − 2 Σ cᵢ k(x, xᵢ) + cᵀKc from the centre.

    Args:
        gram: `(*batch, n, n)`: K, the points' inner products. It may be singular. One that is not symmetric and
            positive semidefinite, beyond rounding, is `INVALID`.
        mask: `(*batch, n)`, True where a point is present. The other rows and columns may hold anything.
        nu: As for `enclosing_ball`.
        check: Raise for an invalid matrix, and warn of an uncertified ball.

    Returns:
        One ball for each matrix. Its `center` is `(*batch, n)`: the coefficients of the points, which are the
        `weights` with a gradient.

    Examples:
        >>> points = torch.tensor([[0.0, 0.0], [2.0, 1.0], [6.0, 8.0]])
        >>> ball = kernel_ball(points @ points.T)
        >>> ball.center @ points, ball.radius
        (tensor([3., 4.]), tensor(5.0000))
    """
    gram = inputs.as_points(gram, "gram")
    if gram.dim() < 2 or gram.shape[-1] != gram.shape[-2]:
        raise ValueError(
            f"gram must have shape (*batch, n, n), not {tuple(gram.shape)}. "
            "Pass the kernel's value for each pair of points, such as points @ points.mT."
        )
    inputs.require_options(nu, None)
    if nu is not None:
        nu = float(str(nu) if isinstance(nu, np.floating) else nu)  # float32's 0.7 means 0.7, as in enclosing_ball
    return _run(functools.partial(_kernel_balls, nu=nu), gram, mask, check)


def bregman_ball(
    points: Any, divergence: str | Callable[[Tensor], Tensor], *, mask: Any = None, check: bool = True
) -> Ball:
    """The centre that minimises the largest Bregman divergence D(point, center), differentiable in the points.

    Args:
        points: `(*batch, n, d)`.
        divergence: `"kl"` for probability vectors, `"generalized_kl"` for coordinates of zero or more, or
            `"itakura_saito"` for positive ones. Or a generator F: a strictly convex, twice differentiable torch
            function from `(..., d)` to `(...)`, with D(a, c) = F(a) − F(c) − ⟨∇F(c), a − c⟩.
        mask: `(*batch, n)`, True where a point is present. The other slots may hold anything.
        check: Raise for an invalid set, and warn of an uncertified ball.

    Returns:
        One ball for each set. Its `radius` and `gap` are divergences, in nats for KL, and its `center` is the
        points' mean under the `weights`.

    Examples:
        The rows of a channel that erases half of its bits have the radius ½ log 2, its capacity.

        >>> ball = bregman_ball(torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5]]), "kl")
        >>> ball.center, ball.radius
        (tensor([0.2500, 0.5000, 0.2500]), tensor(0.3466))
    """
    points = inputs.as_points(points)
    if points.dim() < 2 or points.shape[-1] == 0:
        raise ValueError(
            f"points must have shape (*batch, n, d) with d at least 1, not {tuple(points.shape)}. "
            "For numbers on a line, use points.unsqueeze(-1)."
        )
    if callable(divergence):
        chosen: Divergence = Generated(divergence, result_dtype(points.dtype))
    elif isinstance(divergence, str) and divergence in NAMED:
        chosen = NAMED[divergence]
    else:
        raise ValueError(f"divergence must be one of {list(NAMED)} or a convex function, not {divergence!r}.")
    return _run(functools.partial(_bregman_balls, divergence=chosen), points, mask, check)


def _run(solve: Callable[[Tensor, Tensor], tuple[Ball, _Explain]], values: Tensor, mask: Any, check: bool) -> Ball:
    if torch.compiler.is_compiling():  # the number of steps depends on the data
        return torch.compiler.disable(_run)(solve, values, mask, check)
    if is_transformed():
        raise ValueError(
            "kernel_ball and bregman_ball cannot be combined with torch.vmap or torch.func. "
            "Use batch dimensions, and backward()."
        )
    *batch, count, width = values.shape
    shape = values.shape[:-1]
    present = values.new_ones(shape, dtype=torch.bool) if mask is None else inputs.as_mask(mask, shape, values)
    values = values.reshape(math.prod(batch), count, width)
    with without_autocast(values.device):
        ball, explain = solve(values, present.reshape(values.shape[:-1]))
    if check:
        _report(ball.status, batch, explain)
    fields = {name: value.reshape((*batch, *value.shape[1:])) for name, value in vars(ball).items()}
    return Ball(**{name: first_order_only(value) if value.requires_grad else value for name, value in fields.items()})


def _kernel_balls(gram: Tensor, present: Tensor, nu: float | None) -> tuple[Ball, _Explain]:
    given = gram.dtype
    if not present.all():
        gram = torch.where(present.unsqueeze(-1) & present.unsqueeze(-2), gram, 0.0)
    wide = gram.to(widest_dtype(gram.device))
    symmetric = wide.lerp(wide.mT, 0.5)
    valid = mirrored = present.new_ones(len(gram))
    if gram.numel():
        mirrored = kernel.is_symmetric(gram.detach(), symmetric.detach())
        valid = mirrored & kernel.is_semidefinite(symmetric.detach(), given)

    def explain(row: int) -> str:
        if not gram[row].isfinite().all():
            return "the Gram matrix holds a NaN or an infinity. Remove that point or mask it out."
        if not mirrored[row]:
            return "the Gram matrix is not symmetric. Pass the kernel between the points and themselves."
        least = float(torch.linalg.eigvalsh(symmetric[row].detach().cpu())[0])
        return (
            f"the Gram matrix has the eigenvalue {least:.3g}, so no points have these inner products. Use a positive "
            "semidefinite kernel. If this is rounding, compute the kernel from centred points in float64."
        )

    return balls_of(gram, present, valid, lambda rows: kernel.solve(symmetric[rows], present[rows], nu, given)), explain


def _bregman_balls(points: Tensor, present: Tensor, divergence: Divergence) -> tuple[Ball, _Explain]:
    wide = points.to(widest_dtype(points.device))
    finite = wide.isfinite().all(-1)
    measurable = present & finite
    inside = torch.zeros_like(present)
    if measurable.any():  # a generator never sees a slot that is masked
        with torch.no_grad():
            inside[measurable] = divergence.contains(wide[measurable])
    faulty = present & ~inside

    def explain(row: int) -> str:
        slot = int(faulty[row].nonzero()[0])
        if not finite[row, slot]:
            return f"point {slot} holds a NaN or an infinity. Remove it or mask it out."
        return f"point {slot} is outside the divergence's domain. {divergence.requirement}"

    dtype = result_dtype(points.dtype)
    points = select(present, points, 0.0)
    ball = balls_of(
        points, present, ~faulty.any(-1), lambda rows: bregman.solve(divergence, wide[rows], present[rows], dtype)
    )
    return ball, explain


def _report(status: Tensor, batch: list[int], explain: _Explain) -> None:
    invalid = status == Status.INVALID
    if invalid.any():
        position = invalid.reshape(batch).nonzero()[0].tolist()
        where = f"set {position[0] if len(position) == 1 else tuple(position)}" if position else "the set"
        raise ValueError(
            f"In {where}, {explain(int(invalid.nonzero()[0]))} "
            "With check=False, such a set gets a NaN ball and the rest are solved."
        )
    if (status == Status.STEP_LIMIT).any():
        warnings.warn(
            "Some balls have status STEP_LIMIT: their gap stayed above rounding. Read it before you rely on them. "
            "A generator of your own must be strictly convex and twice differentiable between the points.",
            BallWarning,
            stacklevel=4,  # past _run and the public function
        )
