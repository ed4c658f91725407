"""Flat space, with points of any shape."""

import math

from torch import Tensor

from torchmeb.geometry.base import Chart, LinearMap, combine, take
from torchmeb.geometry.constant_curvature import ConstantCurvature
from torchmeb.precision import epsilon, norm


class Euclidean(ConstantCurvature):
    requirement = "Coordinates must be finite."
    curvature = 0.0
    flat = True

    def __init__(self, shape: tuple[int, ...], precision: float) -> None:
        self.shape, self.precision = shape, precision

    def contains(self, points: Tensor) -> Tensor:
        return self.encode(points).abs().amax(-1) < math.inf

    def origin(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.shape)

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return norm(second - first)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return FlatChart(self, base, codes)

    def split(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        return codes, codes.new_ones((*codes.shape[:-1], 1))

    def barycenter(self, weights: Tensor, codes: Tensor) -> Tensor:
        anchor = take(codes, weights.argmax(-1))
        return anchor + combine(weights, codes - anchor.unsqueeze(-2))


class FlatChart(Chart):
    def __init__(self, geometry: Euclidean, base: Tensor, codes: Tensor) -> None:
        super().__init__(geometry, base, codes)
        self.offsets = codes - base.unsqueeze(-2)
        self.distances = norm(self.offsets)

    @property
    def vectors(self) -> Tensor:
        return self.offsets

    def exp(self, step: Tensor) -> Tensor:
        return self.base + step

    def hessian(self, weights: Tensor) -> LinearMap:
        return lambda step: step

    def errors(self) -> Tensor:
        # A difference of floats has a small relative error, however far from the origin they are.
        return (self.relative_error() - 2 * epsilon(self.base)) * self.distances
