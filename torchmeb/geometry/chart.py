"""What the solvers need to know about sets of points, as seen from a base point."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmeb._numerics.norms import norm, norm_error
from torchmeb._numerics.tensors import combine, take

if TYPE_CHECKING:
    from torchmeb.geometry.base import Geometry

LinearMap = Callable[[Tensor], Tensor]

DISTANCE_ERROR = 4
"""In epsilons, beside a norm's own error: the eight or so other roundings in a curved distance."""
UNDERFLOW_ERROR = 16
"""In units of the least subnormal number, which is what a rounding costs down there."""


class Chart(abc.ABC):
    """Sets of points as seen from one base point each, in orthonormal tangent coordinates.

    `distances`, `vectors` and `linear_exp` are differentiable once, in the points and the geometry's parameters.
    What is not needed is not computed, so ask for `vectors` under autograd before you ask without.
    """

    distances: Tensor
    """`(sets, n)`."""

    def __init__(self, geometry: "Geometry", base: Tensor, codes: Tensor) -> None:
        self.geometry = geometry
        self.base = base
        self.codes = codes
        self._errors: Tensor | None = None

    @property
    @abc.abstractmethod
    def vectors(self) -> Tensor:
        """`(sets, n, tangent)`: the logarithms of the points."""

    def at(self, index: Tensor) -> "Chart":
        """The chart of the points at `(sets, k)` positions."""
        return self.geometry.chart(self.base, take(self.codes, index))

    def exp(self, step: Tensor) -> Tensor:
        """The code of the point that `step` leads to. It need not be differentiable."""
        return self.geometry.exp(self.base, step)

    def linear_exp(self, step: Tensor) -> Tensor:
        """A code that decodes as `exp` does, to first order. It is for differentiating at step 0."""
        return self.exp(step)

    @abc.abstractmethod
    def hessian(self, weights: Tensor) -> LinearMap:
        """z -> Hz, for H the Hessian of Σ wᵢ ½ d²(·, aᵢ) at the base."""

    def slack(self, weights: Tensor) -> Tensor:
        """A length s such that, nowhere in the space, Σ wᵢ d²(·, aᵢ) is more than s² below its value here.

        This one holds on Hadamard manifolds, where the logarithm never stretches a distance.
        """
        return norm(combine(weights, self.vectors))

    def beyond_equator(self) -> Tensor:
        """`(sets, n)`: the points whose distance positive curvature has made non-convex."""
        return torch.zeros_like(self.distances, dtype=torch.bool)

    def errors(self) -> Tensor:
        """`(sets, n)`: an allowance for the rounding in `distances`. Every call gives the same tensor."""
        if self._errors is None:
            self._errors = self.estimate_errors()
        return self._errors

    def estimate_errors(self) -> Tensor:
        """The first-order error model behind `errors`. Here, encoding rounds both ends of a distance."""
        moved = self.geometry.resolution(self.base).unsqueeze(-1) + self.geometry.resolution(self.codes)
        return self.arithmetic_errors() + moved

    def arithmetic_errors(self, epsilons: float = DISTANCE_ERROR) -> Tensor:
        """The errors that exact codes would still have: a norm's, so many `epsilons` more, and underflow."""
        limits = torch.finfo(self.base.dtype)
        relative = (epsilons + norm_error(self.base.shape[-1])) * limits.eps
        return relative * self.distances + UNDERFLOW_ERROR * limits.eps * limits.tiny
