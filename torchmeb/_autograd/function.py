"""The solve and its pull-back as autograd functions, which can carry a user's manifold and work under `torch.func`."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._autograd import passes
from torchmeb._autograd.passes import Outputs
from torchmeb._autograd.records import Inputs, Saved
from torchmeb._numerics.first_order import refuse_second_derivative
from torchmeb._numerics.modes import needs_autograd
from torchmeb.solvers.problem import Problem


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(problem: Problem, *inputs: Any) -> tuple[Tensor, ...]:
        return tuple(passes.forward(problem, Inputs.from_flat(inputs)))

    @staticmethod
    def setup_context(ctx: Any, arguments: Sequence[Any], outputs: Sequence[Tensor]) -> None:
        ctx.problem, *inputs = arguments
        passes.save(ctx, Inputs.from_flat(inputs), Outputs(*outputs))

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Any, ...]:
        def pull_back(learnable: bool, saved: Saved) -> Sequence[Tensor]:
            if needs_autograd(*saved.flat()):
                return _PullBack.apply(ctx.problem, learnable, *saved.flat())
            return passes.backward(ctx.problem, learnable, saved)

        return None, *passes.input_gradients(ctx, Outputs(*incoming), pull_back).flat()

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], problem: Problem, *inputs: Any) -> Any:
        def solve(record: Inputs) -> Sequence[Tensor]:
            return Solve.apply(problem, *record.flat())

        _, *input_dims = dims
        return passes.vectorised(solve, info.batch_size, Inputs.from_flat(inputs), Inputs.from_flat(input_dims))


class _PullBack(torch.autograd.Function):
    backward = staticmethod(refuse_second_derivative)

    @staticmethod
    def forward(problem: Problem, learnable: bool, *saved: Any) -> tuple[Tensor, ...]:
        return tuple(passes.backward(problem, learnable, Saved.from_flat(saved)))

    @staticmethod
    def setup_context(ctx: Any, arguments: Sequence[Any], outputs: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], problem: Problem, learnable: bool, *saved: Any) -> Any:
        def pull_back(record: Saved) -> Sequence[Tensor]:
            return _PullBack.apply(problem, learnable, *record.flat())

        _, _, *saved_dims = dims
        record = Saved.from_flat(saved)
        return passes.vectorised(pull_back, info.batch_size, record, Saved.from_flat(saved_dims), sums_rows=learnable)


# `apply` reads the signature on each call. Working it out anew takes a fifth of the time of a small solve.
for _forward in (Solve.forward, _PullBack.forward):
    _forward.__signature__ = inspect.signature(_forward)  # type: ignore[union-attr]
