"""How a loss turns its terms into its result."""

from typing import Literal

import torch
from torch import Tensor

Reduction = Literal["mean", "sum", "none"]


def checked_reduction(reduction: Reduction) -> Reduction:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}.')
    return reduction


def reduce(terms: Tensor, counted: Tensor, reduction: Reduction) -> Tensor:
    """The terms that are not `counted` must be 0, as an empty ball's radius is. A mean of no terms is 0."""
    if reduction == "none":
        return terms
    return terms.sum() / torch.count_nonzero(counted).clamp(min=1) if reduction == "mean" else terms.sum()
