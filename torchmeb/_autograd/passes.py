"""The two passes, and their bookkeeping, as the autograd function and the operators share them.

Autograd and `vmap` know only flat sequences of tensors: `Problem.tensors`, and before those in the backward pass the
`SAVED_FIELDS` of the solution. Every tensor but the manifold's parameters leads with the rows.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import without_autocast
from torchmeb.solvers import select
from torchmeb.solvers.groups import Grouping, Order
from torchmeb.solvers.problem import PER_POINT, Problem, Solution

SAVED_FIELDS = ("center", "weights", "status", "capped")
"""What derivatives need of a `Solution`."""


def forward(problem: Problem) -> Solution:
    return forward_with_order(problem)[0]


def forward_with_order(problem: Problem) -> tuple[Solution, Order | None]:
    """Also how any groups sort, which spares the backward pass sorting them again."""
    with torch.no_grad(), without_autocast(problem.points.device):
        if problem.index is None or problem.groups is None:
            return select.solve(problem), None
        grouping = Grouping(problem, check=True)
        return grouping.restored_solution(select.solve(grouping.problem)), grouping.order


def backward(
    problem: Problem,
    solution: Solution,
    grad_center: Tensor | None,
    grad_radius: Tensor | None,
    learnable: bool,
    order: Order | None = None,
) -> list[Tensor]:
    """Gradients for the points, any radii and caps, and the manifold's tensors if they are `learnable`."""
    with torch.no_grad(), without_autocast(problem.points.device):
        if problem.index is None or problem.groups is None:
            return select.backward(problem, solution, grad_center, grad_radius, learnable).flat()
        grouping = Grouping(problem, order=order)
        grad_center, grad_radius = (None if each is None else each.flatten(0, 1) for each in (grad_center, grad_radius))
        problem, solution = grouping.problem, grouping.sorted_solution(solution)
        return grouping.restored_gradients(
            select.backward(problem, solution, grad_center, grad_radius, learnable)
        ).flat()


def save(ctx: Any, tensors: Sequence[Any], solution: Solution) -> tuple[Any, ...]:
    saved = (solution.center, solution.weights, solution.status, solution.capped, *tensors)
    ctx.save_for_backward(*saved)
    constants = (solution.gap, solution.weights, solution.steps, solution.status, solution.capped)
    ctx.mark_non_differentiable(*[value for value in constants if value is not None])
    ctx.set_materialize_grads(False)
    return saved


def saved_solution(fields: Sequence[Any]) -> Solution:
    """From its `SAVED_FIELDS`."""
    center, weights, status, capped = fields
    not_kept: Any = None
    return Solution(center, not_kept, not_kept, weights, not_kept, status, capped)


def is_learnable(tensors: Sequence[Any]) -> bool:
    return any(parameter.requires_grad for parameter in tensors[len(PER_POINT) :])


def with_gradient(tensors: Sequence[Any], learnable: bool) -> list[bool]:
    """Which of a problem's tensors `backward` gives a gradient for."""
    _points, _mask, _index, radii, caps, *parameters = tensors
    return [True, False, False, radii is not None, caps is not None, *[learnable] * len(parameters)]


def shared(tensors: Sequence[Any]) -> list[bool]:
    """Which of a problem's tensors all its rows share."""
    return [place >= len(PER_POINT) for place in range(len(tensors))]
