"""Labelled points as the back ends take them: sorted by group, with offsets."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._numerics.memory import require_memory
from torchmeb.ball import Ball
from torchmeb.solvers.backend import Gradients, Solved
from torchmeb.solvers.problem import Batch

LONG_INDEX = 4096
"""From here on, it pays to look whether an index is sorted already. Sorting it costs as much as the solve."""


class Grouping:
    """The order that sorts a `(rows, N)` index of `count` groups in each row. Only `vmap` makes several rows."""

    def __init__(self, index: Tensor, count: int) -> None:
        self.index = index
        self.count = count
        labels = index
        if len(index) != 1:
            rows = torch.arange(len(index), device=index.device).unsqueeze(-1)
            labels = torch.where(index < 0, -1, index + count * rows)
        self.labels = labels.flatten()
        self.order: Tensor | None = None
        if not _is_known_sorted(self.labels):
            self.labels, self.order = self.labels.sort(stable=True)

    def batch(self, points: Tensor, radii: Tensor | None, parameters: Sequence[Tensor]) -> Batch:
        firsts = torch.arange(len(self.index) * self.count + 1, device=points.device)
        offsets = torch.searchsorted(self.labels, firsts)
        return Batch(self._sorted(points), None, self._sorted(radii), parameters, offsets)

    def checked_batch(self, points: Tensor, radii: Tensor | None, parameters: Sequence[Tensor]) -> Batch:
        """For the forward pass. The backward pass has the same index, and knows which sets were invalid."""
        if points.is_cpu:
            require_group_numbers(self.index, self.count)
        size = 8 * len(self.index) * self.count * (points.shape[2:].numel() + 8)
        require_memory(size, points.device, f"One ball for each of {self.count:,} groups (number them from 0)")
        batch = self.batch(points, radii, parameters)
        if not points.is_cpu:  # to raise would wait for the device, so a stray number makes every set invalid
            batch.points.masked_fill_((self.index.clamp(-1, self.count - 1) != self.index).any(), math.nan)
        return batch

    def solved(self, solved: Solved) -> Solved:
        return solved.rearranged(lambda field: field.flatten(0, 1), self._sorted(solved.weights))

    def restored_ball(self, ball: Ball) -> Ball:
        """`(rows, count)` balls, with weights in the caller's order."""
        shape = (len(self.index), self.count)
        fields = {name: torch.unflatten(value, 0, shape) for name, value in vars(ball).items() if name != "weights"}
        return Ball(**fields, weights=self._unsorted(ball.weights))

    def restored_gradients(self, gradients: Gradients) -> Gradients:
        return gradients._replace(points=self._unsorted(gradients.points), radii=self._unsorted(gradients.radii))

    def _sorted(self, values: Any) -> Any:
        if values is None:
            return None
        flat = values.flatten(0, 1)
        return (flat if self.order is None else flat.index_select(0, self.order))[None]

    def _unsorted(self, values: Any) -> Any:
        if values is None:
            return None
        flat = values[0]
        if self.order is not None:
            flat = torch.empty_like(flat).index_copy_(0, self.order, flat)
        return torch.unflatten(flat, 0, self.index.shape)


def _is_known_sorted(labels: Tensor) -> bool:
    return labels.is_cpu and len(labels) >= LONG_INDEX and bool((labels[1:] >= labels[:-1]).all())


def require_group_numbers(index: Tensor, count: int) -> None:
    low, high = (int(value) for value in index.aminmax()) if index.numel() else (-1, -1)
    if low < -1 or high >= count:
        raise ValueError(
            f"index holds {low if low < -1 else high}, but group numbers run from 0 to num_groups - 1 = {count - 1}. "
            "Use -1 for a point in no group."
        )
