"""Labelled points as padded batches of groups of similar size, so that the work follows the number of points."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb import gradients
from torchmeb._memory import require_memory
from torchmeb.ball import Ball
from torchmeb.solvers import driver
from torchmeb.solvers.problem import Problem

SMALL_BATCH = 4096
"""Below this many slots, padding costs less than another call."""


class _Bucket(NamedTuple):
    groups: Tensor
    places: Tensor
    """`(groups, size)` positions among all the points."""
    mask: Tensor

    def scatter(self, whole: Tensor, part: Tensor) -> None:
        whole.flatten(0, 1)[self.places[self.mask]] = part[self.mask]


def solve(problem: Problem, points: Tensor, index: Tensor, radii: Tensor | None, tensors: Sequence[Tensor]) -> Ball:
    """`(rows, groups)` balls from `(rows, N, *point_shape)` points. Only `vmap` makes more than one row."""
    assert problem.groups is not None
    shape = (len(points), problem.groups)
    size = 8 * shape[0] * shape[1] * (points.shape[2:].numel() + 8)
    require_memory(size, points.device, f"One ball for each of {problem.groups:,} groups (number them from 0)")
    dtype = problem.working_dtype(points, radii, tensors)
    ball = driver.empty_balls(problem.geometry(points, tensors, dtype), points, shape[0] * shape[1], dtype)
    for bucket in _buckets(index, problem.groups):
        part = driver.solve(problem, _rows(points, bucket.places), bucket.mask, _rows(radii, bucket.places), tensors)
        bucket.scatter(ball.weights, part.weights)
        for name in vars(ball).keys() - {"weights"}:
            getattr(ball, name)[bucket.groups] = getattr(part, name)
    return Ball(*[value if value is ball.weights else value.unflatten(0, shape) for value in vars(ball).values()])


def pull_back(
    problem: Problem,
    points: Tensor,
    index: Tensor,
    radii: Tensor | None,
    tensors: Sequence[Tensor],
    solved: gradients.Solved,
    learnable: bool,
) -> list[Tensor]:
    assert problem.groups is not None
    per_point, shared = gradients.zero_gradients(points, radii, tensors, learnable)
    for bucket in _buckets(index, problem.groups):
        center, status, *incoming = (
            _rows(value, bucket.groups) for value in (solved.center, solved.status, *solved[3:])
        )
        own = gradients.Solved(center, _rows(solved.weights, bucket.places) * bucket.mask, status, *incoming)
        members = _rows(points, bucket.places)
        parts = gradients.pull_back(problem, members, bucket.mask, _rows(radii, bucket.places), tensors, own, learnable)
        for total, part in zip(per_point, parts, strict=False):
            bucket.scatter(total, part)
        for total, part in zip(shared, parts[len(per_point) :], strict=True):
            total += part
    return [*per_point, *shared]


def _rows(values: Any, places: Tensor) -> Any:
    return None if values is None else values.flatten(0, 1)[places]


def _buckets(index: Tensor, count: int) -> Iterator[_Bucket]:
    if index.numel() == 0:
        return
    low, high = torch.stack(index.aminmax()).tolist()
    if low < -1 or high >= count:
        raise ValueError(
            f"index holds {low if low < -1 else high}, but group numbers run from 0 to num_groups - 1 = {count - 1}. "
            "Use -1 for a point in no group."
        )
    rows = torch.arange(len(index), device=index.device).unsqueeze(-1)
    labels, order = torch.where(index < 0, -1, index + count * rows).flatten().sort(stable=True)
    groups, sizes = labels.unique_consecutive(return_counts=True)
    starts = sizes.cumsum(0) - sizes
    if low < 0:
        groups, sizes, starts = groups[1:], sizes[1:], starts[1:]
    if len(groups) == 0:
        return
    classes = sizes.float().log2().ceil()
    if len(sizes) * int(sizes.max()) <= max(2 * len(order), SMALL_BATCH):
        classes.zero_()
    for size_class in classes.unique():
        chosen = (classes == size_class).nonzero().squeeze(-1)
        slots = torch.arange(int(sizes[chosen].max()), device=index.device)
        mask = slots < sizes[chosen].unsqueeze(-1)
        yield _Bucket(groups[chosen], order[starts[chosen].unsqueeze(-1) + slots * mask], mask)
