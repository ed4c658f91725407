"""What the solvers need from a geometry."""

import abc
import enum
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import combine, select

LinearMap = Callable[[Tensor], Tensor]


class Model(enum.IntEnum):
    """The spaces of constant curvature whose points a kernel can read as they are given."""

    FLAT = 0
    STEREOGRAPHIC = 1
    LORENTZ = 2
    SPHERE = 3


class Chart(abc.ABC):
    """Sets of points as seen from one base point each, in orthonormal tangent coordinates.

    `vectors` and `distances` are differentiable once, in the points and the geometry's parameters. So is `exp`,
    but under autograd it is only asked for step 0.
    """

    distances: Tensor
    """`(sets, n)`."""

    def __init__(self, geometry: "Geometry", base: Tensor, codes: Tensor) -> None:
        self.geometry, self.base, self.codes = geometry, base, codes

    @property
    @abc.abstractmethod
    def vectors(self) -> Tensor:
        """`(sets, n, tangent)`: the logarithms of the points."""

    @abc.abstractmethod
    def exp(self, step: Tensor) -> Tensor:
        """The code of the point that `step` leads to."""

    @abc.abstractmethod
    def hessian(self, weights: Tensor) -> LinearMap:
        """z -> Hz, for H the Hessian of Σ wᵢ ½ d²(·, aᵢ) at the base."""

    def slack(self, weights: Tensor) -> Tensor:
        """A length s such that, nowhere in the space, Σ wᵢ d²(·, aᵢ) is more than s² below its value here.

        This one holds on Hadamard manifolds, where the logarithm never stretches a distance.
        """
        return norm(combine(weights, self.vectors))

    def errors(self) -> Tensor:
        """`(sets, n)`: an allowance for the rounding in `distances`."""
        moved = self.geometry.resolution(self.base).unsqueeze(-1) + self.geometry.resolution(self.codes)
        return self.arithmetic_errors() + moved

    def arithmetic_errors(self, epsilons: float = 4) -> Tensor:
        """The part of `errors` that exact codes would still have. The constant term covers underflow."""
        limits = torch.finfo(self.base.dtype)
        relative = (epsilons + math.log2(self.base.shape[-1]) / 2) * limits.eps
        return relative * self.distances + 16 * limits.eps * limits.tiny

    def beyond_equator(self) -> Tensor:
        """`(sets, n)`: the points whose distance positive curvature has made non-convex."""
        return torch.zeros_like(self.distances, dtype=torch.bool)


class Geometry(abc.ABC):
    """A space of points of one shape.

    Solvers work on *codes*: flat vectors that hold a point in the form its formulas want, such as a
    Cholesky factor. So they can gather, mask and concatenate points of any geometry alike.
    """

    shape: tuple[int, ...]
    requirement: str
    """What a valid point is and how to get one. It ends the error about an invalid point."""
    hadamard: bool | Tensor = True
    """Whether the curvature is nowhere positive. A tensor where a parameter decides."""
    model: Model | None = None
    flat = False
    known = True
    """False for a manifold whose curvature we do not know, so that `Chart.slack` proves nothing."""

    @property
    def width(self) -> int:
        """The length of a code."""
        return math.prod(self.shape)

    @abc.abstractmethod
    def contains(self, points: Tensor) -> Tensor:
        """Which points are finite and on the manifold. Never raises, and never reads a value on the host."""

    @abc.abstractmethod
    def origin(self, like: Tensor) -> Tensor:
        """One valid point, with the dtype and device of `like`."""

    def encode(self, points: Tensor) -> Tensor:
        return points.reshape(*points.shape[: points.dim() - len(self.shape)], math.prod(self.shape))

    def decode(self, codes: Tensor) -> Tensor:
        return codes.reshape((*codes.shape[:-1], *self.shape))

    @abc.abstractmethod
    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Between codes, with broadcasting."""

    @abc.abstractmethod
    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        """The view of `(sets, n, width)` codes from `(sets, width)` base points."""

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

    def checked(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The codes, which may be anything for an invalid point, and which points are valid."""
        return self.encode(points), self.contains(points)

    def sanitized(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points with the origin in place of each invalid one, and which ones were valid."""
        valid = self.contains(points.detach())
        return select(valid, points, self.origin(points).detach()), valid


def membership_tolerance(precision: float) -> float:
    """How far off a manifold a point may be, relative to its size, for a dtype of that epsilon.

    The floor admits float32 data that was cast up, and the drift of an optimiser's retractions.
    """
    return max(1e-4, 4 * precision)
