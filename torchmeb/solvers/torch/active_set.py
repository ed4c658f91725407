"""Exact hard balls at constant curvature, in batched tensor operations.

sin²(√κ r)/κ is the maximum of λᵀMλ over the simplex, and the centre is the λ-barycentre.
"""

import torch

from torchmeb._numerics.tensors import nonzero, take
from torchmeb.geometry.base import Geometry
from torchmeb.geometry.constant_curvature import ConstantCurvature
from torchmeb.geometry.scaled import unscaled
from torchmeb.solvers.options import Exact
from torchmeb.solvers.torch import simplex
from torchmeb.solvers.torch.certificate import lower_bound, top_weights
from torchmeb.solvers.torch.sets import Estimate, Sets, members


def solve(geometry: Geometry, sets: Sets, solver: Exact) -> Estimate:
    space, scale = unscaled(geometry)
    assert isinstance(space, ConstantCurvature)
    rows, _, unit = space.lift(sets.codes)
    widest = nonzero(rows[..., -2].amax(-1, keepdim=True))
    start = top_weights(rows[..., -2], sets.present, None)
    allowance: torch.Tensor | float = 0.0
    if solver.tol is not None:
        # A score in excess by δ adds δ/(sin r cos r) to the radius. Spheres are certified down to cos r = 0.01.
        safety = 0.01 + 0.99 * torch.ones_like(widest) * space.hadamard
        allowance = safety * solver.tol * widest.sqrt() / (8 * scale * unit.unsqueeze(-1))
    weights, steps, converged = simplex.maximise(
        rows, widest, start, sets.present, allowance=allowance, max_rounds=solver.max_steps
    )
    weights /= weights.sum(-1, keepdim=True)

    index, real = members(weights > 0)
    codes, held = take(sets.codes, index), take(weights, index) * real
    center = space.barycenter(held, codes)
    chart = geometry.chart(center, codes)
    spread = converged & (chart.beyond_equator() | chart.distances.isnan()).any(-1) & (space.curvature > 0)
    return Estimate(center, weights, lower_bound(chart, held, None), steps, converged & ~spread, spread)
