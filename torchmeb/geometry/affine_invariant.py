"""Positive-definite matrices with the affine-invariant metric ‖log(X^-½ A X^-½)‖."""

import functools

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import combine, nonzero, pinned, select
from torchmeb.geometry.base import Chart, LinearMap
from torchmeb.geometry.matrices import SVD_ERROR, PositiveDefinite, differences, log_gram, sensitivity, svd, symmetric


class AffineInvariant(PositiveDefinite):
    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        roots = self.whiten(first, second)
        finite = roots.isfinite().all(-1).all(-1)
        values = torch.linalg.svdvals(select(finite, roots, self.origin(roots)))
        return torch.where(finite, 2 * norm(values.log()), torch.nan)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return AffineInvariantChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return 2 * epsilon(codes) * sensitivity(self.matrices(codes))

    def whiten(self, base: Tensor, codes: Tensor) -> Tensor:
        """Square roots of the points, moved so that the base is the identity: exactly so for its copies."""
        roots = torch.linalg.solve_triangular(self.matrices(base), self.matrices(codes), upper=False)
        return select((base == codes).all(-1), pinned(roots, self.origin(roots)), roots)


class AffineInvariantChart(Chart):
    geometry: AffineInvariant

    def __init__(self, geometry: AffineInvariant, base: Tensor, codes: Tensor) -> None:
        super().__init__(geometry, base, codes)
        roots = geometry.whiten(base.unsqueeze(-2), codes)
        self.axes, self.values, right = svd(roots)
        self.logarithms = log_gram(roots, self.axes, self.values, right).flatten(-2)
        self.distances = norm(self.logarithms)

    @property
    def vectors(self) -> Tensor:
        return self.logarithms

    def exp(self, step: Tensor) -> Tensor:
        half = symmetric(self.geometry.matrices(step)) / 2
        if torch.is_grad_enabled():  # only ever at step 0, where this has the exponential's derivative
            growth = self.geometry.origin(half) + half
        else:
            values, axes = torch.linalg.eigh(half.nan_to_num(0.0, 0.0, 0.0))
            growth = axes * values.exp().unsqueeze(-2)
        return self.geometry.moved(self.base, self.geometry.matrices(self.base) @ growth, step)

    def hessian(self, weights: Tensor) -> LinearMap:
        def apply(step: Tensor) -> Tensor:
            turned = self.axes.mT @ self.geometry.matrices(step).unsqueeze(-3) @ self.axes
            return combine(weights, (self.axes @ (self._stiffness * turned) @ self.axes.mT).flatten(-2))

        return apply

    def errors(self) -> Tensor:
        # An SVD finds each singular value only to within a rounding of the largest.
        return super().errors() + epsilon(self.base) * norm(4 * self.values[..., :1] / self.values + SVD_ERROR)

    @functools.cached_property
    def _stiffness(self) -> Tensor:
        """δ coth δ, for δ half a difference of log-eigenvalues: the Hessian in each point's own axes."""
        apart = differences(self.values.log())
        return torch.where(apart == 0, 1.0, apart / nonzero(apart.tanh()))
