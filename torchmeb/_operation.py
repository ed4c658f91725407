"""The differentiable solve, as custom operators for the compiler and as an autograd function otherwise.

The function can carry a user's manifold and works under `torch.func`; the operators can be traced and saved.
"""

import ast
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._autograd import Fields, Solve, backward, forward, input_gradients, save, vectorised
from torchmeb._modes import is_traced, needs_autograd
from torchmeb._precision import result_dtype
from torchmeb.ball import Ball
from torchmeb.geometry.recognition import is_foreign
from torchmeb.gradients import zero_gradients
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem


def solve(problem: Problem, points: Tensor, layout: Tensor | None, radii: Tensor | None, tensors: list[Tensor]) -> Ball:
    """`points` is `(sets, n, *point_shape)`. `layout` is the mask, or the index of a problem with groups."""
    if is_traced(points):
        if not (is_foreign(problem.spec) or callable(getattr(problem.solver, "step_size", None))):
            return Ball(*_solve_operator(*_flatten(problem), points, layout, radii, tensors))
        if torch.compiler.is_dynamo_compiling():
            return Ball(*torch.compiler.disable(Solve.apply)(problem, points, layout, radii, *tensors))
    run = Solve.apply if needs_autograd(points, radii, *tensors) else forward
    return Ball(*run(problem, points, layout, radii, *tensors))


def _flatten(problem: Problem) -> tuple[str, list[int], list[float]]:
    """The problem in types that an operator takes. Numbers stay out of the text, as they may be symbolic."""
    solver: Any = problem.solver
    if isinstance(solver, Exact):
        choice, steps, size = str(solver.backend), solver.max_steps, None
    elif isinstance(solver.step_size, str):
        choice, steps, size = solver.step_size, solver.steps, None
    else:
        choice, steps, size = "", solver.steps, solver.step_size
    counts = [-1 if value is None else value for value in (steps, problem.groups)]
    reals = [-1.0 if value is None else float(value) for value in (size, solver.tol, problem.nu)]
    return f"{problem.spec}, {isinstance(solver, Exact)}, '{choice}'", counts, reals


def _unflatten(names: str, counts: Sequence[int], reals: Sequence[float]) -> Problem:
    spec, exact, choice = _literal(names)
    numbers: list[Any] = [None if value < 0 else value for value in (*counts, *reals)]
    steps, groups, size, tol, nu = numbers
    return Problem(spec, Exact(tol, steps, choice) if exact else Geodesic(steps, choice or size, tol), nu, groups)


_literal = functools.lru_cache(maxsize=256)(ast.literal_eval)


@torch.library.custom_op("torchmeb::solve", mutates_args=())
def _solve_operator(
    names: str,
    counts: list[int],
    reals: list[float],
    points: Tensor,
    layout: Tensor | None,
    radii: Tensor | None,
    tensors: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    fields = forward(_unflatten(names, counts, reals), points, layout, radii, *tensors)
    return tuple(value.contiguous() for value in fields)  # type: ignore[return-value]


@torch.library.custom_op("torchmeb::pull_back", mutates_args=())
def _pull_back_operator(
    names: str,
    counts: list[int],
    reals: list[float],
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
    return list(backward(_unflatten(names, counts, reals), learnable, points, layout, radii, *solved, *tensors))


@_solve_operator.register_fake
def _solve_shapes(
    names: str, counts: list[int], reals: list[float], points: Tensor, layout: Tensor | None, *_: Any
) -> tuple[Tensor, ...]:
    grouped = layout is not None and layout.dtype != torch.bool
    batch = (points.shape[0], counts[1]) if grouped else points.shape[:1]
    shapes = [(*batch, *points.shape[2:]), batch, batch, points.shape[:2]]
    integers = [points.new_empty(batch, dtype=torch.int64) for _ in range(2)]
    return (*[points.new_empty(shape, dtype=result_dtype(points.dtype)) for shape in shapes], *integers)


@_pull_back_operator.register_fake
def _pull_back_shapes(*arguments: Any) -> list[Tensor]:
    learnable, points, _, radii, *_, tensors = arguments[3:]
    per_point, shared = zero_gradients(points, radii, tensors, learnable)
    return [*per_point, *shared]


def _save(ctx: Any, inputs: Sequence[Any], output: Fields) -> None:
    save(ctx, (inputs[:3], *inputs[3:6], *inputs[6]), output)


def _backward(ctx: Any, *incoming: Tensor | None) -> tuple[Any, ...]:
    def pull_back(problem: tuple, *values: Any) -> list[Tensor]:
        return _pull_back_operator(*problem, *values[:9], list(values[9:]))

    result = input_gradients(ctx, pull_back, incoming)
    return (None, None, *result[:4], list(result[4:]))


def _vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
    def call(*values: Any) -> Fields:
        return _solve_operator(*arguments[:3], *values[:3], list(values[3:]))

    *data, tensors = arguments[3:]
    flat_dims = (*dims[3:6], *(dims[6] or [None] * len(tensors)))
    return vectorised(call, info.batch_size, flat_dims, (*data, *tensors), slice(0, 3), True)


_solve_operator.register_autograd(_backward, setup_context=_save)
_solve_operator.register_vmap(_vmap)
