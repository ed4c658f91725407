"""Read a stream of batches as chunks of one size, and recognise its points in any order."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from torchmeb._frontend import inputs
from torchmeb._scale.candidates import CHUNK
from torchmeb.geometry.recognition import point_ndim

Batches = Iterable[Any] | Callable[[], Iterable[Any]]

# A chunk has enough rows to share the cost of a call, and few enough for the workspace of each to stay small.
_FEWEST_ROWS = 16
_MOST_ROWS = 2**14


class Stream:
    """Batches of points that can be read any number of times."""

    def __init__(self, batches: Batches, manifold: geoopt.Manifold | None) -> None:
        if isinstance(batches, Iterator):
            raise TypeError(
                f"batches is read several times, but a {type(batches).__name__} can be read only once. "
                "Pass a list, a DataLoader, or a function that makes the iterator: lambda: (... for ...)."
            )
        self.batches, self.manifold = batches, inputs.manifold_of(batches, manifold)
        self.like: Tensor | None = None
        """No points, with the shape, dtype and device of the first batch's."""

    def chunks(self) -> Iterator[Tensor]:
        """One pass. Each chunk overwrites the one before, so small batches cost as little as large ones."""
        buffer, filled = None, 0
        batches = self.batches
        for batch in batches() if callable(batches) and not isinstance(batches, Iterable) else batches:
            points, start = self._points(batch), 0
            if buffer is None:
                assert self.like is not None
                rows = min(max(CHUNK // self.like.shape[1:].numel(), _FEWEST_ROWS), _MOST_ROWS)
                buffer = self.like.new_empty((rows, *self.like.shape[1:]))
            while start < len(points):
                # Slicing comes first, so that a memory-mapped batch is never copied whole.
                part = inputs.as_points(points[start : start + len(buffer) - filled])
                buffer[filled : filled + len(part)] = part
                start, filled = start + len(part), (filled + len(part)) % len(buffer)
                if filled == 0:
                    yield buffer
        if buffer is not None and filled:
            yield buffer[:filled]

    def _points(self, batch: Any) -> Tensor | np.ndarray:
        if isinstance(batch, Mapping):
            raise TypeError(
                "A batch is a mapping, so it is unclear where its points are. "
                'Pass lambda: (batch["name"] for batch in batches).'
            )
        if isinstance(batch, (tuple, list)) and batch and isinstance(batch[0], (Tensor, np.ndarray)):
            batch = batch[0]
        if self.like is None:
            self.manifold = inputs.manifold_of(batch, self.manifold)
        points = batch if isinstance(batch, (Tensor, np.ndarray)) else inputs.as_points(batch, "A batch")
        if points.ndim != 1 + point_ndim(self.manifold) or 0 in points.shape[1:]:
            raise ValueError(
                f"Each batch must be (n, *point_shape), where a point has {point_ndim(self.manifold)} "
                f"dimension(s), or a tuple that starts with one, but got {tuple(points.shape)}. "
                "To stream one array, pass [array]."
            )
        like = inputs.as_points(points[:0], "A batch")
        if self.like is None:
            self.like = like.new_empty(like.shape)
        if _kind(like) != _kind(self.like):
            raise ValueError(
                f"All batches must hold the same kind of point, but {_kind(like)} follows {_kind(self.like)}. "
                "Convert them to one."
            )
        return points


def fingerprints(points: Tensor) -> Tensor:
    """A 64-bit hash of each point's bits. Their sum identifies a multiset of points, whatever its order."""
    words = points.flatten(1).contiguous().view(torch.int16 if points.element_size() == 2 else torch.int32)
    keys = words.long().mul_(_multipliers(words.shape[1]).to(points.device)).sum(-1)
    # So far it is linear, and its sum would miss two points that trade a coordinate.
    for multiplier in _multipliers(2).tolist():
        keys = (keys ^ ((keys >> 32) & 0xFFFFFFFF)) * multiplier
    return keys


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> Tensor:
    return torch.from_numpy(np.random.PCG64(count).random_raw(count).view(np.int64) | 1)


def _kind(points: Tensor) -> str:
    return f"{tuple(points.shape[1:])} {points.dtype} on {points.device}"
