"""A product of geometries: points side by side in one vector, and squared distances added."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchmeb._numerics.norms import norm
from torchmeb.geometry.base import Chart, Geometry, LinearMap


class Product(Geometry):
    def __init__(self, factors: Sequence[Geometry]) -> None:
        self.factors = factors
        self.sizes = [math.prod(factor.shape) for factor in factors]
        self.shape = (sum(self.sizes),)
        self.hadamard = functools.reduce(operator.and_, [factor.hadamard for factor in factors])
        self.flat = all(factor.flat for factor in factors)
        self.known = all(factor.known for factor in factors)
        self.requirement = " ".join([f"Factor {i}: {factor.requirement}" for i, factor in enumerate(factors)])

    @property
    def width(self) -> int:
        return sum(factor.width for factor in self.factors)

    def contains(self, points: Tensor) -> Tensor:
        return torch.stack([factor.contains(part) for factor, part in self._points(points)]).all(0)

    def origin(self, like: Tensor) -> Tensor:
        return torch.cat([factor.origin(like).reshape(-1) for factor in self.factors])

    def encode(self, points: Tensor) -> Tensor:
        return torch.cat([factor.encode(part) for factor, part in self._points(points)], -1)

    def decode(self, codes: Tensor) -> Tensor:
        parts = zip(self.each(codes), self.sizes, strict=True)
        return torch.cat([f.decode(part).reshape(*codes.shape[:-1], size) for (f, part), size in parts], -1)

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return _together([factor.distance(start, end) for factor, start, end in self.each(first, second)])

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return ProductChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return _together([factor.resolution(part) for factor, part in self.each(codes)])

    def geodesic(self, start: Tensor, end: Tensor, length: Tensor, fraction: Tensor) -> Tensor:
        parts = [factor.geodesic(a, b, factor.distance(a, b), fraction) for factor, a, b in self.each(start, end)]
        return torch.cat(parts, -1)

    def each(self, *codes: Tensor) -> Iterable[tuple]:
        """Each factor with its part of each of the codes."""
        widths = [factor.width for factor in self.factors]
        return zip(self.factors, *[code.split(widths, -1) for code in codes], strict=True)

    def _points(self, points: Tensor) -> list[tuple[Geometry, Tensor]]:
        parts = zip(self.factors, points.split(self.sizes, -1), strict=True)
        return [(factor, part.reshape((*part.shape[:-1], *factor.shape))) for factor, part in parts]


class ProductChart(Chart):
    def __init__(self, geometry: Product, base: Tensor, codes: Tensor) -> None:
        super().__init__(geometry, base, codes)
        self.charts: list[Chart] = [factor.chart(start, ends) for factor, start, ends in geometry.each(base, codes)]
        self.distances = _together([chart.distances for chart in self.charts])

    @functools.cached_property
    def vectors(self) -> Tensor:
        return torch.cat([chart.vectors for chart in self.charts], -1)

    def exp(self, step: Tensor) -> Tensor:
        return self._blockwise([chart.exp for chart in self.charts])(step)

    def hessian(self, weights: Tensor) -> LinearMap:
        return self._blockwise([chart.hessian(weights) for chart in self.charts])

    def slack(self, weights: Tensor) -> Tensor:
        return _together([chart.slack(weights) for chart in self.charts])

    def errors(self) -> Tensor:
        return _together([chart.errors() for chart in self.charts]) + self.arithmetic_errors()

    def beyond_equator(self) -> Tensor:
        return torch.stack([chart.beyond_equator() for chart in self.charts]).any(0)

    def _blockwise(self, maps: list[LinearMap]) -> LinearMap:
        sizes = [chart.vectors.shape[-1] for chart in self.charts]
        return lambda step: torch.cat([f(part) for f, part in zip(maps, step.split(sizes, -1), strict=True)], -1)


def _together(lengths: list[Tensor]) -> Tensor:
    return norm(torch.stack(lengths, -1))
