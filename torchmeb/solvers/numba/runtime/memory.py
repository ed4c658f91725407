"""The arrays of the workspaces. A kernel cannot allocate, so Python makes them, and leaves them unfilled."""

from typing import Any, TypeVar

import numpy as np
import torch

from torchmeb._numerics.memory import require_memory
from torchmeb.solvers.numba.runtime.views import Flags, Indices, Table, Vector

Record = TypeVar("Record")

LINE = 8
"""The numbers in a cache line."""
_CPU = torch.device("cpu")
_DTYPES = {Vector: np.float64, Indices: np.int64, Flags: np.bool_}


def padded_length(count: int) -> int:
    """With at least one spare entry, in an odd number of lines: that keeps rows out of each other's cache sets."""
    return (count + LINE) // LINE * LINE | LINE


def table(rows: int, columns: int, dtype: Any = np.float64) -> Table:
    """It starts on a cache line."""
    size = rows * columns * np.dtype(dtype).itemsize
    require_workspace(size)
    memory = np.empty(size + 8 * LINE, np.uint8)
    return np.ndarray((rows, columns), dtype, memory, -memory.ctypes.data % (8 * LINE))


def allocate(kind: type[Record], count: int, /, **given: Any) -> Record:
    """A record whose vectors, unless they are `given`, have the `padded_length` of so many entries.

    So a loop may run on to a multiple of 8, and a list that is built without a branch may be written past its end.
    """
    for annotation, dtype in _DTYPES.items():
        names = [name for name, own in kind.__annotations__.items() if own is annotation and name not in given]
        given.update(zip(names, table(len(names), padded_length(count), dtype), strict=True) if names else ())
    return kind(**given)


def size_of(workspace: Any) -> int:
    """In bytes. An array that two records share counts twice."""
    return sum(map(size_of, workspace)) if isinstance(workspace, tuple) else getattr(workspace, "nbytes", 0)


def require_workspace(size: int) -> None:
    require_memory(size, _CPU, "The workspace for the largest set")
