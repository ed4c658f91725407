"""The linear system of a ball whose support is held fixed. Newton's method and the gradients both solve it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import combine, dot, nonzero, project
from torchmeb.geometry.base import LinearMap

ITERATIONS_PER_SYNC = 3


def solve_on_face(
    hessian: LinearMap | None,
    normals: Tensor,
    real: Tensor,
    force: Tensor,
    levels: Tensor | None,
    accuracy: float,
) -> tuple[Tensor, Tensor]:
    """w and β with H w + Σ βᵢ nᵢ = force, Σ βᵢ = 0, and ⟨nᵢ, w⟩ − levelᵢ the same for every real normal.

    Args:
        hessian: `None` is the identity. Otherwise it is only applied, by projected conjugate gradients.
        normals: `(sets, k, tangent)`. The first of each set is real, if any is.
        real: `(sets, k)`.
        force: `(sets, tangent)`.
        levels: `(sets, k)`, or `None` for zeros.
        accuracy: The factor by which to reduce the residual.
    """
    edges = (normals - normals[:, :1]) * real.unsqueeze(-1)
    coefficients = _gram_solver(edges)

    def along_face(vector: Tensor) -> Tensor:
        return vector - combine(coefficients(project(edges, vector)), edges)

    step = torch.zeros_like(force)
    if levels is not None:
        step = combine(coefficients((levels - levels[:, :1]) * real), edges)
    if hessian is None:
        multipliers = coefficients(project(edges, force - step))
        step = force - combine(multipliers, edges)
    else:
        step = step + _conjugate_gradients(hessian, along_face, force - hessian(step), accuracy)
        multipliers = coefficients(project(edges, force - hessian(step)))
    multipliers[:, 0] -= multipliers.sum(-1)
    return step, multipliers


def cholesky_solve(factor: Tensor, sides: Tensor) -> Tensor:
    """Unlike torch's own, it reads no error flag on the host. MPS wants contiguous operands."""
    lower, upper = (factor.contiguous(), factor.mT.contiguous()) if factor.is_mps else (factor, factor.mT)
    half = torch.linalg.solve_triangular(lower, sides.contiguous(), upper=False)
    return torch.linalg.solve_triangular(upper, half.contiguous(), upper=True)


def _gram_solver(edges: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves with the Gram matrix. A ridge at the level of rounding keeps a degenerate support finite."""
    gram = edges @ edges.mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = 4 * edges.shape[-2] * epsilon(edges) * nonzero(diagonal)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L

    def once(side: Tensor) -> Tensor:
        return cholesky_solve(factor, side.unsqueeze(-1)).squeeze(-1)

    def refined(side: Tensor) -> Tensor:
        solution = once(side)
        return solution + once(ridge * solution)

    return once if edges.dtype == torch.float64 else refined


def _conjugate_gradients(hessian: LinearMap, along_face: LinearMap, force: Tensor, accuracy: float) -> Tensor:
    """A set stops at a direction without positive curvature, which only a non-convex set can have."""
    unit = nonzero(norm(force)).unsqueeze(-1)
    residual = direction = along_face(along_face(force / unit))
    solution, square = torch.zeros_like(force), dot(residual, residual)
    goal = (accuracy**2 * square).clamp(min=(16 * epsilon(force)) ** 2)
    live = square > goal
    for iteration in range(min(2 * force.shape[-1], 200)):
        if iteration % ITERATIONS_PER_SYNC == 0 and not live.any():
            break
        image = hessian(direction)
        curvature = dot(direction, image)
        live = live & (curvature > epsilon(force) ** 0.5 * dot(direction, direction))
        length = torch.where(live, square / curvature, 0.0)
        solution = solution + length * direction
        residual = along_face(residual - length * image)
        previous, square = square, dot(residual, residual)
        live = live & (square > goal)
        direction = torch.where(live, residual + square / previous * direction, 0.0)
    return solution * unit
