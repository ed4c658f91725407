"""Loops over the coordinates of one vector."""

import numpy as np

from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.views import Vector


@stage(reorder=True)
def dot(first: Vector, second: Vector, count: int) -> float:
    if count == 3:  # entering the loop would take longer than the sum
        return np.float64(first[0]) * second[0] + np.float64(first[1]) * second[1] + np.float64(first[2]) * second[2]
    total = 0.0
    for k in range(count):
        total += np.float64(first[k]) * second[k]
    return total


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
