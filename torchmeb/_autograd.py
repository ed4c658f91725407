"""The solve and its pull-back as autograd functions, with rules for `vmap`.

Both take `(sets, n, *point_shape)` points and a *layout*: the mask, or the index of a problem with groups.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb import _groups, gradients
from torchmeb._first_order import refuse_second_derivative
from torchmeb._precision import without_autocast
from torchmeb.solvers import driver
from torchmeb.solvers.problem import Problem

Fields = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]


def forward(problem: Problem, points: Tensor, layout: Any, radii: Tensor | None, *tensors: Tensor) -> Fields:
    with torch.no_grad(), without_autocast(points.device):
        ball = (driver if problem.groups is None else _groups).solve(problem, points, layout, radii, tensors)
    return ball.center, ball.radius, ball.gap, ball.weights, ball.steps, ball.status


def backward(
    problem: Problem, learnable: bool, points: Tensor, layout: Any, radii: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    """`rest` is the fields of `Solved`, then the manifold's tensors."""
    pull_back = gradients.pull_back if problem.groups is None else _groups.pull_back
    with torch.no_grad(), without_autocast(points.device):
        return tuple(pull_back(problem, points, layout, radii, rest[5:], gradients.Solved(*rest[:5]), learnable))


def save(ctx: Any, inputs: Sequence[Any], output: Fields) -> None:
    center, _, gap, weights, steps, status = output
    ctx.problem = inputs[0]
    ctx.save_for_backward(*inputs[1:4], center, weights, status, *inputs[4:])
    ctx.mark_non_differentiable(gap, weights, steps, status)
    ctx.set_materialize_grads(False)


def input_gradients(
    ctx: Any, pull_back: Callable[..., Sequence[Tensor]], incoming: Sequence[Tensor | None]
) -> tuple[Any, ...]:
    """One gradient for each of the problem, the points, the layout, the radii and the manifold's tensors."""
    saved = ctx.saved_tensors
    radii, tensors = saved[2], saved[6:]
    learnable = any(tensor.requires_grad for tensor in tensors)
    result = iter(pull_back(ctx.problem, learnable, *saved[:6], *incoming[:2], *tensors))
    leading = (None, next(result), None, None if radii is None else next(result))
    return (*leading, *[next(result, None) for _ in tensors])


def vectorised(
    function: Callable[..., Sequence[Tensor]],
    size: int,
    dims: Sequence[Any],
    arguments: Sequence[Any],
    own: slice,
    shared: bool,
) -> Any:
    """A `vmap` rule. The arguments in `own` lead with the sets, so the mapped dimension folds into those.

    That fails only where the manifold differs, or needs its own gradient, along the mapped dimension.
    """
    pairs = list(zip(arguments, dims, strict=True))
    if shared and all(dim is None for dim in dims[own.stop :]):
        folded = list(arguments)
        folded[own] = [
            value
            if value is None
            else (value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)).flatten(0, 1)
            for value, dim in pairs[own]
        ]
        points, dim = pairs[own][0]
        sets = points.shape[1 if dim == 0 else 0]
        outputs = tuple(value.unflatten(0, (size, sets)) for value in function(*folded))
    else:
        calls = [
            function(*[value if dim is None else value.select(dim, i) for value, dim in pairs]) for i in range(size)
        ]
        outputs = tuple(torch.stack(values) for values in zip(*calls, strict=True))
    return outputs, (0,) * len(outputs)


class Solve(torch.autograd.Function):
    forward = staticmethod(forward)
    setup_context = staticmethod(save)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Any, ...]:
        return input_gradients(ctx, _PullBack.apply, incoming)

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
        return vectorised(Solve.apply, info.batch_size, dims, arguments, slice(1, 4), True)


class _PullBack(torch.autograd.Function):
    forward = staticmethod(backward)
    backward = staticmethod(refuse_second_derivative)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
        return vectorised(_PullBack.apply, info.batch_size, dims, arguments, slice(2, 10), not arguments[1])


# `apply` reads the signature on each call. Working it out anew takes a fifth of the time of a small solve.
for _function in (forward, backward):
    _function.__signature__ = inspect.signature(_function)  # type: ignore[union-attr]
