"""Choose the algorithm, set aside the empty and invalid sets, and measure the ball that is returned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeb._memory import require_memory
from torchmeb._precision import epsilon, result_dtype, round_up
from torchmeb.ball import Ball, Status
from torchmeb.geometry.base import Geometry, select, take
from torchmeb.geometry.constant_curvature import ConstantCurvature
from torchmeb.geometry.scaled import unscaled
from torchmeb.solvers import active_set, geodesic, newton, wide_caps
from torchmeb.solvers.certificate import upper_bound
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem
from torchmeb.solvers.sets import Estimate, Sets

COPIES_OF_THE_POINTS = 12
"""What the tensor solvers hold at their peak, with some room."""


def solve(
    problem: Problem, points: Tensor, mask: Tensor | None, radii: Tensor | None, tensors: Sequence[Tensor]
) -> Ball:
    """One ball for each set of `(sets, n, *point_shape)` points."""
    dtype = problem.working_dtype(points, radii, tensors)
    geometry = problem.geometry(points, tensors, dtype)
    if 0 in points.shape[:2]:
        return empty_balls(geometry, points, len(points), dtype)

    def by_tensors(chosen: Tensor | slice, dual: Ball | None = None) -> Ball:
        subset = (None if value is None else value[chosen] for value in (mask, radii))
        return _solve_tensors(problem, geometry, points[chosen], *subset, dtype=dtype, dual=dual)

    ball = unsolved = None
    if problem.uses_kernel(points, radii):
        from torchmeb.solvers import compiled  # Numba is slow to import

        assert isinstance(problem.solver, Exact)
        ball, unsolved = compiled.solve(geometry, points, mask, problem.solver)
    if ball is None:
        ball = by_tensors(slice(None))
    elif unsolved is not None:
        _overwrite(ball, unsolved, by_tensors(unsolved))

    wide = _wide_sets(problem, geometry, ball, dtype) if problem.fits_kernel(radii) else None
    if wide is not None:
        first = _subset(ball, wide)
        second = by_tensors(wide, first)
        better = (first.status == Status.NONCONVEX) | (second.gap < first.gap)
        _overwrite(ball, wide[better], _subset(second, better))
    return ball


def empty_balls(geometry: Geometry, points: Tensor, count: int, dtype: torch.dtype) -> Ball:
    zeros = points.new_zeros(count, dtype=result_dtype(points.dtype))
    center = geometry.origin(zeros.to(dtype)).to(zeros.dtype).expand(count, *geometry.shape).contiguous()
    steps = torch.zeros_like(zeros, dtype=torch.int64)
    return Ball(center, zeros, zeros.clone(), zeros.new_zeros(points.shape[:2]), steps, steps + Status.EMPTY)


def valid_radii(radii: Tensor | None) -> Tensor | bool:
    return radii is None or (radii >= 0) & (radii < math.inf)


def coincident(points: Tensor, center: Tensor) -> Tensor:
    """`(sets, n)`: which points are the centre itself."""
    return (points == center.unsqueeze(1)).reshape(*points.shape[:2], -1).all(-1)


def _solve_tensors(
    problem: Problem,
    geometry: Geometry,
    points: Tensor,
    mask: Tensor | None,
    radii: Tensor | None,
    *,
    dtype: torch.dtype,
    dual: Ball | None,
) -> Ball:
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

    estimate = _estimate(problem, geometry, sets, dual)
    center, radius, gap, intact = _measure(problem, geometry, points, sets, estimate, given)
    tol = problem.solver.tol
    closed = estimate.finished & intact if tol is None else gap <= tol
    if dual is not None:
        closed = closed & ~estimate.spread
    status = torch.where(closed, Status.OK, torch.where(estimate.spread, Status.NONCONVEX, Status.STEP_LIMIT))
    status = status.masked_fill(empty, Status.EMPTY).masked_fill(invalid, Status.INVALID)
    center = select(~empty, center, origin.to(center.dtype))
    radius, gap = radius.masked_fill(empty, 0.0), gap.masked_fill(empty, 0.0)
    center, radius, gap = (select(~invalid, value, math.nan) for value in (center, radius, gap))
    weights = select(~invalid, estimate.weights.to(radius.dtype), math.nan).masked_fill(~present, 0.0)
    return Ball(center, radius, gap, weights, estimate.steps * ~(empty | invalid), status)


def _estimate(problem: Problem, geometry: Geometry, sets: Sets, dual: Ball | None) -> Estimate:
    solver = problem.solver
    if isinstance(solver, Geodesic):
        return geodesic.solve(geometry, sets, solver)
    if dual is not None:
        flat = Problem(("euclidean", 0), Exact(backend=solver.backend))
        return wide_caps.solve(geometry, sets, dual, lambda images, mask: solve(flat, images, mask, None, []))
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
    rounded = round_up(radius, dtype)
    gap = ((objective - estimate.lower) + (rounded - radius)).clamp(min=0)
    return center, rounded, round_up(gap * (1 + epsilon(gap)), dtype), (intact | is_point) & radius.isfinite()


def _wide_sets(problem: Problem, geometry: Geometry, ball: Ball, dtype: torch.dtype) -> Tensor | None:
    """The sets on a sphere whose barycentre is no good centre: near a hemisphere, or near the projection's pole."""
    space = unscaled(geometry)[0]
    assert isinstance(space, ConstantCurvature)
    if isinstance(problem.solver, Geodesic) or space.hadamard is True or not space.curvature > 0:
        return None
    wide = ball.status == Status.NONCONVEX
    if problem.solver.tol is None:
        eps = epsilon(ball.gap)
        rounding = geometry.resolution(geometry.encode(ball.center.to(dtype))) * (eps / torch.finfo(dtype).eps)
        wide |= (ball.status == Status.OK) & (ball.gap > (2e-12 + 128 * eps) * ball.radius + 32 * rounding)
    index = wide.nonzero().squeeze(-1)
    return index if len(index) else None


def _subset(ball: Ball, index: Tensor) -> Ball:
    return Ball(*[value[index] for value in vars(ball).values()])


def _overwrite(ball: Ball, index: Tensor, part: Ball) -> None:
    for whole, value in zip(vars(ball).values(), vars(part).values(), strict=True):
        whole[index] = value
