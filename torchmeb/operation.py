"""The solve and its pull-back as one differentiable operation, for autograd, `vmap` and the compiler.

Eager calls go through an autograd function, which can carry a user's manifold and works under `torch.func`.
Traced calls go through custom operators, which take the problem as text. Both run the same two functions.
"""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb import gradients, groups
from torchmeb.ball import Ball
from torchmeb.first_order import refuse_second_derivative
from torchmeb.geometry.recognition import is_foreign
from torchmeb.precision import result_dtype, without_autocast
from torchmeb.solvers import driver
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem

Fields = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]


def solve(
    problem: Problem, points: Tensor, layout: Tensor | None, radii: Tensor | None, tensors: list[Tensor]
) -> Ball:
    """`points` is `(sets, n, *point_shape)`. `layout` is the mask, or the index of a problem with groups."""
    if torch.compiler.is_compiling() or _has_no_data(points):
        if not (is_foreign(problem.spec) or callable(getattr(problem.solver, "step_size", None))):
            return Ball(*_solve_operator(_to_text(problem), points, layout, radii, tensors))
        if torch.compiler.is_dynamo_compiling():
            return Ball(*torch.compiler.disable(_Solve.apply)(problem, points, layout, radii, *tensors))
    return Ball(*_Solve.apply(problem, points, layout, radii, *tensors))


def _has_no_data(points: Tensor) -> bool:
    return points.is_meta or type(points).__name__ in ("FakeTensor", "FunctionalTensor")


def _forward(problem: Problem, points: Tensor, layout: Any, radii: Tensor | None, *tensors: Tensor) -> Fields:
    with torch.no_grad(), without_autocast(points.device):
        ball = (driver if problem.groups is None else groups).solve(problem, points, layout, radii, tensors)
    return ball.center, ball.radius, ball.gap, ball.weights, ball.steps, ball.status


def _backward(
    problem: Problem, learnable: bool, points: Tensor, layout: Any, radii: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    """`rest` is the fields of `Solved`, then the manifold's tensors."""
    pull_back = gradients.pull_back if problem.groups is None else groups.pull_back
    with torch.no_grad(), without_autocast(points.device):
        return tuple(
            pull_back(problem, points, layout, radii, rest[5:], gradients.Solved(*rest[:5]), learnable)
        )


def _save(ctx: Any, inputs: Sequence[Any], output: Fields) -> None:
    center, _, gap, weights, steps, status = output
    ctx.problem = inputs[0]
    ctx.save_for_backward(*inputs[1:4], center, weights, status, *inputs[4:])
    ctx.mark_non_differentiable(gap, weights, steps, status)
    ctx.set_materialize_grads(False)


def _input_gradients(
    ctx: Any, pull_back: Callable[..., Sequence[Tensor]], incoming: Sequence[Tensor | None]
) -> tuple[Any, ...]:
    """One gradient for each of the problem, the points, the layout, the radii and the manifold's tensors."""
    saved = ctx.saved_tensors
    radii, tensors = saved[2], saved[6:]
    learnable = any(tensor.requires_grad for tensor in tensors)
    result = iter(pull_back(ctx.problem, learnable, *saved[:6], *incoming[:2], *tensors))
    leading = (None, next(result), None, None if radii is None else next(result))
    return (*leading, *[next(result, None) for _ in tensors])


def _vectorised(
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
            function(*[value if dim is None else value.select(dim, i) for value, dim in pairs])
            for i in range(size)
        ]
        outputs = tuple(torch.stack(values) for values in zip(*calls, strict=True))
    return outputs, (0,) * len(outputs)


class _Solve(torch.autograd.Function):
    forward = staticmethod(_forward)
    setup_context = staticmethod(_save)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Any, ...]:
        return _input_gradients(ctx, _PullBack.apply, incoming)

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
        return _vectorised(_Solve.apply, info.batch_size, dims, arguments, slice(1, 4), True)


class _PullBack(torch.autograd.Function):
    forward = staticmethod(_backward)
    backward = staticmethod(refuse_second_derivative)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
        return _vectorised(_PullBack.apply, info.batch_size, dims, arguments, slice(2, 10), not arguments[1])


def _to_text(problem: Problem) -> str:
    solver = problem.solver
    if isinstance(solver, Exact):
        options = f"'Exact', ({solver.tol}, {solver.max_steps}, '{solver.backend}')"
    else:
        size = f"'{solver.step_size}'" if isinstance(solver.step_size, str) else f"{solver.step_size}"
        options = f"'Geodesic', ({solver.steps}, {size}, {solver.tol})"
    return f"{problem.spec}, {options}, {problem.nu}, {problem.groups}"


@functools.lru_cache(maxsize=256)
def _from_text(text: str) -> Problem:
    spec, name, options, nu, count = ast.literal_eval(text)
    return Problem(spec, (Exact if name == "Exact" else Geodesic)(*options), nu, count)


@torch.library.custom_op("torchmeb::solve", mutates_args=())
def _solve_operator(
    problem: str, points: Tensor, layout: Tensor | None, radii: Tensor | None, tensors: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    fields = _forward(_from_text(problem), points, layout, radii, *tensors)
    return tuple(value.contiguous() for value in fields)  # type: ignore[return-value]


@torch.library.custom_op("torchmeb::pull_back", mutates_args=())
def _pull_back_operator(
    problem: str,
    learnable: bool,
    points: Tensor,
    layout: Tensor | None,
    radii: Tensor | None,
    center: Tensor,
    weights: Tensor,
    status: Tensor,
    center_gradient: Tensor | None,
    radius_gradient: Tensor | None,
    tensors: list[Tensor],
) -> list[Tensor]:
    solved = (center, weights, status, center_gradient, radius_gradient)
    return list(_backward(_from_text(problem), learnable, points, layout, radii, *solved, *tensors))


@_solve_operator.register_fake
def _solve_shapes(problem: str, points: Tensor, *_: Any) -> tuple[Tensor, ...]:
    count = _from_text(problem).groups
    batch = points.shape[:1] if count is None else (points.shape[0], count)
    reals = [(*batch, *points.shape[2:]), batch, batch, points.shape[:2]]
    counts = [points.new_empty(batch, dtype=torch.int64) for _ in range(2)]
    return (*[points.new_empty(shape, dtype=result_dtype(points.dtype)) for shape in reals], *counts)


@_pull_back_operator.register_fake
def _pull_back_shapes(
    problem: str, learnable: bool, points: Tensor, layout: Any, radii: Any, *rest: Any
) -> list[Tensor]:
    targets = [points, *([] if radii is None else [radii]), *(rest[-1] if learnable else [])]
    return [target.new_empty(target.shape) for target in targets]


def _operator_backward(ctx: Any, *incoming: Tensor | None) -> tuple[Any, ...]:
    result = _input_gradients(
        ctx, lambda *values: _pull_back_operator(*values[:10], list(values[10:])), incoming
    )
    return (*result[:4], list(result[4:]))


def _operator_vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
    def call(*values: Any) -> Fields:
        return _solve_operator(*values[:4], list(values[4:]))

    flat_dims, flat = (*dims[:4], *(dims[4] or [None] * len(arguments[4]))), (*arguments[:4], *arguments[4])
    return _vectorised(call, info.batch_size, flat_dims, flat, slice(1, 4), True)


_solve_operator.register_autograd(
    _operator_backward,
    setup_context=lambda ctx, inputs, output: _save(ctx, (*inputs[:4], *inputs[4]), output),
)
_solve_operator.register_vmap(_operator_vmap)
