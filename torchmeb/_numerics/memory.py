"""Refuse a workspace that cannot fit, before the operating system kills the process for it."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Iterator

import torch

ALWAYS_FITS = 2**30
"""In bytes. A smaller workspace is not worth reading the limits for."""


def require_memory(size: float, device: torch.device, what: str) -> None:
    """Accelerators raise an error of their own, so only the host is checked."""
    if device.type == "cpu" and size > ALWAYS_FITS and size > _host_memory():
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.0f} GiB, but this process may use {_host_memory() / 2**30:,.0f} GiB. "
            "Split the batch, or use torchmeb.streaming_ball for one large set."
        )


@functools.cache
def _host_memory() -> float:
    limits = [math.inf, *cgroup_limits(pathlib.Path("/"))]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def cgroup_limits(root: pathlib.Path) -> Iterator[int]:
    """The memory limits of this process's control groups and of all their ancestors, any of which can kill it."""
    groups = {"": "/", "memory": "/"}  # by controller, which version 2 leaves empty
    with contextlib.suppress(ValueError, OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = pathlib.PurePosixPath(groups[controller].lstrip("/"))
        # A container may see only the end of its path, mounted as the top. The missing folders are skipped.
        for group in (own, *own.parents):
            with contextlib.suppress(ValueError, OSError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / controller / group / file).read_text("utf-8"))
