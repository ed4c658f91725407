"""The dual of a ball whose points are known by their Gram matrix K: maximise Σ λᵢKᵢᵢ − λᵀKλ over the weights."""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import widest_dtype
from torchmeb._numerics.tensors import combine, dot, safe_divisor
from torchmeb.solvers.problem import GramSolution
from torchmeb.solvers.torch import quadratic_program
from torchmeb.solvers.torch.caps import is_capped
from torchmeb.solvers.torch.quadratic_program import QuadraticProgram
from torchmeb.status import Status


def solve_gram(gram: Tensor, present: Tensor, caps: Tensor | None) -> GramSolution:
    gram = _centred(gram.to(widest_dtype(gram.device)), present)
    gram /= safe_divisor(gram.diagonal(dim1=-2, dim2=-1).abs().amax(-1))[:, None, None]
    program = QuadraticProgram.of_gram(gram, gram.diagonal(dim1=-2, dim2=-1), present, caps)
    weights, steps, converged = quadratic_program.solve(program)
    weights = weights.clamp(min=0)
    capped = torch.zeros_like(present) if caps is None else is_capped(weights, caps)
    return GramSolution(weights, capped, steps, torch.where(converged, Status.OK, Status.STEP_LIMIT))


def _centred(gram: Tensor, present: Tensor) -> Tensor:
    """The inner products about the points' mean, so that rounding follows the set's width and not its place."""
    even = present.to(gram.dtype) / present.sum(-1, keepdim=True)
    gram = gram - gram.diagonal(dim1=-2, dim2=-1).amax(-1)[:, None, None]
    means = combine(even, gram)
    halves = means - dot(even, means) / 2
    return (gram - halves.unsqueeze(-1) - halves.unsqueeze(-2)) * (present.unsqueeze(-1) & present.unsqueeze(-2))
