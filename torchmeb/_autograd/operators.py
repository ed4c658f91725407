"""The solve and its pull-back as custom operators, which can be traced and saved.

Exported programs hold `torchmeb::solve`, so its arguments never change. `tensors` are the manifold's.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._autograd import passes
from torchmeb._autograd.encoding import Encoded, decode
from torchmeb._autograd.passes import Outputs
from torchmeb._autograd.records import Inputs, Saved
from torchmeb._numerics.dtypes import result_dtype
from torchmeb.solvers.backend import Gradients
from torchmeb.solvers.problem import Batch

# A solver may wait for the device, which a CUDA graph cannot capture.
_TAGS = (torch.Tag.cudagraph_unsafe,)


@torch.library.custom_op("torchmeb::solve", mutates_args=(), tags=_TAGS)
def solve(
    names: str,
    counts: list[int],
    reals: list[float],
    points: Tensor,
    layout: Tensor | None,
    radii: Tensor | None,
    tensors: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    outputs = passes.forward(decode(names, counts, reals), Inputs(points, layout, radii, parameters=_real(tensors)))
    return tuple(value.contiguous() for value in outputs)  # type: ignore[return-value]


@torch.library.custom_op("torchmeb::pull_back", mutates_args=(), tags=_TAGS)
def pull_back(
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
    saved = Saved(
        points, layout, radii, center, weights, status, center_gradient, radius_gradient, parameters=_real(tensors)
    )
    return passes.backward(decode(names, counts, reals), learnable, saved)


@solve.register_fake
def _solve_shapes(
    names: str, counts: list[int], reals: list[float], points: Tensor, layout: Tensor | None, *_: Any
) -> tuple[Tensor, ...]:
    _steps, groups = counts
    rows, n, *point_shape = points.shape
    sets = (rows,) if layout is None or layout.dtype == torch.bool else (rows, groups)
    real = result_dtype(points.dtype)
    outputs = Outputs(
        center=points.new_empty((*sets, *point_shape), dtype=real),
        radius=points.new_empty(sets, dtype=real),
        gap=points.new_empty(sets, dtype=real),
        weights=points.new_empty((rows, n), dtype=real),
        steps=points.new_empty(sets, dtype=torch.int64),
        status=points.new_empty(sets, dtype=torch.int64),
    )
    return tuple(outputs)


@pull_back.register_fake
def _pull_back_shapes(names: str, counts: list[int], reals: list[float], learnable: bool, *rest: Any) -> list[Tensor]:
    *per_row, tensors = rest
    saved = Saved(*per_row, parameters=tensors)
    return Gradients.zeros(Batch(saved.points, radii=saved.radii, parameters=tensors), learnable).flat()


def never_empty(parameters: list[Tensor], like: Tensor) -> list[Tensor]:
    """AOTInductor hands an operator None for an empty list, so an exported one holds a tensor without elements."""
    return [like.new_empty(0)] if torch.compiler.is_exporting() and not parameters else parameters


def _real(tensors: list[Tensor]) -> list[Tensor]:
    """Undoes `never_empty`."""
    return [tensor for tensor in tensors if tensor.numel()]


def _read(arguments: Sequence[Any]) -> tuple[Encoded, Inputs]:
    """The arguments of `solve`, or anything that mirrors them."""
    names, counts, reals, points, layout, radii, tensors = arguments
    return Encoded(names, counts, reals), Inputs(points, layout, radii, parameters=tensors)


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.encoded, record = _read(inputs)
    passes.save(ctx, record, Outputs(*output))


def _backward(ctx: Any, *incoming: Tensor) -> tuple[Any, ...]:
    def call(learnable: bool, saved: Saved) -> list[Tensor]:
        return pull_back(*ctx.encoded, learnable, *saved.per_row(), list(saved.parameters))

    gradients = passes.input_gradients(ctx, Outputs(*incoming), call)
    return *[None for _ in ctx.encoded], *gradients.per_row(), gradients.parameters


def _vmap(info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
    encoded, inputs = _read(arguments)
    _, input_dims = _read(dims)
    input_dims.parameters = input_dims.parameters or [None] * len(inputs.parameters)  # type: ignore[list-item]

    def call(record: Inputs) -> Sequence[Tensor]:
        return solve(*encoded, *record.per_row(), list(record.parameters))

    return passes.vectorised(call, info.batch_size, inputs, input_dims)


solve.register_autograd(_backward, setup_context=_save)
solve.register_vmap(_vmap)
