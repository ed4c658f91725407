"""The solve as autograd functions, which unlike an operator can carry a user's manifold and have a forward mode.

Each takes a `Problem` for its settings, and the problem's tensors apart, where autograd can see them.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._autograd import derivatives, operators, passes, smooth_ball
from torchmeb._autograd.vectorising import vectorised
from torchmeb._numerics import modes
from torchmeb.solvers.groups import Order
from torchmeb.solvers.problem import Problem, Solution

_FIELDS = len(passes.SAVED_FIELDS)


class Solve(torch.autograd.Function):
    """For plain tensors in eager code. torch calls a function without `setup_context` in much less time."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, *tensors: Any) -> tuple[Any, ...]:
        solution, ctx.order = passes.forward_with_order(problem)
        _keep(ctx, problem, tensors, solution)
        return tuple(solution)

    @staticmethod
    def backward(ctx: Any, grad_center: Tensor | None, grad_radius: Tensor | None, *_: None) -> tuple[Any, ...]:
        saved, incoming = ctx.saved_tensors, (grad_center, grad_radius)
        learnable = passes.is_learnable(saved[_FIELDS:])
        wanted = passes.with_gradient(saved[_FIELDS:], learnable)
        ordinary = functools.partial(_backward, ctx.settings, learnable)
        if not (modes.needs_autograd(*saved, *incoming) or any(map(modes.is_batched, incoming))):
            return None, *derivatives.spread(ordinary(*saved, *incoming, order=ctx.order), wanted)
        stand_in = smooth_ball.stand_in(ctx.settings)
        found = derivatives.gradients(stand_in, _constant_center(saved), [False] * _FIELDS + wanted, incoming, ordinary)
        return None, *found[_FIELDS:]


class TransformedSolve(torch.autograd.Function):
    """For `torch.func` and the forward mode, which replace the tensors."""

    backward = staticmethod(Solve.backward)

    @staticmethod
    def forward(settings: Problem, *tensors: Any) -> tuple[Any, ...]:
        problem = settings.with_tensors(tensors)
        return tuple(operators.solve(problem) if operators.is_needed(problem) else passes.forward(problem))

    @staticmethod
    def setup_context(ctx: Any, arguments: Sequence[Any], outputs: Sequence[Any]) -> None:
        problem, *tensors = arguments
        ctx.order = None
        ctx.save_for_forward(*_keep(ctx, problem, tensors, Solution(*outputs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *directions: Any) -> tuple[Any, ...]:
        stand_in = smooth_ball.stand_in(ctx.settings)
        found = derivatives.tangents(stand_in, _constant_center(ctx.saved_tensors), [None] * _FIELDS + [*directions])
        return *found, *[None] * (len(Solution._fields) - len(found))

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], problem: Problem, *tensors: Any) -> Any:
        call = functools.partial(TransformedSolve.apply, problem)
        return vectorised(call, info.batch_size, tensors, dims[1:], passes.shared(tensors))


def _keep(ctx: Any, problem: Problem, tensors: Sequence[Any], solution: Solution) -> tuple[Any, ...]:
    ctx.settings = problem.with_tensors([None] * len(tensors))  # so that checkpointing can free the tensors
    return passes.save(ctx, tensors, solution)


def _backward(settings: Problem, learnable: bool, *saved: Any, order: Order | None = None) -> Sequence[Tensor]:
    *inputs, grad_center, grad_radius = saved
    problem, solution = settings.with_tensors(inputs[_FIELDS:]), passes.saved_solution(inputs[:_FIELDS])
    if operators.is_needed(problem):
        return operators.backward(problem, solution, grad_center, grad_radius, learnable)
    return passes.backward(problem, solution, grad_center, grad_radius, learnable, order)


def _constant_center(saved: Sequence[Any]) -> list[Any]:
    """The stand-in works out for itself how the centre follows the inputs."""
    center, *others = saved
    return [center.detach(), *others]
