"""Positive-definite matrices with the affine-invariant metric ‖log(X^-½ A X^-½)‖."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.linalg import SVD_ERROR, eigh, svd, symmetric
from torchmeb._numerics.modes import has_values
from torchmeb._numerics.norms import norm, plain_norm
from torchmeb._numerics.tensors import combine, nonzero, pinned, select, take
from torchmeb.geometry.chart import Chart, LinearMap
from torchmeb.geometry.matrices import (
    Factored,
    PositiveDefinite,
    are_copies,
    as_code,
    condition_of,
    differences,
    log_gram,
)

MAX_GRAM_CONDITION = 1024
"""Up to this ratio of a whitened matrix's eigenvalues, `eigh` keeps 12 digits of each, in half the time of an SVD."""
VALUE_ERROR = 4
"""In epsilons of the largest: the error in a singular value, or in an eigenvalue."""


class AffineInvariant(PositiveDefinite):
    """A code holds the Cholesky factor, and the matrix's sensitivity."""

    curvature_radius = 1.0

    def code_of(self, factored: Factored) -> Tensor:
        return as_code(factored.roots, factored.sensitivity())

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        roots = self.whiten(first, second)
        finite = roots.isfinite().flatten(-2).all(-1)
        values = torch.linalg.svdvals(select(finite, roots, self.origin(roots)))
        return torch.where(finite, 2 * plain_norm(values.log()).squeeze(-1), torch.nan)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return AffineInvariantChart(self, base, codes, Whitened.of(self.whiten(base.unsqueeze(-2), codes)))

    def exp(self, base: Tensor, step: Tensor) -> Tensor:
        values, axes = eigh(symmetric(self.matrices(step)))
        return self.moved(base, self.matrices(base) @ (axes * (values / 2).exp().unsqueeze(-2)), step)

    def barycenter(self, weights: Tensor, codes: Tensor) -> Tensor:
        """The mean of the factors L D: arithmetic in the unit triangle L, and geometric in the diagonal D."""
        roots = self.matrices(codes)
        diagonals = roots.diagonal(dim1=-2, dim2=-1)
        triangle = self.matrices(combine(weights, (roots / diagonals.unsqueeze(-2)).flatten(-2)))
        mean = self.code_of(Factored.of(triangle * combine(weights, diagonals.log()).exp().unsqueeze(-2)))
        return self.unless_copies(mean, weights, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return 2 * epsilon(codes) * condition_of(codes)

    def whiten(self, base: Tensor, codes: Tensor) -> Tensor:
        """Square roots of the points, moved so that the base is the identity: exactly so for its copies."""
        start = self.matrices(base)
        ends = self.matrices(codes)
        roots = torch.linalg.solve_triangular(start, ends, upper=False)
        identity = self.origin(roots)
        return select(~are_copies(start, ends), roots, pinned(roots, identity) if torch.is_grad_enabled() else identity)


class Whitened(NamedTuple):
    """Roots of the points as seen from the base, with their left singular vectors and values in any order."""

    roots: Tensor
    axes: Tensor
    values: Tensor
    conditions: Tensor
    """How much the decomposition magnifies `VALUE_ERROR` in the logarithm of each squared value."""

    @classmethod
    def of(cls, roots: Tensor) -> "Whitened":
        """By `eigh`, and by SVD for the matrices where that is not accurate. Finding those reads the host."""
        if roots.dtype != torch.float64 or not has_values(roots):
            return cls(roots, *_by_svd(roots))
        fixed = roots.detach()
        squares, axes = eigh(fixed @ fixed.mT)
        # The addition marks an eigenvalue that is zero, negative or near underflow.
        conditions = (squares[..., -1:] + torch.finfo(roots.dtype).tiny * MAX_GRAM_CONDITION) / squares.clamp(min=0)
        found = (axes, squares.sqrt(), 2 * conditions)
        hard = (conditions[..., 0] > MAX_GRAM_CONDITION).nonzero(as_tuple=True)
        if len(hard[0]):
            for whole, part in zip(found, _by_svd(fixed[hard]), strict=True):
                whole[hard] = part
        return cls(roots, *found)


def _by_svd(roots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    axes, values, _ = svd(roots)
    return axes, values, values[..., :1] / values


class AffineInvariantChart(Chart):
    geometry: AffineInvariant

    def __init__(self, geometry: AffineInvariant, base: Tensor, codes: Tensor, whitened: Whitened) -> None:
        super().__init__(geometry, base, codes)
        self.whitened = whitened
        # The values have no derivative, but they spare the logarithms where only distances are wanted.
        lengths = self.vectors if torch.is_grad_enabled() else 2 * whitened.values.log()
        self.distances = plain_norm(lengths).squeeze(-1)

    @functools.cached_property
    def vectors(self) -> Tensor:
        return log_gram(self.whitened.roots, self.whitened.axes, self.whitened.values).flatten(-2)

    def at(self, index: Tensor) -> Chart:
        whitened = Whitened(*[take(part, index) for part in self.whitened])
        return AffineInvariantChart(self.geometry, self.base, take(self.codes, index), whitened)

    def linear_exp(self, step: Tensor) -> Tensor:
        root = self.geometry.matrices(self.base)
        return as_code(root + root @ symmetric(self.geometry.matrices(step)) / 2, condition_of(self.base))

    def hessian(self, weights: Tensor) -> LinearMap:
        # With the points' axes side by side, two of the four products are one large product for each set.
        axes = self.whitened.axes
        rows = axes.mT.flatten(-3, -2)
        stiffness = weights[..., None, None] * self._stiffness

        def apply(step: Tensor) -> Tensor:
            turned = (rows @ self.geometry.matrices(step)).view(axes.shape) @ axes
            return (rows.mT @ ((stiffness * turned) @ axes.mT).flatten(-3, -2)).flatten(-2)

        return apply

    def estimate_errors(self) -> Tensor:
        decomposition = norm(VALUE_ERROR * self.whitened.conditions + SVD_ERROR)
        return super().estimate_errors().add(decomposition, alpha=epsilon(self.base))

    @functools.cached_property
    def _stiffness(self) -> Tensor:
        """δ coth δ, for δ half a difference of log-eigenvalues: the Hessian in each point's own axes."""
        apart = differences(self.whitened.values.log())
        return torch.where(apart == 0, 1.0, apart / nonzero(apart.tanh()))
