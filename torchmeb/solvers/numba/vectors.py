"""Loops over the coordinates of one vector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Vector


def unrolled(function: Callable[..., None]) -> Callable[..., None]:
    """A stage whose first argument is a width, compiled for 2, for 3 and for any. Sums in it may be reordered.

    Entering a vectorised loop takes longer than so few coordinates do.
    """
    inlined = stage(reorder=True, inline=True)(function)

    def by_width(width: int, *arguments: Any) -> None:
        if width == 2:
            inlined(np.int64(2), *arguments)  # the cast leaves the copying to LLVM, which is quicker at it
        elif width == 3:
            inlined(np.int64(3), *arguments)
        else:
            inlined(width, *arguments)

    by_width.__qualname__ = f"unrolled_{function.__qualname__}"  # the linker tells functions apart by name
    return stage()(by_width)


@stage(reorder=True)
def dot(first: Vector, second: Vector, count: int) -> float:
    if count == 3:  # entering the loop would take longer than the sum
        return np.float64(first[0]) * second[0] + np.float64(first[1]) * second[1] + np.float64(first[2]) * second[2]
    total = 0.0
    for k in range(count):
        total += np.float64(first[k]) * second[k]
    return total


@stage(reorder=True)
def total(values: Vector, count: int) -> float:
    result = 0.0
    for k in range(count):
        result += values[k]
    return result


@stage(reorder=True)
def add_multiple(target: Vector, multiple: float, vector: Vector, count: int) -> None:
    for k in range(count):
        target[k] += multiple * vector[k]


@stage()
def set_offsets(target: Vector, factor: float, row: Vector, base: Vector, count: int) -> None:
    for k in range(count):
        target[k] = offset(factor, row[k], base[k])


@stage(inline=True)
def offset(factor: float, value: float, base: float) -> float:
    """Apart from any `reorder`, so that y is rounded as it was for the base. Fused, it would miss an exact zero."""
    return factor * value - base


@stage()
def copy(source: Vector, target: Vector, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@stage(inline=True)
def add_compensated(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan's summation, whose error does not grow with the number of terms."""
    term -= lost
    return total + term, (total + term) - total - term
