"""Which dtype to compute in, and how to come back from it without breaking a bound."""

import contextlib
import math

import torch
from torch import Tensor


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is returned as float32."""
    return torch.promote_types(dtype, torch.float32)


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs and on those of Intel's that lack it."""
    lacks_float64 = device.type == "mps" or (
        device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64
    )
    return torch.float32 if lacks_float64 else torch.float64


def has_exact_float32_matmul(device: torch.device) -> bool:
    """False where TF32 or bfloat16 stands in for float32. The setting is global, so we only read it."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # torch before 2.9 has one switch for all back ends
        return torch.get_float32_matmul_precision() == "highest"
    return setting in ("none", "ieee")


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def epsilon(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps


def round_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.dtype == dtype:
        return values
    rounded = values.to(dtype)
    return torch.where(rounded < values, rounded.nextafter(torch.full_like(rounded, math.inf)), rounded)
