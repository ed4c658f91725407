"""What the solvers need from a geometry."""

import abc
import enum
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import select
from torchmeb.geometry.chart import Chart


class Model(enum.IntEnum):
    """The spaces of constant curvature whose points a kernel can read as they are given."""

    FLAT = 0
    STEREOGRAPHIC = 1
    LORENTZ = 2
    SPHERE = 3
    SPATIAL = 4
    """The hyperboloid, stored without x₀."""


class Geometry(abc.ABC):
    """A space of points of one shape.

    Solvers work on *codes*: flat vectors that hold a point in the form its formulas want, such as a
    Cholesky factor. So they can gather, mask and concatenate points of any geometry alike.
    """

    shape: tuple[int, ...]
    requirement: str
    """What a valid point is and how to get one. It ends the error about an invalid point."""
    model: Model | None = None
    flat = False
    known = True
    """False for a manifold whose curvature we do not know, so that `Chart.slack` proves nothing."""

    @property
    def max_curvature(self) -> Tensor | float:
        """An upper bound on the sectional curvature. A tensor where a parameter decides its sign."""
        return 0.0

    @property
    def hadamard(self) -> Tensor | bool:
        """Whether `max_curvature` makes this a Hadamard manifold. It is `True` itself if no parameter has a say."""
        return self.max_curvature <= 0

    @property
    def curvature_radius(self) -> Tensor | float:
        """The length beyond which a rounding error is no longer a first-order effect."""
        return math.inf

    @property
    def width(self) -> int:
        """The length of a code."""
        return math.prod(self.shape)

    @property
    def tangent_width(self) -> int:
        """The length of a chart's vectors."""
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        """The manifold's own, or an upper bound on it."""
        return self.tangent_width

    @abc.abstractmethod
    def contains(self, points: Tensor) -> Tensor:
        """Which points are finite and on the manifold. Never raises, and never reads a value on the host."""

    @abc.abstractmethod
    def origin(self, like: Tensor) -> Tensor:
        """One valid point, with the dtype and device of `like`."""

    def projected(self, points: Tensor) -> Tensor:
        """Points that were valid before the curvature moved, put back on the manifold."""
        return points

    def encode(self, points: Tensor) -> Tensor:
        return points.reshape(*points.shape[: points.dim() - len(self.shape)], math.prod(self.shape))

    def decode(self, codes: Tensor) -> Tensor:
        return codes.reshape((*codes.shape[:-1], *self.shape))

    def checked(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The codes, which may be anything for an invalid point, and which points are valid."""
        return self.encode(points), self.contains(points)

    def sanitized(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points with the origin in place of each invalid one, and which ones were valid."""
        valid = self.contains(points.detach())
        return select(valid, points, self.origin(points).detach()), valid

    def measurable(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Codes for `distance`, and which points have one. The others get the origin's, and a zero gradient."""
        usable, valid = self.sanitized(points)
        return self.encode(usable), valid

    @abc.abstractmethod
    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Between codes, with broadcasting."""

    @abc.abstractmethod
    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        """The view of `(sets, n, width)` codes from `(sets, width)` base points."""

    def distance_chart(self, base: Tensor, codes: Tensor) -> Chart:
        """`chart` without gradients, for a caller that expects to need only its distances and their errors."""
        return self.chart(base, codes)

    @abc.abstractmethod
    def exp(self, base: Tensor, step: Tensor) -> Tensor:
        """Where a step in the coordinates of the base's chart leads. A step of 0 keeps the code's last bit."""

    @abc.abstractmethod
    def barycenter(self, weights: Tensor, codes: Tensor) -> Tensor:
        """A cheap code near each set's weighted mean. Of copies of one code, it is that code."""

    def resolution(self, codes: Tensor) -> Tensor:
        """How far the rounding of its coordinates can move a point."""
        return epsilon(codes) * norm(codes)

    def geodesic(self, start: Tensor, end: Tensor, length: Tensor, fraction: Tensor) -> Tensor:
        """The points `fraction` of the way along geodesics of a known `length`, extended beyond 1."""
        # The exponential's rounding grows with the length of the step, so leave from the nearer end.
        fraction = fraction.unsqueeze(-1)
        turn = fraction > 0.5
        chart = self.chart(torch.where(turn, end, start), torch.where(turn, start, end).unsqueeze(-2))
        return chart.exp(torch.where(turn, 1 - fraction, fraction) * chart.vectors.squeeze(-2))

    def ranking(self, codes: Tensor) -> Callable[[Tensor], Tensor]:
        """base -> `(sets, n)` scores that grow with the distance from it, for many bases in turn."""
        return lambda base: self.distance(base.unsqueeze(-2), codes)
