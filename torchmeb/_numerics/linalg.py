"""Batched decompositions in which one matrix that is not finite never stops the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.tensors import select

EIGH_BATCH = 2**14
"""cuSOLVER's batched solver is reported to refuse about twice as many matrices."""
SVD_ERROR = 64
"""In epsilons. LAPACK stops iterating when what is off the diagonal is about 50 of them."""


class Singular(NamedTuple):
    """U σ Vᵀ, with σ descending."""

    left: Tensor
    values: Tensor
    right: Tensor


def symmetric(matrices: Tensor) -> Tensor:
    halves = matrices / 2
    return halves + halves.mT


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor of the symmetric part, and NaN for just the matrices that have none."""
    factors, failure = torch.linalg.cholesky_ex(symmetric(matrices))
    return select(failure == 0, factors, torch.nan)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues, and the eigenvectors as columns. An entry that is not finite is read as zero."""
    matrices = matrices.nan_to_num(0.0, 0.0, 0.0)
    if matrices.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    parts = [torch.linalg.eigh(part) for part in matrices.flatten(0, -3).split(EIGH_BATCH)]
    values = torch.cat([part.eigenvalues for part in parts])
    axes = torch.cat([part.eigenvectors for part in parts])
    return values.reshape(matrices.shape[:-1]), axes.reshape(matrices.shape)


def svd(matrices: Tensor) -> Singular:
    """Without gradients. Each value is found to within a rounding of the largest, and is NaN if an entry is."""
    finite = matrices.isfinite().flatten(-2).all(-1)
    left, values, right = torch.linalg.svd(select(finite, matrices.detach(), 0.0))
    return Singular(left, select(finite, values, torch.nan), right.mT)
