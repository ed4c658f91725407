"""A geometry with every distance multiplied by one positive number."""

from collections.abc import Callable

from torch import Tensor

from torchmeb.geometry.base import Chart, Geometry, LinearMap


class Scaled(Geometry):
    def __init__(self, inner: Geometry, scale: Tensor) -> None:
        self.inner, self.scale = inner, scale
        self.shape, self.hadamard, self.flat, self.known = (
            inner.shape,
            inner.hadamard,
            inner.flat,
            inner.known,
        )
        self.requirement = f"{inner.requirement} The manifold's scale must be positive."

    @property
    def width(self) -> int:
        return self.inner.width

    def contains(self, points: Tensor) -> Tensor:
        return self.inner.contains(points) & (self.scale > 0) & self.scale.isfinite()

    def origin(self, like: Tensor) -> Tensor:
        return self.inner.origin(like)

    def encode(self, points: Tensor) -> Tensor:
        return self.inner.encode(points)

    def decode(self, codes: Tensor) -> Tensor:
        return self.inner.decode(codes)

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.scale * self.inner.distance(first, second)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return ScaledChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return self.scale * self.inner.resolution(codes)

    def geodesic(self, start: Tensor, end: Tensor, length: Tensor, fraction: Tensor) -> Tensor:
        return self.inner.geodesic(start, end, length / self.scale, fraction)

    def ranking(self, codes: Tensor) -> Callable[[Tensor], Tensor]:
        return self.inner.ranking(codes)


class ScaledChart(Chart):
    def __init__(self, geometry: Scaled, base: Tensor, codes: Tensor) -> None:
        super().__init__(geometry, base, codes)
        self.inner, self.scale = geometry.inner.chart(base, codes), geometry.scale
        self.distances = self.scale * self.inner.distances

    @property
    def vectors(self) -> Tensor:
        return self.scale * self.inner.vectors

    def exp(self, step: Tensor) -> Tensor:
        return self.inner.exp(step / self.scale)

    def hessian(self, weights: Tensor) -> LinearMap:
        return self.inner.hessian(weights)

    def slack(self, weights: Tensor) -> Tensor:
        return self.scale * self.inner.slack(weights)

    def errors(self) -> Tensor:
        return self.scale * self.inner.errors() + self.arithmetic_errors(1)

    def beyond_equator(self) -> Tensor:
        return self.inner.beyond_equator()


def unscaled(geometry: Geometry) -> tuple[Geometry, Tensor | float]:
    """The geometry beneath any scalings, and their product."""
    scale: Tensor | float = 1.0
    while isinstance(geometry, Scaled):
        scale = scale * geometry.scale
        geometry = geometry.inner
    return geometry, scale
