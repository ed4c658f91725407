"""Some sets of a batch as padded batches of their own, for tensor operations.

Sets of similar size share a part, so that the work follows the number of points.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb.ball import Ball
from torchmeb.solvers.backend import Gradients, Solved
from torchmeb.solvers.problem import Batch

SMALL_BATCH = 4096
"""Below this many slots, padding costs less than another call."""


class Part(NamedTuple):
    sets: Tensor
    """`(sets,)` positions among the whole batch's sets."""
    places: Tensor
    """`(sets, n)` positions among its points."""
    mask: Tensor
    """`(sets, n)`: False for padding, and for what the whole batch masks."""

    def batch(self, whole: Batch) -> Batch:
        return Batch(self._gather(whole.points), self.mask, self._gather(whole.radii), whole.parameters)

    def ball(self, whole: Ball) -> Ball:
        fields = {name: value[self.sets] for name, value in vars(whole).items() if name != "weights"}
        return Ball(**fields, weights=self._gather(whole.weights) * self.mask)

    def solved(self, whole: Solved) -> Solved:
        return whole.rearranged(lambda field: field[self.sets], self._gather(whole.weights) * self.mask)

    def store_ball(self, whole: Ball, own: Ball) -> None:
        for name in vars(whole).keys() - {"weights"}:
            getattr(whole, name)[self.sets] = getattr(own, name)
        self._scatter(whole.weights, own.weights)

    def store_gradients(self, whole: Gradients, own: Gradients) -> None:
        self._scatter(whole.points, own.points)
        if whole.radii is not None and own.radii is not None:
            self._scatter(whole.radii, own.radii)
        for total, share in zip(whole.parameters, own.parameters, strict=True):
            total += share

    def _gather(self, values: Any) -> Any:
        return None if values is None else values.flatten(0, 1)[self.places]

    def _scatter(self, whole: Tensor, own: Tensor) -> None:
        slots = self.mask.flatten().nonzero().squeeze(-1)  # indexing by the mask would wait for the device twice
        whole.flatten(0, 1)[self.places.flatten()[slots]] = own.flatten(0, 1)[slots]


def padded_parts(batch: Batch, sets: Tensor | None = None) -> Iterator[Part]:
    """Parts that cover the chosen `sets`. `None` chooses those that have a slot."""
    device = batch.points.device
    if batch.offsets is None:
        n = batch.points.shape[1]
        sets = torch.arange(batch.count, device=device) if sets is None else sets
        places = n * sets.unsqueeze(-1) + torch.arange(n, device=device)
        yield Part(sets, places, places >= 0 if batch.mask is None else batch.mask[sets])
        return

    sizes = batch.offsets.diff()
    sets = sizes.nonzero().squeeze(-1) if sets is None else sets
    if len(sets) == 0:
        return
    starts = batch.offsets[sets].clamp(max=batch.points.shape[1] - 1)
    sizes = sizes[sets]
    for chosen, largest in _similar_sizes(sizes, batch.points.shape[1]):
        slots = torch.arange(max(largest, 1), device=device)
        mask = slots < sizes[chosen].unsqueeze(-1)
        yield Part(sets[chosen], starts[chosen].unsqueeze(-1) + slots * mask, mask)


def solve_parts(ball: Ball, batch: Batch, sets: Tensor | None, solve: Callable[[Batch], Ball]) -> None:
    """Write the balls of the chosen `sets` into `ball`."""
    for part in padded_parts(batch, sets):
        part.store_ball(ball, solve(part.batch(batch)))


def pull_back_parts(
    gradients: Gradients,
    batch: Batch,
    solved: Solved,
    sets: Tensor | None,
    pull_back: Callable[[Batch, Solved], Gradients],
) -> None:
    """Add the gradients of the chosen `sets` to `gradients`."""
    for part in padded_parts(batch, sets):
        part.store_gradients(gradients, pull_back(part.batch(batch), part.solved(solved)))


def _similar_sizes(sizes: Tensor, total: int) -> Iterator[tuple[Tensor | slice, int]]:
    """Classes in which padding at most doubles the points, each with its largest size."""
    largest = int(sizes.max())
    if len(sizes) * largest <= max(2 * total, SMALL_BATCH):
        yield slice(None), largest
        return
    classes = sizes.clamp(min=1).float().log2().ceil()
    for size_class in classes.unique():
        chosen = (classes == size_class).nonzero().squeeze(-1)
        yield chosen, int(sizes[chosen].max())
