"""Find a large support by Mehrotra's predictor–corrector method (Nocedal and Wright, sections 14.2 and 16.6).

With the scores s, the threshold τ, the headroom h = c − λ, and multipliers z and y for the two bounds, it follows

    s − τ + z − y = 0,    Σ λ = 1,    λᵢ zᵢ = hᵢ yᵢ = μ

as μ falls to 0. Every weight moves in every step, so the steps are as few for thousands of points as for fifty.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.linalg import lu_solver
from torchmeb._numerics.tensors import combine, dot, project
from torchmeb.geometry.constant_curvature import mirror
from torchmeb.solvers.problem import NEVER_BINDS
from torchmeb.solvers.torch.quadratic_program.program import NEAR_TIE, QuadraticProgram

MAX_STEPS = 60
"""Sets take 10 to 40."""
TO_THE_BOUNDARY = 0.995
"""The share of the way to the nearest bound that a step may go."""
RIDGE = 64
"""In epsilons. Without it the free points' part of the system would drown the rest."""
FINAL_GAP = 1e-5
"""As a share of a near tie."""

NewtonSystem = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""(rhs, deficit) -> (δλ, δτ) with (D − M) δλ + δτ = rhs and Σ δλ = deficit, for a positive diagonal D."""


def approximate(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    """Feasible weights whose support is optimal or nearly so, and the steps that each set took."""
    present = program.present.to(program.rows.dtype)
    caps = torch.full_like(present, NEVER_BINDS) if program.caps is None else program.caps
    count = present.sum(-1, keepdim=True)
    eps = epsilon(present)
    # Where many supports are optimal, the method would end in their middle. Breaking ties at random makes it
    # choose one without redundant points.
    shift = eps**NEAR_TIE / 4 * (1e3 * present.cumsum(-1).sin()).frac()

    weights = caps.clamp(max=1) / dot(present, caps.clamp(max=1))
    primal = torch.stack([weights, (caps - weights).maximum(eps * caps)])  # λ and h
    scores = program.scores(weights * present)
    threshold = dot(weights * present, scores)
    dual = (1 + dot(weights * present, (scores - threshold).abs())) / count / primal  # z and y
    shrinking = torch.zeros_like(primal, dtype=torch.bool)
    going = torch.ones_like(count, dtype=torch.bool)
    steps = torch.zeros_like(going, dtype=torch.int64)

    for _ in range(MAX_STEPS):
        weights = primal[0] * present
        excess = program.scores(weights) + shift - threshold
        system = _newton_system(program, present / ((dual / primal).sum(0) + RIDGE * eps))
        linear = _Linearisation(primal, dual, present, excess, 1 - weights.sum(-1, keepdim=True), system)

        # The predictor aims at μ = 0. How far it gets sets the corrector's aim, μ (μ_predicted/μ)³.
        gap = _gap(primal, dual, present)
        first, first_dual, _, length = linear.step(torch.zeros_like(primal))
        predicted = _gap(primal + length * first, dual + length * first_dual, present)
        aim = (predicted / gap) ** 3 * gap / (2 * count)
        change, dual_change, rise, length = linear.step(aim - first * first_dual)

        going = going & (gap > FINAL_GAP * eps**NEAR_TIE) & (length > 0)  # a NaN fails both
        if not going.any():
            break
        # Of each pair whose product vanishes, the one that falls faster ends at 0.
        shrinking = torch.where(going, change / primal < dual_change / dual, shrinking)
        primal = torch.where(going, primal + length * change, primal)
        dual = torch.where(going, dual + length * dual_change, dual)
        threshold = torch.where(going, threshold + length * rise, threshold)
        steps += going
    return _at_their_bounds(program, primal[0] * present, caps, shrinking), steps.squeeze(-1)


class _Linearisation(NamedTuple):
    primal: Tensor
    dual: Tensor
    present: Tensor
    excess: Tensor
    """s − τ."""
    deficit: Tensor
    """1 − Σ λ."""
    system: NewtonSystem

    def step(self, products: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Newton's changes of (λ, h), (z, y) and τ towards these `products`, and a length that keeps them positive."""
        aims = products / self.primal
        change, rise = self.system(self.excess + aims[0] - aims[1], self.deficit)
        change = torch.stack([change, -change])
        relative = change / self.primal
        dual_change = (aims - self.dual * (1 + relative)) * self.present
        steepest = -relative.minimum(dual_change / self.dual).amin((0, 2)).unsqueeze(-1)
        return change, dual_change, rise, TO_THE_BOUNDARY / steepest.clamp(min=TO_THE_BOUNDARY)


def _gap(primal: Tensor, dual: Tensor, present: Tensor) -> Tensor:
    return dot((primal * dual).sum(0), present)


def _newton_system(program: QuadraticProgram, inverse: Tensor) -> NewtonSystem:
    """For the diagonal of D⁻¹. It factorises one matrix, whose size is the length of the program's rows."""
    if program.is_dense:
        # With δλ = D^-½ x, the matrix is I − D^-½ M D^-½, bordered by the condition on the sum.
        root = inverse.sqrt()
        matrix = pad(program.matrix().mul_(root.unsqueeze(-1)).mul_(-root.unsqueeze(-2)), (0, 1, 0, 1))
        matrix.diagonal(dim1=-2, dim2=-1)[:, :-1] += 1
        matrix[:, -1, :-1] = matrix[:, :-1, -1] = root
        solve = lu_solver(matrix)

        def dense(rhs: Tensor, deficit: Tensor) -> tuple[Tensor, Tensor]:
            solution = solve(torch.cat([root * rhs, deficit], -1))
            return root * solution[:, :-1], solution[:, -1:]

        return dense

    # For M = R J Rᵀ and B = [R 1], Woodbury's identity gives δλ = D⁻¹(rhs − Bx), where x ends in δτ and solves
    # (Bᵀ D⁻¹ B − diag(J⁻¹, 0)) x = Bᵀ D⁻¹ rhs − (0, deficit).
    rows = pad(program.rows, (0, 1), value=1.0)
    identity = torch.eye(rows.shape[-1] - 1, dtype=rows.dtype, device=rows.device)
    unmirror = mirror(identity) / mirror(mirror(identity)).diagonal()
    matrix = rows.mT @ (inverse.unsqueeze(-1) * rows)
    matrix[:, :-1, :-1] -= program.size.unsqueeze(-1) * unmirror
    solve = lu_solver(matrix)

    def low_rank(rhs: Tensor, deficit: Tensor) -> tuple[Tensor, Tensor]:
        solution = solve(combine(inverse * rhs, rows) - pad(deficit, (rows.shape[-1] - 1, 0)))
        return inverse * (rhs - project(rows, solution)), solution[:, -1:]

    return low_rank


def _at_their_bounds(program: QuadraticProgram, weights: Tensor, caps: Tensor, shrinking: Tensor) -> Tensor:
    """The free weights make up for what the others gain or lose. Where they cannot, the nearest vertex stands in."""
    bounded = torch.where(shrinking[1], caps, weights.masked_fill(shrinking[0], 0.0)) * program.present
    leeway = bounded.minimum(caps - bounded).clamp(min=0)
    share = (1 - bounded.sum(-1, keepdim=True)) / leeway.sum(-1, keepdim=True)
    return torch.where(share.abs() <= 1, bounded + share * leeway, program.vertex(weights / caps))
