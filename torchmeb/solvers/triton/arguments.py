"""Turn a call into the arguments of a kernel, and launch it. Nothing here reads a value on the device."""

import contextlib
import functools
import operator
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype
from torchmeb.geometry.recognition import Spec, unscaled_spec
from torchmeb.solvers.problem import Problem
from torchmeb.solvers.triton.records import Manifold, Reals, Sets

OLDEST_TRITON = (3, 4)
ALIGNMENT = 16
"""Triton compiles again for a pointer that is not a multiple of this."""
MOST_REGISTERS = 255
"""All that a thread can have on NVIDIA's GPUs. Unless told so, their assembler spills to fit more programs."""

if tuple(int(part) for part in triton.__version__.split(".")[:2]) < OLDEST_TRITON:
    raise ImportError(f"torchmeb needs Triton 3.4 or later, not {triton.__version__}.")


def launch(kernel: Any, grid: tuple[int, ...], device: torch.device, *arguments: Any, **constants: int) -> None:
    """Fusing is off: with it, the threads of a reduction may round differently, and then part at a branch."""
    # The interpreter computes with NumPy, which would warn of the infinities that a kernel goes on to discard.
    on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    if torch.version.hip is None:
        constants["maxnreg"] = MOST_REGISTERS
    with on_device, np.errstate(all="ignore"):
        kernel[grid](*arguments, **constants, num_stages=1, enable_fp_fusion=False)


def bits(value: float | None) -> int:
    """A float64 as a kernel's argument, with 0 for None."""
    return struct.unpack("q", struct.pack("d", value or 0.0))[0]


def dense(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Plain values in memory, contiguous and aligned, in `dtype` or else at least float32."""
    dtype = dtype or result_dtype(tensor.dtype)
    if tensor.dtype == dtype and _is_readable(tensor):
        return tensor.detach()
    return torch.empty(tensor.shape, dtype=dtype, device=tensor.device).copy_(tensor.detach())


def _is_readable(tensor: Tensor) -> bool:
    """A wrapper, such as a collective's result, and autograd's zeros have no memory. A lazy negation has the wrong."""
    if type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__ or tensor.is_neg():
        return False
    return tensor.is_contiguous() and tensor.data_ptr() != 0 and tensor.data_ptr() % ALIGNMENT == 0


def absent(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Stands for a tensor that the kernel is told not to touch."""
    return torch.empty(1, dtype=dtype, device=like.device)


def reals(tensor: Tensor | None, like: Tensor) -> Reals:
    if tensor is None:
        return Reals(absent(like, torch.int32), 0.0, 0.0)
    if tensor.is_cpu and not like.is_cpu:  # a manifold's scalar. A copy would wait for the device
        tensor = torch.full((), tensor.item(), dtype=torch.float64, device=like.device)
    tensor = dense(tensor.to(like.device)).flatten()
    return Reals(tensor.view(torch.int32), 1.0, float(tensor.dtype == torch.float64))


def own_and_scales(spec: Spec, parameters: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """The tensors of the model itself, and those of the scalings around it."""
    _name, count = unscaled_spec(spec)
    return parameters[:count], parameters[count:]


def manifold_of(spec: Spec, parameters: Sequence[Tensor], points: Tensor) -> Manifold:
    own, scales = own_and_scales(spec, parameters)
    if len(scales) > 1:
        scales = [functools.reduce(operator.mul, [scale.double() for scale in scales])]
    return Manifold(
        reals(own[0] if own else None, points),
        reals(scales[0] if scales else None, points),
        torch.finfo(points.dtype).eps,
    )


def parameter_gradients(spec: Spec, parameters: Sequence[Tensor], shares: Tensor) -> list[Tensor]:
    """From `(count, 2)` shares in the gradients of the model's parameter and of the whole scale."""
    own, scales = own_and_scales(spec, parameters)
    grad_parameter, grad_scale = shares[:, 0], shares[:, 1]
    gradients = [grad_parameter.sum().to(tensor) for tensor in own]
    for position, scale in enumerate(scales):
        others = [other for place, other in enumerate(scales) if place != position]
        gradients.append(functools.reduce(operator.mul, others, grad_scale.sum()).to(scale))
    return gradients


def sets_of(problem: Problem) -> Sets:
    points = dense(problem.points)
    return Sets(
        points,
        absent(points, torch.uint8) if problem.mask is None else dense(problem.mask, torch.bool).view(torch.uint8),
        float(problem.mask is not None),
        absent(points, torch.int64) if problem.offsets is None else dense(problem.offsets, torch.int64),
        float(problem.offsets is not None),
        reals(problem.radii, points),
        reals(problem.caps, points),
    )
