"""What the shapes of a call decide. Only the width of the points picks a compiled kernel, so batches may vary."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchmeb.geometry.base import Model
from torchmeb.solvers.options import Exact
from torchmeb.solvers.problem import Problem


class Layout(NamedTuple):
    widest: float
    """The most coordinates for which this layout is chosen."""
    capacity: int
    """Of the working set."""
    rows: int
    columns: int
    """A tile of points."""

    def tile(self) -> dict[str, int]:
        return {"ROWS": self.rows, "COLUMNS": self.columns}


NARROW = Layout(widest=20, capacity=32, rows=64, columns=8)
MEDIUM = Layout(widest=96, capacity=128, rows=32, columns=32)
WIDE = Layout(widest=math.inf, capacity=256, rows=8, columns=256)
LAYOUTS = (NARROW, MEDIUM, WIDE)
FLOAT64_CAPACITY = 128
FLOAT64_TILE = 512
"""The most that a program's registers hold of a working set, and of a tile's entries, in float64."""
WARP = 32
"""A reduction over this many entries needs no barrier, so a working set this small has a branch of its own."""
SPARE_SLOTS = 10
"""At most one point more is free than there are coordinates. The rest of these let a round make headway."""
LARGE_SET = 2**16
"""From this many points on, a set is worth more than one program."""
MANY_SETS = 128
"""About the multiprocessors of a large GPU. This many sets fill it by themselves."""
MOST_SETS = 2**22 - 1
"""ROCm counts the threads of a grid in 32 bits, and a program has up to 2⁹ of them."""
MOST_POINTS = 2**30
"""Places within a set are 32-bit integers, which must also hold a loop's last step."""
MOST_PAIRS = 2**30
"""In a table of distances, which takes a program for each tile."""


def width_of(model: Model | None, point_shape: Sequence[int]) -> int:
    """The number of coordinates y."""
    return math.prod(point_shape) - (model == Model.LORENTZ)


def layout_for(width: float, dtype: torch.dtype) -> Layout:
    layout = next(layout for layout in LAYOUTS if width <= layout.widest)
    if dtype != torch.float64:
        return layout
    return layout._replace(capacity=min(layout.capacity, FLOAT64_CAPACITY), columns=FLOAT64_TILE // layout.rows)


def tall_tile(width: int, dtype: torch.dtype) -> dict[str, int]:
    """For Algorithm 1 and the scans, whose work on each point would not leave the registers for a wide tile."""
    return layout_for(min(width, MEDIUM.widest), dtype).tile()


def support_fits(problem: Problem) -> bool:
    """Whether the shapes alone show that the working set holds any support."""
    width = width_of(problem.model, problem.points.shape[2:])
    return min(problem.points.shape[1], width + SPARE_SLOTS) <= layout_for(width, problem.points.dtype).capacity


def sets_are_small(problem: Problem) -> bool:
    """Whether the working set holds any support of a group that has up to twice the mean number of points."""
    width = width_of(problem.model, problem.points.shape[2:])
    capacity = layout_for(width, problem.points.dtype).capacity
    return support_fits(problem) or 2 * problem.points.shape[1] <= problem.count * capacity


def is_large(problem: Problem) -> bool:
    """Whether one program for each set would leave most of the device idle, for long."""
    return problem.count < MANY_SETS and math.prod(problem.points.shape[:2]) >= LARGE_SET * problem.count


def is_scanned(problem: Problem) -> bool:
    """Whether the whole device shares the work on each set. That takes a small support."""
    hard = isinstance(problem.solver, Exact) and not problem.is_soft
    return hard and is_large(problem) and support_fits(problem)
