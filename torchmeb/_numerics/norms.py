"""Lengths that neither overflow nor underflow."""

import torch
from torch import Tensor

from torchmeb._numerics.tensors import nonzero


def norm(vectors: Tensor) -> Tensor:
    """The length along the last dimension. It neither overflows nor underflows, and has slope 0 at 0."""
    unit = nonzero(vectors.detach().abs().amax(-1, keepdim=True))
    # Without keepdim, torch 2.8 compiles the norm of a single coordinate to the wrong shape.
    return (unit * torch.linalg.vector_norm(vectors / unit, dim=-1, keepdim=True)).squeeze(-1)


def separation(first: Tensor, second: Tensor) -> Tensor:
    """`norm(second - first)`. Without autograd it works in place, as large temporaries cost the most."""
    if torch.is_grad_enabled():
        return norm(second - first)
    sizes = (second - first).abs_()
    unit = nonzero(sizes.mean(-1, keepdim=True))
    return (unit * torch.linalg.vector_norm(sizes.div_(unit), dim=-1, keepdim=True)).squeeze(-1)
