"""Hyperbolic space of curvature −1, where a table of distances is one matrix product.

Points are stored without their time coordinate x₀, so every vector is a point.
"""

import math

import torch
from torch import Tensor

import torchmeb

SPACE = torchmeb.Hyperbolic(1.0, model="spatial")
FARTHEST = 12  # from the origin. There, a dot product in float64 still gives cosh d to about 1e-6.


def height(points: Tensor) -> Tensor:
    """x₀, with a last dimension of 1."""
    return (1 + points.square().sum(-1, keepdim=True)).sqrt()


def lift(points: Tensor) -> Tensor:
    return torch.cat([height(points), points], -1)


def mirror(points: Tensor) -> Tensor:
    """The dot product of `lift(x)` and `mirror(y)` is the cosh of the distance from x to y."""
    return torch.cat([height(points), -points], -1)


def centroid(sums: Tensor) -> Tensor:
    """The Lorentzian centroid of some points, from a weighted sum of their lifts."""
    time, space = sums[..., :1], sums[..., 1:]
    return space / (time.square() - space.square().sum(-1, keepdim=True)).sqrt()


def translate(offsets: Tensor, base: Tensor) -> Tensor:
    """Where `offsets` go when the origin slides along a geodesic to `base`."""
    along = (base * offsets).sum(-1, keepdim=True) / (1 + height(base))
    return offsets + base * (height(offsets) + along)


def confine(points: Tensor) -> Tensor:
    """Pulls the points beyond `FARTHEST` straight back to it. The ranking loss would push them out for ever."""
    return points / (points.norm(dim=-1, keepdim=True) / math.sinh(FARTHEST)).clamp(min=1)
