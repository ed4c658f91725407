"""The ball of points in a Hilbert space, from their Gram matrix K.

Weights λ put the centre at the squared distance Dᵢ = Kᵢᵢ − 2(Kλ)ᵢ + λᵀKλ from point i. `solve_gram` finds the best
weights. Any weights bound the objective from below by Σ λᵢDᵢ, and the distances from their centre bound it from above.
"""

import torch
from torch import Tensor

from torchmeb._dual import gram_checks, kernel_derivatives, kkt, search
from torchmeb._dual.search import Found
from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import dot, take
from torchmeb.ball import Ball
from torchmeb.solvers.select import solve_gram
from torchmeb.solvers.torch.caps import soft_radius, solver_caps
from torchmeb.status import Status

TERMS = 4
"""D has this many terms of the size of K's entries."""
CPU_BLOCK = 2**17
DEVICE_BLOCK = 2**24
"""The entries of a matrix to widen at a time. A CPU's block stays in its cache."""


def balls(gram: Tensor, present: Tensor, caps: Tensor | None) -> Ball:
    """The rows and columns of absent points are zero. A cap that is NaN makes its set invalid."""
    rank = gram.shape[-1] if kernel_derivatives.needs_root(gram, caps) else 0
    found = search.run(_search, _OPERATOR, gram, present, caps, rank)
    return search.as_ball(kernel_derivatives.attach(found, gram, present, caps), present, gram, caps)


def explain(gram: Tensor, present: Tensor) -> str:
    """What is wrong with one invalid matrix."""
    if not gram.isfinite().all():
        return "the Gram matrix holds a NaN or an infinity. Remove that point or mask it out."
    checked = gram_checks.check(gram[None], present[None])
    if not checked.is_symmetric:
        return "the Gram matrix is not symmetric. Pass the kernel between the points and themselves."
    least = float(torch.linalg.eigvalsh(checked.gram[0].cpu().double())[0])
    return (
        f"the Gram matrix has the eigenvalue {least:.3g}, so no points have these inner products. Use a positive "
        "semidefinite kernel. If this is rounding, compute the kernel from centred points in float64."
    )


def _search(gram: Tensor, present: Tensor, caps: Tensor | None, rank: int) -> Found:
    if gram.numel() == 0:
        return Found.empty(gram, rank)
    checked = gram_checks.check(gram, present)
    valid = checked.is_valid if caps is None else checked.is_valid & ((caps > 0) | ~present).all(-1)

    def solve(sets: Tensor | slice) -> Found:
        own_caps = None if caps is None else solver_caps(caps[sets], present[sets])
        return _solve(checked.gram[sets], present[sets], own_caps, checked.noise[sets], rank)

    return search.of_valid_sets(gram, present, valid, rank, solve)


_OPERATOR = search.as_operator(
    "torchmeb::kernel_search", "(Tensor gram, Tensor present, Tensor? caps, SymInt rank)", _search
)


def _solve(gram: Tensor, present: Tensor, caps: Tensor | None, noise: Tensor, rank: int) -> Found:
    weights, capped, steps, status = solve_gram(gram, present, caps, noise)
    center = weights.to(gram.dtype).to(weights.dtype)
    distances, error = _squared_distances(gram, present, torch.stack([weights, center], -2))
    exact, from_center = distances.unbind(-2)
    from_center = (from_center + error).clamp(min=0) * present
    lower = (dot(weights, exact) - error).squeeze(-1).clamp(min=0)
    if caps is None:
        upper = square = from_center.amax(-1)
    else:
        # R² + Σ cᵢ max(0, Dᵢ − R²)
        square = soft_radius(from_center, present, caps).squeeze(-1)
        upper = square + dot(caps, (from_center - square.unsqueeze(-1)).clamp(min=0)).squeeze(-1)
    # A matrix that is indefinite by rounding has no better answer than one within that rounding.
    status = torch.where((status == Status.OK) | (upper - lower <= noise), Status.OK, Status.STEP_LIMIT)
    root = kernel_derivatives.whole_root(gram, weights, capped) if rank else weights.new_empty((*weights.shape, 0))
    return Found(center, square.sqrt(), upper.sqrt() - lower.sqrt(), weights, steps, status, capped, exact, root)


def _squared_distances(gram: Tensor, present: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """D from each of `(sets, k, n)` centres, and its rounding error. It reads the rows of the first one's support."""
    index, in_support = kkt.first_positions(centers[:, 0] > 0)
    diagonal = gram.diagonal(dim1=-2, dim2=-1).to(centers.dtype).unsqueeze(-2)
    # A constant changes no distance. Without this one, rounding follows the set's width and not its place.
    # No entry is then positive, so no sum cancels.
    largest = diagonal.amax(-1, keepdim=True)
    diagonal = diagonal - largest
    products = torch.zeros_like(centers)
    for part in index.split(max((CPU_BLOCK if gram.is_cpu else DEVICE_BLOCK) // gram.shape[-1], 1), -1):
        rows = take(gram, part).to(centers.dtype).sub_(largest)
        products.baddbmm_(centers.gather(-1, part.unsqueeze(-2).expand(-1, centers.shape[1], -1)), rows)
    # Rounded coefficients do not sum to 1, and the constant then counts again.
    stretch = largest * (centers.sum(-1, keepdim=True) - 1).square()
    extent = (torch.maximum(diagonal.abs(), products.abs()).amax(-2) * present).amax(-1, keepdim=True)
    # The roundings of a sum add up like a random walk.
    error = TERMS * epsilon(centers) * extent * (1 + in_support.sum(-1, keepdim=True).to(centers.dtype).sqrt())
    return diagonal - 2 * products + dot(centers, products) + stretch, error
