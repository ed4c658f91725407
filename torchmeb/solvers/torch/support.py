"""The points of a solved ball that get a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import take
from torchmeb.geometry.base import Geometry
from torchmeb.solvers.backend import Solved
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch import newton, simplex
from torchmeb.solvers.torch.certificate import outlier_budget
from torchmeb.solvers.torch.sets import Sets, members

CAP_ROUNDINGS = 64
"""A weight within this many epsilons of its cap is capped. Any back end may have rounded and normalised it."""


class Support(NamedTuple):
    """In the working dtype. All but the centre lead with `(sets, k)`, and the padding has no weight."""

    center: Tensor
    positions: Tensor
    real: Tensor
    points: Tensor
    radii: Tensor | None
    weights: Tensor
    free: Tensor
    """Which points lie on the sphere with a weight that can move both ways."""
    sets_radius: Tensor | None
    """Marks the one point whose distance is a soft radius, if that radius has a gradient."""


def support_of(problem: Problem, batch: Batch, solved: Solved) -> Support:
    dtype = problem.working_dtype(batch)
    center = solved.center.to(dtype)
    chosen = solved.weights > 0
    free = chosen
    sets_radius = None
    if problem.nu is not None:
        present = torch.ones_like(chosen) if batch.mask is None else batch.mask
        cap = simplex.weight_cap(outlier_budget(present, problem.nu, center))
        uncapped = present & (solved.weights < cap * (1 - CAP_ROUNDINGS * epsilon(solved.weights)))
        free = chosen & uncapped
        if solved.radius_gradient is not None and not problem.reports_objective:
            sets_radius = _furthest(problem.geometry(batch, dtype), center, batch.points.to(dtype), uncapped)
            chosen = chosen | sets_radius

    index, real = members(chosen)
    support = Support(
        center=center,
        positions=index,
        real=real,
        points=take(batch.points, index).to(dtype),
        radii=None if batch.radii is None else batch.radii.gather(-1, index).to(dtype),
        weights=solved.weights.gather(-1, index).to(dtype) * real,
        free=free.gather(-1, index) & real,
        sets_radius=None if sets_radius is None else sets_radius.gather(-1, index) & real,
    )
    return _made_exact(problem.geometry(batch, dtype), support) if isinstance(problem.solver, Geodesic) else support


def _furthest(geometry: Geometry, center: Tensor, points: Tensor, among: Tensor) -> Tensor:
    """Marks one point in each set, or none where `among` has none."""
    distances = geometry.distance(geometry.encode(center).unsqueeze(1), geometry.encode(points))
    index = torch.where(among, distances, -1).argmax(-1, keepdim=True)
    return torch.zeros_like(among).scatter_(-1, index, True) & among


def _made_exact(geometry: Geometry, visited: Support) -> Support:
    """Algorithm 1's centre meets no optimality condition. The exact ball of the points that it visited does."""
    sets = Sets(geometry.encode(visited.points), visited.real, visited.radii)
    estimate = newton.solve(geometry, sets, None, Exact(), start=geometry.encode(visited.center))
    return visited._replace(
        center=geometry.decode(estimate.center), weights=estimate.weights, free=estimate.weights > 0
    )
