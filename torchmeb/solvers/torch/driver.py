"""Choose the algorithm, set aside the empty and invalid sets, and measure the ball that is returned."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon, result_dtype, round_up
from torchmeb._numerics.memory import require_memory
from torchmeb._numerics.tensors import select, take
from torchmeb.ball import Ball, Status
from torchmeb.geometry.base import Geometry
from torchmeb.geometry.constant_curvature import ConstantCurvature
from torchmeb.geometry.scaled import unscaled
from torchmeb.solvers.options import Geodesic
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch import active_set, geodesic, newton
from torchmeb.solvers.torch.certificate import upper_bound
from torchmeb.solvers.torch.sets import Estimate, Sets

COPIES_OF_THE_POINTS = 12
"""What the tensor solvers hold at their peak, with some room."""


def solve(problem: Problem, batch: Batch) -> Ball:
    """One ball for each row of a padded batch."""
    return solve_with(functools.partial(_estimate, problem), problem, batch)


def empty_balls(problem: Problem, batch: Batch) -> Ball:
    dtype = problem.working_dtype(batch)
    geometry = problem.geometry(batch, dtype)
    zeros = batch.points.new_zeros(batch.count, dtype=result_dtype(batch.points.dtype))
    center = geometry.origin(zeros.to(dtype)).to(zeros.dtype).expand(batch.count, *geometry.shape).contiguous()
    steps = torch.zeros_like(zeros, dtype=torch.int64)
    return Ball(center, zeros, zeros.clone(), zeros.new_zeros(batch.points.shape[:2]), steps, steps + Status.EMPTY)


def valid_radii(radii: Tensor | None) -> Tensor | bool:
    return radii is None or (radii >= 0) & (radii < math.inf)


def coincident(points: Tensor, center: Tensor) -> Tensor:
    """`(sets, n)`: which points are the centre itself."""
    return (points == center.unsqueeze(1)).reshape(*points.shape[:2], -1).all(-1)


def solve_with(algorithm: Callable[[Geometry, Sets], Estimate], problem: Problem, batch: Batch) -> Ball:
    """`algorithm` sees valid sets only, and its centres are measured against the caller's points."""
    points, mask, radii = batch.points, batch.mask, batch.radii
    dtype = problem.working_dtype(batch)
    geometry = problem.geometry(batch, dtype)
    require_memory(COPIES_OF_THE_POINTS * points.numel() * dtype.itemsize, points.device, "Solving these sets")
    given = points.dtype
    points, radii = points.to(dtype), None if radii is None else radii.to(dtype)
    codes, valid = geometry.checked(points)
    present = torch.ones_like(valid) if mask is None else mask
    invalid, empty = (present & ~(valid & valid_radii(radii))).any(-1), ~present.any(-1)
    sets = Sets(codes, present & ~invalid.unsqueeze(-1), radii)
    origin = geometry.origin(points)
    if isinstance(problem.solver, Geodesic) or not sets.present.all():  # Exact may look, and save the copy
        sets = sets.filled(geometry.encode(origin))

    estimate = algorithm(geometry, sets)
    center, radius, gap, intact = _measure(problem, geometry, points, sets, estimate, given)
    tol = problem.solver.tol
    closed = estimate.finished & intact if tol is None else gap <= tol
    status = torch.where(closed, Status.OK, torch.where(estimate.spread, Status.NONCONVEX, Status.STEP_LIMIT))
    status = status.masked_fill(empty, Status.EMPTY).masked_fill(invalid, Status.INVALID)
    center = select(~empty, center, origin.to(center.dtype))
    radius, gap = radius.masked_fill(empty, 0.0), gap.masked_fill(empty, 0.0)
    center, radius, gap = (select(~invalid, value, math.nan) for value in (center, radius, gap))
    weights = select(~invalid, estimate.weights.to(radius.dtype), math.nan).masked_fill(~present, 0.0)
    return Ball(center, radius, gap, weights, estimate.steps * ~(empty | invalid), status)


def _estimate(problem: Problem, geometry: Geometry, sets: Sets) -> Estimate:
    solver = problem.solver
    if isinstance(solver, Geodesic):
        return geodesic.solve(geometry, sets, solver)
    if isinstance(unscaled(geometry)[0], ConstantCurvature) and problem.nu is None and sets.radii is None:
        return active_set.solve(geometry, sets, solver)
    return newton.solve(geometry, sets, problem.nu, solver)


def _measure(
    problem: Problem, geometry: Geometry, points: Tensor, sets: Sets, estimate: Estimate, given: torch.dtype
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Round the centre, and take the radius from there. Also says whether the centre survived the rounding."""
    dtype = result_dtype(given)
    heaviest = estimate.weights.argmax(-1)
    point, code = take(points, heaviest), take(sets.codes, heaviest)
    center = geometry.decode(estimate.center).to(dtype)
    intact = geometry.contains(center.to(points.dtype))
    # A centre that is one of the points is returned bit for bit. That point also stands in for a lost centre.
    is_point = (estimate.center == code).all(-1)
    verbatim = is_point | ~intact
    center = select(verbatim, (point if given == dtype else geometry.decode(code)).to(dtype), center)
    base = geometry.encode(center.to(points.dtype))
    if given == dtype:
        base = select(verbatim, code, base)

    chart = geometry.chart(base, sets.codes)
    # Only a centre that is one of the points can have copies. Looking at that needs the host.
    same = None
    if isinstance(problem.solver, Geodesic) or verbatim.any():
        same = coincident(points, center)
        same = torch.where(sets.present, same, take(same, sets.present.to(torch.uint8).argmax(-1, keepdim=True)))
    radius, objective = (bound.nan_to_num(math.inf, math.inf) for bound in upper_bound(chart, sets, problem.nu, same))
    if problem.reports_objective:
        radius = objective
    rounded = round_up(radius, dtype)
    gap = ((objective - estimate.lower) + (rounded - radius)).clamp(min=0)
    return center, rounded, round_up(gap * (1 + epsilon(gap)), dtype), (intact | is_point) & radius.isfinite()
