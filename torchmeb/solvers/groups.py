"""Labelled points as the back ends take them: sorted by group, with offsets."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.memory import require_memory
from torchmeb.solvers import select
from torchmeb.solvers import triton as triton_backend
from torchmeb.solvers.backend import Gradients
from torchmeb.solvers.problem import Problem, Solution

LONG_INDEX = 4096
"""From here on, it pays to look whether an index is sorted already, and so to spare a copy of the points."""


class Order(NamedTuple):
    """How an index sorts."""

    sources: Tensor | None
    """Where each sorted point came from, or None if they were in order."""
    inverse: Tensor | None
    """The inverse permutation, where it was cheap to make."""
    offsets: Tensor


class Grouping:
    """A problem with a `(rows, N)` index, as one row that is sorted by group. Only `vmap` makes several rows.

    Attributes:
        problem: The sorted problem.
        order: It can be given to a later grouping of the same index.
    """

    def __init__(self, problem: Problem, check: bool = False, order: Order | None = None) -> None:
        """Only the forward pass must `check` the index. Later ones know which sets were invalid."""
        index, count, points = problem.index, problem.groups, problem.points
        assert index is not None
        assert count is not None
        self.rows, self.length = index.shape
        self.count = count
        if check:
            size = 8 * self.rows * count * (points.shape[2:].numel() + 8)
            require_memory(size, points.device, f"One ball for each of {count:,} groups (number them from 0)")

        if select.has_sorting_kernel(problem):
            sources, offsets, points = triton_backend.group_calls().sort_points(points, index, count)
            self.order = Order(sources, None, offsets)
        elif order is not None:
            self.order = order
            points = self._sorted(points)
        elif points.is_cpu:
            given = index.numpy()
            if check and given.size and (given.min() < -1 or given.max() >= count):
                require_group_numbers(index, count)
            numbers = given[0] if self.rows == 1 else self._numbers(index).numpy()
            self.order = _sort_on_host(numbers, self.rows * count)
            points = self._sorted(points)
        else:
            ascending, sources = self._numbers(index).sort(stable=True)
            offsets = torch.searchsorted(ascending, torch.arange(self.rows * count + 1, device=points.device))
            self.order = Order(sources, None, offsets)
            points = self._sorted(points)
            if check:  # to raise would wait for the device, so a stray number makes every set invalid
                points.masked_fill_((index.clamp(-1, count - 1) != index).any(), math.nan)
        self.problem = problem.map(self._sorted, points=points, index=None, offsets=self.order.offsets)

    def sorted_solution(self, solution: Solution) -> Solution:
        return solution.map(lambda field: field.flatten(0, 1), self._sorted)

    def restored_solution(self, solution: Solution) -> Solution:
        """`(rows, count)` balls, with weights in the caller's order."""
        return solution.map(lambda field: field.view(self.rows, self.count, *field.shape[1:]), self._unsorted)

    def restored_gradients(self, gradients: Gradients) -> Gradients:
        radii, caps = (None if value is None else self._unsorted(value) for value in (gradients.radii, gradients.caps))
        return Gradients(self._unsorted(gradients.points), radii, caps, gradients.parameters)

    def _numbers(self, index: Tensor) -> Tensor:
        """Each point's set, among those of all the rows."""
        if self.rows != 1:
            index = torch.where(
                index < 0, -1, index + self.count * torch.arange(self.rows, device=index.device)[:, None]
            )
        return index.flatten()

    def _sorted(self, values: Tensor) -> Tensor:
        values = values if self.rows == 1 else values.flatten(0, 1)[None]
        return values if self.order.sources is None else _reordered(values, self.order.sources)

    def _unsorted(self, values: Tensor) -> Tensor:
        sources, inverse, _ = self.order
        if inverse is not None:
            values = values.index_select(1, inverse)
        elif sources is not None:
            values = torch.empty_like(values[0]).index_copy_(0, sources, values[0])[None]
        return values if self.rows == 1 else values[0].unflatten(0, (self.rows, self.length))


def _reordered(row: Tensor, order: Tensor) -> Tensor:
    """A long row is selected along dimension 0, where a CPU is several times as fast."""
    return row[0].index_select(0, order)[None] if len(order) >= LONG_INDEX else row.index_select(1, order)


def _sort_on_host(numbers: np.ndarray, count: int) -> Order:
    """NumPy's calls cost a quarter of torch's, which a training step feels."""
    if len(numbers) >= LONG_INDEX and (numbers[1:] >= numbers[:-1]).all():
        return Order(None, None, torch.from_numpy(numbers.searchsorted(np.arange(count + 1))))
    if count <= 2**15:  # NumPy sorts 16-bit numbers in linear time, but longer ones more slowly than torch
        order = numbers.astype(np.int16).argsort(kind="stable")
    else:
        order = torch.from_numpy(numbers).argsort(stable=True).numpy()
    offsets = torch.from_numpy(np.bincount(numbers + 1, minlength=count + 1).cumsum())
    if len(order) >= LONG_INDEX:  # making the inverse would cost as much as it saves
        return Order(torch.from_numpy(order), None, offsets)
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return Order(torch.from_numpy(order), torch.from_numpy(inverse), offsets)


def require_group_numbers(index: Tensor, count: int) -> None:
    low, high = (int(value) for value in index.aminmax()) if index.numel() else (-1, -1)
    if low < -1 or high >= count:
        raise ValueError(
            f"index holds {low if low < -1 else high}, but group numbers run from 0 to num_groups - 1 = {count - 1}. "
            "Use -1 for a point in no group."
        )
