"""What the geometries of symmetric positive-definite matrices share.

They work on Cholesky factors and singular values, which square-roots every condition number.
"""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import nonzero, pinned, select
from torchmeb.geometry.base import Geometry, membership_tolerance

SVD_ERROR = 64
"""In epsilons. LAPACK stops iterating when what is off the diagonal is about 50 of them."""


class PositiveDefinite(Geometry):
    """A code is the flattened Cholesky factor."""

    requirement = (
        "Matrices must be symmetric, finite and positive definite to their dtype's precision. If a covariance "
        "is singular, shrink it: (1 - α) C + α (tr C / p) I, with α about 1e-3."
    )

    def __init__(self, shape: tuple[int, ...], precision: float) -> None:
        if shape[0] != shape[1]:
            raise ValueError(f"Positive-definite matrices must be square, but these are {shape[0]} x {shape[1]}.")
        self.shape, self.precision = shape, precision

    def contains(self, points: Tensor) -> Tensor:
        roots = points.diagonal(dim1=-2, dim2=-1).sqrt()
        asymmetry = ((points - points.mT) / roots.unsqueeze(-1) / roots.unsqueeze(-2)).abs().amax((-2, -1))
        # Rounding can make a singular matrix pass Cholesky; its sensitivity then gives it away.
        rounding = max(min(self.precision, torch.finfo(torch.float32).eps), 4 * epsilon(points))
        regular = 2 * rounding * sensitivity(cholesky(points)) < 1
        return regular & (asymmetry <= membership_tolerance(self.precision))

    def origin(self, like: Tensor) -> Tensor:
        return torch.eye(self.shape[0], dtype=like.dtype, device=like.device)

    def encode(self, points: Tensor) -> Tensor:
        return cholesky(points).flatten(-2)

    def decode(self, codes: Tensor) -> Tensor:
        factors = self.matrices(codes)
        return symmetric(factors @ factors.mT)

    def matrices(self, flat: Tensor) -> Tensor:
        return flat.unflatten(-1, self.shape)

    def moved(self, base: Tensor, root: Tensor, step: Tensor) -> Tensor:
        """The code of root rootᵀ. A point that has not moved keeps its last bit, so its distance stays 0."""
        end = cholesky(root @ root.mT).flatten(-2)
        return select((step == 0).all(-1), pinned(end, base), end)


def symmetric(matrices: Tensor) -> Tensor:
    return matrices / 2 + matrices.mT / 2


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor of the symmetric part, and NaN for just the matrices that have none."""
    factors, failure = torch.linalg.cholesky_ex(symmetric(matrices))
    return select(failure == 0, factors, torch.nan)


def sensitivity(factors: Tensor) -> Tensor:
    """The trace of the inverse correlation matrix: how much relative changes of entries move a matrix."""
    rows = factors / factors.abs().amax(-1, keepdim=True)
    rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    return torch.linalg.solve_triangular(rows, identity, upper=False).square().sum((-2, -1))


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ and V, without gradients. One matrix that is not finite gets NaN, and does not stop the rest."""
    finite = matrices.isfinite().all(-1).all(-1)
    left, values, right = torch.linalg.svd(select(finite, matrices.detach(), 0.0))
    return left, select(finite, values, torch.nan), right.mT


def log_gram(roots: Tensor, left: Tensor, values: Tensor, right: Tensor) -> Tensor:
    """log(R Rᵀ) from the SVD of R, with a first derivative that stays finite at repeated values."""
    logs = values.log()
    inner = torch.diag_embed(2 * logs)
    if torch.is_grad_enabled():
        # Daleckii and Krein's divided differences, applied to a change that is zero in value.
        change = left.mT @ (roots - roots.detach()) @ right / values.unsqueeze(-1)
        apart = differences(logs)
        inner = inner + (change + change.mT) * torch.where(apart == 0, 1.0, apart / nonzero(apart.sinh()))
    return left @ inner @ left.mT


def differences(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) - values.unsqueeze(-2)
