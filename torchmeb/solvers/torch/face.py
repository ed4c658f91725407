"""The linear system of a ball whose support is held fixed. Newton's method and the gradients both solve it.

The *face* is the subspace of steps that change the distances to all the free points alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import combine, nonzero, project
from torchmeb.geometry.chart import LinearMap

RIDGE_ROUNDINGS = 4
"""For each normal. A ridge at the level of rounding keeps a degenerate support finite."""
RESIDUAL_ROUNDINGS = 16
"""A projection leaves this many epsilons of the force behind, so no residual falls below it."""
ITERATIONS_PER_READ = 3
MAX_ITERATIONS = 200
"""Enough for a condition number of some hundreds. A Hessian's grows only as fast as the radius."""


class Effort(NamedTuple):
    """When conjugate gradients stop."""

    accuracy: float
    """The factor by which to reduce the residual."""
    iterations: int | None = None
    """A fixed number, which spares reading the residual on the host."""


class Face:
    """For `(sets, k, tangent)` normals nᵢ, and which of them are `real`. The first is, if any is."""

    def __init__(self, normals: Tensor, real: Tensor) -> None:
        self.real = real
        edges = (normals - normals[:, :1]) * real.unsqueeze(-1)
        gram = edges @ edges.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        self.ridge = RIDGE_ROUNDINGS * epsilon(gram) * nonzero(diagonal * real.sum(-1, keepdim=True))
        diagonal += self.ridge
        self.factor = torch.linalg.cholesky_ex(gram).L
        self.basis = solve_triangular(self.factor, edges, upper=False)  # orthonormal, but for the ridge
        # In float32 the ridge is large enough to matter. A second pass squares its effect.
        self.refines = gram.dtype != torch.float64

    def step(self, hessian: LinearMap | None, force: Tensor, levels: Tensor | None, effort: Effort) -> Tensor:
        """The w with H w + Σ βᵢ nᵢ = force for some β of sum 0, and ⟨nᵢ, w⟩ − levelᵢ the same for every normal.

        A `hessian` of None is the identity, and `levels` of None are zeros.
        """
        if levels is None:
            return self.along(force) if hessian is None else self._conjugate_gradients(hessian, force, effort)
        differences = ((levels - levels[:, :1]) * self.real).unsqueeze(-1)
        across = combine(solve_triangular(self.factor, differences, upper=False).squeeze(-1), self.basis)
        return across + self.step(hessian, force if hessian is None else force - hessian(across), None, effort)

    def multipliers(self, reaction: Tensor) -> Tensor:
        """The β of sum 0 with Σ βᵢ nᵢ = reaction."""
        found = solve_triangular(self.factor.mT, self.basis @ reaction.unsqueeze(-1), upper=True)
        if self.refines:
            half = solve_triangular(self.factor, self.ridge.unsqueeze(-1) * found, upper=False)
            found = found + solve_triangular(self.factor.mT, half, upper=True)
        multipliers = found.squeeze(-1)
        multipliers[:, 0].sub_(multipliers.sum(-1))
        return multipliers

    def along(self, vector: Tensor) -> Tensor:
        """The projection onto the face."""
        for _ in range(1 + self.refines):
            row = vector.unsqueeze(-2)
            vector = torch.baddbmm(row, row @ self.basis.mT, self.basis, alpha=-1).squeeze(-2)
        return vector

    def _conjugate_gradients(self, hessian: LinearMap, force: Tensor, effort: Effort) -> Tensor:
        """A set stops at a direction without positive curvature, which only a non-convex set can have."""
        eps = epsilon(force)
        unit = nonzero(force.abs().amax(-1, keepdim=True))
        # Most of the force can lie across the face, and one projection leaves a rounding of that.
        residual = self.along(self.along(force / unit))
        direction = residual
        solution = torch.zeros_like(force)
        square = _inner(residual, residual)
        goal = (effort.accuracy**2 * square).clamp(min=(RESIDUAL_ROUNDINGS * eps) ** 2)
        iterations = effort.iterations or min(2 * force.shape[-1], MAX_ITERATIONS)
        live = square > goal
        for iteration in range(iterations):
            if effort.iterations is None and iteration % ITERATIONS_PER_READ == 0 and not live.any():
                break
            image = hessian(direction)
            curvature = _inner(direction, image)
            live = live & (curvature > eps**0.5 * square)
            length = torch.where(live, square / curvature, 0.0)
            solution.addcmul_(length, direction)
            if iteration == iterations - 1:
                break
            residual = self.along(residual.addcmul(length, image, value=-1))
            previous = square
            square = _inner(residual, residual)
            live = live & (square > goal)
            direction = torch.where(live, residual.addcmul(square / previous, direction), 0.0)
        return solution * unit


def solve_triangular(factor: Tensor, sides: Tensor, *, upper: bool) -> Tensor:
    """MPS wants contiguous operands."""
    if factor.is_mps:
        return torch.linalg.solve_triangular(factor.contiguous(), sides.contiguous(), upper=upper)
    return torch.linalg.solve_triangular(factor, sides, upper=upper)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """`(sets, 1)`, in one operator call."""
    return project(first.unsqueeze(-2), second)
