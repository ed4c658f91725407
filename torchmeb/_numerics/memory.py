"""Refuse a workspace that cannot fit, before the operating system kills the process for it."""

import contextlib
import functools
import math
import os
import pathlib

import torch


def require_memory(size: float, device: torch.device, what: str) -> None:
    """Accelerators raise an error of their own, so only the host is checked."""
    if device.type == "cpu" and size > 2**30 and size > _host_memory():
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.0f} GiB, but this machine has {_host_memory() / 2**30:,.0f} GiB. "
            "Split the batch, or use torchmeb.streaming_ball for one large set."
        )


@functools.cache
def _host_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # a container's limit, or "max"
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
