"""The two passes, and their bookkeeping, as the autograd function and the operators share them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmeb._autograd.records import Inputs, Saved
from torchmeb._numerics.dtypes import without_autocast
from torchmeb.solvers import select
from torchmeb.solvers.backend import Solved
from torchmeb.solvers.groups import Grouping
from torchmeb.solvers.problem import Batch, Problem

Record = TypeVar("Record", bound=Inputs)


class Outputs(NamedTuple):
    """A `Ball` as a tuple. Exported programs rely on this order."""

    center: Tensor
    radius: Tensor
    gap: Tensor
    weights: Tensor
    steps: Tensor
    status: Tensor


def forward(problem: Problem, inputs: Inputs) -> Outputs:
    with torch.no_grad(), without_autocast(inputs.points.device):
        grouping = _grouping(problem, inputs)
        if grouping is None:
            return Outputs(**vars(select.solve(problem, _padded_batch(inputs))))
        batch = grouping.checked_batch(inputs.points, inputs.radii, inputs.parameters)
        return Outputs(**vars(grouping.restored_ball(select.solve(problem, batch))))


def backward(problem: Problem, learnable: bool, saved: Saved) -> list[Tensor]:
    """Gradients for the points, the radii if any, and the manifold's tensors if they are `learnable`."""
    solved = Solved(saved.center, saved.weights, saved.status, saved.center_gradient, saved.radius_gradient)
    with torch.no_grad(), without_autocast(saved.points.device):
        grouping = _grouping(problem, saved)
        if grouping is None:
            return select.pull_back(problem, _padded_batch(saved), solved, learnable).flat()
        batch = grouping.batch(saved.points, saved.radii, saved.parameters)
        return grouping.restored_gradients(select.pull_back(problem, batch, grouping.solved(solved), learnable)).flat()


def save(ctx: Any, inputs: Inputs, outputs: Outputs) -> None:
    saved = Saved(
        inputs.points,
        inputs.layout,
        inputs.radii,
        outputs.center,
        outputs.weights,
        outputs.status,
        parameters=inputs.parameters,
    )
    ctx.save_for_backward(*saved.flat())
    ctx.mark_non_differentiable(outputs.gap, outputs.weights, outputs.steps, outputs.status)
    ctx.set_materialize_grads(False)


def input_gradients(ctx: Any, incoming: Outputs, pull_back: Callable[[bool, Saved], Sequence[Tensor]]) -> Inputs:
    """A gradient, or None, in place of each input. `pull_back` is `backward` behind autograd's own wrapper."""
    saved = dataclasses.replace(
        Saved.from_flat(ctx.saved_tensors), center_gradient=incoming.center, radius_gradient=incoming.radius
    )
    found: Any = iter(pull_back(any(tensor.requires_grad for tensor in saved.parameters), saved))
    points = next(found)
    radii = None if saved.radii is None else next(found)
    parameters: list[Any] = [next(found, None) for _ in saved.parameters]
    return Inputs(points, None, radii, parameters=parameters)


def vectorised(
    function: Callable[[Record], Sequence[Tensor]], size: int, record: Record, dims: Any, sums_rows: bool = False
) -> Any:
    """A `vmap` rule. `dims` is a record like `record`, of mapped dimensions, which fold into the rows.

    That fails only where the manifold differs along the mapped dimension, or an output `sums_rows`.
    """
    if sums_rows or any(dim is not None for dim in dims.parameters):
        pairs = list(zip(record.flat(), dims.flat(), strict=True))
        slices = ([value if dim is None else value.select(dim, i) for value, dim in pairs] for i in range(size))
        calls = [function(record.from_flat(values)) for values in slices]
        outputs = tuple(torch.stack(values) for values in zip(*calls, strict=True))
    else:
        folded = [_folded(value, dim, size) for value, dim in zip(record.per_row(), dims.per_row(), strict=True)]
        rows = record.points.shape[1 if dims.points == 0 else 0]
        found = function(record.from_flat([*folded, *record.parameters]))
        outputs = tuple(value.unflatten(0, (size, rows)) for value in found)
    return outputs, (0,) * len(outputs)


def _folded(value: Tensor | None, dim: int | None, size: int) -> Tensor | None:
    if value is None:
        return None
    return (value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)).flatten(0, 1)


def _grouping(problem: Problem, inputs: Inputs) -> Grouping | None:
    if problem.groups is None:
        return None
    assert inputs.layout is not None
    return Grouping(inputs.layout, problem.groups)


def _padded_batch(inputs: Inputs) -> Batch:
    return Batch(inputs.points, inputs.layout, inputs.radii, inputs.parameters)
