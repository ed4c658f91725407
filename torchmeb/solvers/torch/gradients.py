"""Implicit differentiation: gradients from the optimality conditions, whichever solver met them.

With vᵢ = log_x aᵢ, a ball satisfies Σ μᵢ vᵢ = 0, and dᵢ + rᵢ = R on its free support. Let (w, β) solve that
system's adjoint for the incoming gradients. Then the outgoing ones are those of Σ μᵢ ⟨w, vᵢ⟩ + Σ βᵢ (dᵢ + rᵢ)
with x held fixed. Only the support takes part, so neither n nor the number of steps matters.
"""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.modes import autograd_on
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import nonzero, pinned, select, take
from torchmeb.ball import Status
from torchmeb.geometry.base import Chart, Geometry
from torchmeb.solvers.backend import Gradients, Solved
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.parts import pull_back_parts
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch import newton
from torchmeb.solvers.torch.certificate import outlier_budget, reweighted
from torchmeb.solvers.torch.face import solve_on_face
from torchmeb.solvers.torch.sets import Sets, members
from torchmeb.solvers.torch.simplex import weight_cap


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Gradients:
    """For a padded batch."""
    gradients = Gradients.zeros(batch, learnable)
    has_ball = (solved.status != Status.EMPTY) & (solved.status != Status.INVALID)
    if not has_ball.all():
        _poison(gradients, batch.mask, solved)
        if has_ball.any():
            rows = has_ball.nonzero().squeeze(-1)
            pull_back_parts(gradients, batch, solved, rows, functools.partial(pull_back, problem, learnable=learnable))
        return gradients

    index, own = _on_support(problem, batch, solved, learnable)
    rows = torch.arange(batch.count, device=index.device)
    places = (rows.unsqueeze(-1) * batch.points.shape[1] + index).flatten()
    for whole, part in [(gradients.points, own.points), (gradients.radii, own.radii)]:
        if whole is not None and part is not None:
            whole.flatten(0, 1).index_add_(0, places, part.flatten(0, 1).to(whole.dtype))
    for total, share in zip(gradients.parameters, own.parameters, strict=True):
        total += share.to(total)
    return gradients


def _poison(gradients: Gradients, mask: Tensor | None, solved: Solved) -> None:
    """An invalid set passes NaN back, so that a gradient scaler sees it; unless its ball went unused."""
    used = torch.zeros_like(solved.status, dtype=torch.bool)
    for incoming in (solved.center_gradient, solved.radius_gradient):
        if incoming is not None:
            used |= (incoming != 0).reshape(len(used), -1).any(-1)
    used &= solved.status == Status.INVALID
    for gradient in (gradients.points, gradients.radii):
        if gradient is not None:
            gradient[used if mask is None else used.unsqueeze(-1) & mask] = math.nan
    for gradient in gradients.parameters:
        gradient.masked_fill_(used.any().to(gradient.device), math.nan)


def _on_support(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> tuple[Tensor, Gradients]:
    """The positions of the support, and the gradients there."""
    points, mask, radii = batch.points, batch.mask, batch.radii
    dtype = problem.working_dtype(batch)
    center, weights = solved.center.to(dtype), solved.weights
    chosen, boundary, cap = weights > 0, None, None
    if problem.nu is not None:
        cap, boundary = _soft_boundary(problem.geometry(batch, dtype), problem.nu, points, mask, center, weights)
        chosen = chosen | boundary
    index, real = members(chosen)
    support, weights = take(points, index).to(dtype), take(weights, index).to(dtype) * real
    radii = None if radii is None else take(radii, index).to(dtype)
    if isinstance(problem.solver, Geodesic):
        center, weights = _polished(problem.geometry(batch, dtype), support, real, radii, center)

    with autograd_on(batch.parameters, learnable) as tensors:
        support = support.clone().requires_grad_()
        geometry = problem.geometry(dataclasses.replace(batch, parameters=tensors), dtype)
        base, codes = geometry.encode(center.clone()), geometry.encode(support)
        # A centre that is one of the points must be at distance 0, not at a rounding error's.
        share, heaviest = weights.max(-1)
        chart = geometry.chart(select(share == 1, pinned(base, take(codes, heaviest)), base), codes)
        force = None
        if solved.center_gradient is not None or boundary is not None:
            vectors = chart.vectors
            force = torch.zeros_like(vectors[:, 0])
        if solved.center_gradient is not None:
            still = torch.zeros_like(vectors[:, 0], requires_grad=True)
            moved, incoming = geometry.decode(chart.exp(still)), solved.center_gradient.to(dtype)
            (force,) = torch.autograd.grad(moved, still, incoming, retain_graph=learnable)
        with torch.no_grad():
            edge = None if boundary is None else take(boundary, index) & real
            by_radius = None if problem.reports_objective else solved.radius_gradient
            shares, pulls = _adjoint(chart, weights, radii, cap, edge, force, by_radius)
            if problem.reports_objective and solved.radius_gradient is not None:  # the envelope theorem again
                root = nonzero(norm(weights.sqrt() * chart.distances))
                shares = shares + (solved.radius_gradient / root).unsqueeze(-1) * weights * chart.distances
        outputs, cotangents = [chart.distances], [shares]
        if pulls is not None:
            outputs, cotangents = [*outputs, vectors], [*cotangents, pulls]
        if solved.center_gradient is not None and learnable:  # the hyperboloid's x₀ follows its curvature
            outputs, cotangents = [*outputs, moved], [*cotangents, incoming]
        inputs = [support, *tensors] if learnable else [support]
        gradient, *rest = torch.autograd.grad(outputs, inputs, cotangents, materialize_grads=True)
    return index, Gradients(select(real, gradient, 0.0), None if radii is None else shares * real, rest)


def _adjoint(
    chart: Chart,
    weights: Tensor,
    radii: Tensor | None,
    cap: Tensor | None,
    boundary: Tensor | None,
    force: Tensor | None,
    radius_gradient: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """β, and μᵢ w. A hard radius needs no solve: by the envelope theorem its β is the weights."""
    shares = torch.zeros_like(weights)
    if radius_gradient is not None:
        shares = radius_gradient.unsqueeze(-1) * (weights if boundary is None else boundary.to(weights.dtype))
    if force is None:
        return shares, None

    directions = chart.vectors / nonzero(chart.distances).unsqueeze(-1)
    free = weights > 0
    if cap is not None:  # a soft radius is the distance to one point, and moves with the centre
        force, free = force - (shares.unsqueeze(-1) * directions).sum(-2), free & (weights < cap)
    pulls = reweighted(weights, chart.distances, radii, -1)
    hessian = None if chart.geometry.flat else chart.hessian(pulls)
    index, real = members(free)
    step, multipliers = solve_on_face(hessian, take(directions, index), real, force, None, 256 * epsilon(force))
    return shares.scatter_add(-1, index, multipliers * real), pulls.unsqueeze(-1) * step.unsqueeze(-2)


def _soft_boundary(
    geometry: Geometry, nu: float, points: Tensor, mask: Tensor | None, center: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The weight from which a point counts as capped, and the point that sets the radius: the furthest other."""
    present = torch.ones_like(weights, dtype=torch.bool) if mask is None else mask
    cap = weight_cap(outlier_budget(present, nu, center)) * (1 - 64 * epsilon(weights))
    inside = present & (weights < cap)
    distances = geometry.distance(geometry.encode(center).unsqueeze(1), geometry.encode(points.to(center.dtype)))
    furthest = torch.where(inside, distances, -1).argmax(-1, keepdim=True)
    return cap, torch.zeros_like(inside).scatter_(-1, furthest, True) & inside


def _polished(
    geometry: Geometry, visited: Tensor, real: Tensor, radii: Tensor | None, center: Tensor
) -> tuple[Tensor, Tensor]:
    """Algorithm 1's centre meets no optimality condition. The exact ball of the points that it visited does."""
    sets = Sets(geometry.encode(visited), real, radii)
    estimate = newton.solve(geometry, sets, None, Exact(), start=geometry.encode(center))
    return geometry.decode(estimate.center), estimate.weights
