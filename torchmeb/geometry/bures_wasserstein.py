"""Positive-definite matrices as centred Gaussians, with the 2-Wasserstein distance.

For square roots L of X and R of A, the distance is the least ‖R O − L‖ over rotations O. A tangent vector
at X is a change S L of its root, with S symmetric; the Frobenius norm of that change is its length.
"""

import functools

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import combine, select
from torchmeb.geometry.base import Chart, LinearMap
from torchmeb.geometry.matrices import SVD_ERROR, PositiveDefinite, sensitivity, svd, symmetric


class BuresWasserstein(PositiveDefinite):
    hadamard = False

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return norm(self.align(first, second)[0])

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return BuresWassersteinChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return epsilon(codes) * (4 * sensitivity(self.matrices(codes)).sqrt() + SVD_ERROR / 2) * norm(codes)

    def align(self, base: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """R O − L flattened; and U, σ and R V, for the SVD U σ Vᵀ of Lᵀ R."""
        start, roots = self.matrices(base), self.matrices(codes)
        overlap = start.mT @ roots
        left, values, right = svd(overlap)
        turned = aligned = roots @ right
        if torch.is_grad_enabled():  # the rotation's derivative, applied to a change that is zero in value
            aligned = turned - turned @ _twist(left.mT @ (overlap - overlap.detach()) @ right, values)
        offsets = (aligned @ left.mT - start).flatten(-2)
        return select((base == codes).all(-1), offsets - offsets.detach(), offsets), left, values, turned


class BuresWassersteinChart(Chart):
    geometry: BuresWasserstein

    def __init__(self, geometry: BuresWasserstein, base: Tensor, codes: Tensor) -> None:
        super().__init__(geometry, base, codes)
        self.root = geometry.matrices(base)
        self.offsets, self.left, self.values, self.turned = geometry.align(base.unsqueeze(-2), codes)
        self.distances = norm(self.offsets)

    @property
    def vectors(self) -> Tensor:
        return self.offsets

    def exp(self, step: Tensor) -> Tensor:
        return self.geometry.moved(self.base, self.root + self.geometry.matrices(step), step)

    def hessian(self, weights: Tensor) -> LinearMap:
        def apply(step: Tensor) -> Tensor:
            change = (self.geometry.matrices(step).unsqueeze(-3) @ self.left).mT @ self.turned
            relief = self.turned @ _twist(change, self.values).mT @ self.left.mT
            return step - self._horizontal(combine(weights, relief.flatten(-2)))

        return apply

    def slack(self, weights: Tensor) -> Tensor:
        """Kantorovich duality, which holds at any curvature.

        For any T ≻ 0, d²(Y, A) ≥ tr Y(I − T) + tr A(I − T⁻¹). Take the optimal maps from the base, made to
        average to I by a congruence with (I + E)⁻¹. Then Y drops out, and the loss is of second order in E.
        """
        drift = self.geometry.matrices(combine(weights, self.vectors))
        excess = symmetric(torch.linalg.solve_triangular(self.root, drift, upper=False, left=False))
        values, axes = torch.linalg.eigh(excess.nan_to_num(0.0, 0.0, 0.0))
        values = values / (1 + (1 + values).sqrt())
        correction = (axes * values.unsqueeze(-2)) @ axes.mT
        own = ((3 + 2 * values).sqrt() * values).unsqueeze(-1) * (axes.mT @ self.root)
        each = self.left.mT @ (self.root.mT @ correction).unsqueeze(-3) @ self.turned
        each = norm((each * self.values.rsqrt().unsqueeze(-1)).flatten(-2))
        return torch.hypot(norm(own.flatten(-2)), norm(weights.sqrt() * each))

    def _horizontal(self, change: Tensor) -> Tensor:
        """Remove the part of a change of the root that only rotates it."""
        left, values, right = self._root_svd
        inner = values.unsqueeze(-1) * (left.mT @ self.geometry.matrices(change) @ right)
        rotation = left @ (values.unsqueeze(-1) * _twist(inner, values.square())) @ right.mT
        return change - rotation.flatten(-2)

    @functools.cached_property
    def _root_svd(self) -> tuple[Tensor, Tensor, Tensor]:
        return svd(self.root)


def _twist(change: Tensor, values: Tensor) -> Tensor:
    """The skew matrix Ω with σΩ + Ωσ = change − changeᵀ."""
    return (change - change.mT) / (values.unsqueeze(-1) + values.unsqueeze(-2))
