"""Exact hard balls at constant curvature, in batched tensor operations.

sin²(√κ r)/κ is the maximum of λᵀMλ over weights that sum to 1, and the centre is the λ-barycentre.
"""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import safe_divisor, take
from torchmeb.geometry.base import Geometry
from torchmeb.geometry.constant_curvature import ConstantCurvature
from torchmeb.geometry.scaled import unscaled
from torchmeb.solvers.options import Exact
from torchmeb.solvers.torch import quadratic_program
from torchmeb.solvers.torch.certificate import lower_bound
from torchmeb.solvers.torch.quadratic_program.program import ROUNDINGS, QuadraticProgram
from torchmeb.solvers.torch.sets import Estimate, Sets, subset

LEAST_COSINE = 0.01
"""On a sphere, `tol` is met down to this cosine of the radius."""
TOLERANCE_SHARE = 1 / 8
"""The widest chord is up to twice sin r, and half of `tol` is kept for rounding. Half again is a margin."""


def solve(geometry: Geometry, sets: Sets, solver: Exact) -> Estimate:
    space, scale = unscaled(geometry)
    assert isinstance(space, ConstantCurvature)
    rows, _, unit = space.lift(sets.codes)
    widest = safe_divisor(rows[..., -2].amax(-1, keepdim=True))  # the largest squared chord from the lift's anchor
    tolerance: Tensor | float = ROUNDINGS * epsilon(rows)
    if solver.tol is not None:
        tolerance += _allowance(space, solver.tol / (scale * unit.unsqueeze(-1)), widest)
    program = QuadraticProgram(rows, widest, sets.present, None, space.dimension, tolerance, hyperbolic=not space.flat)
    solution = quadratic_program.solve(program, max_steps=solver.max_steps)
    weights = solution.weights / solution.weights.sum(-1, keepdim=True)

    support = subset(weights > 0)
    codes = take(sets.codes, support.positions)
    held = weights.gather(-1, support.positions) * support.real
    center = space.barycenter(held, codes)
    chart = geometry.chart(center, codes)
    spread = torch.zeros_like(solution.converged)
    if space.hadamard is not True:
        spread = solution.converged & (chart.beyond_equator() | chart.distances.isnan()).any(-1) & (space.curvature > 0)
    finished = solution.converged & ~spread
    return Estimate(center, weights, lower_bound(chart, held, None), solution.steps, finished, spread)


def _allowance(space: ConstantCurvature, tol: Tensor, widest: Tensor) -> Tensor:
    """The violation that `tol` permits. A score in excess by δ adds δ/(sin r cos r) to the radius."""
    cosine = LEAST_COSINE + (1 - LEAST_COSINE) * torch.ones_like(widest) * space.hadamard
    return TOLERANCE_SHARE * tol / widest.sqrt() * cosine
