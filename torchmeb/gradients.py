"""Implicit differentiation: gradients from the optimality conditions, whichever solver met them.

With vᵢ = log_x aᵢ, a ball satisfies Σ μᵢ vᵢ = 0, and dᵢ + rᵢ = R on its free support. Let (w, β) solve that
system's adjoint for the incoming gradients. Then the outgoing ones are those of Σ μᵢ ⟨w, vᵢ⟩ + Σ βᵢ (dᵢ + rᵢ)
with x held fixed. Only the support takes part, so neither n nor the number of steps matters.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._precision import epsilon, nonzero, pinned
from torchmeb.ball import Status
from torchmeb.geometry.base import Chart, Geometry, select, take
from torchmeb.solvers import newton
from torchmeb.solvers.certificate import outlier_budget, reweighted
from torchmeb.solvers.face import solve_on_face
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem
from torchmeb.solvers.sets import Sets, members
from torchmeb.solvers.simplex import weight_cap


class Solved(NamedTuple):
    """What the backward pass knows of each ball."""

    center: Tensor
    weights: Tensor
    status: Tensor
    center_gradient: Tensor | None
    radius_gradient: Tensor | None


def pull_back(
    problem: Problem,
    points: Tensor,
    mask: Tensor | None,
    radii: Tensor | None,
    tensors: Sequence[Tensor],
    solved: Solved,
    learnable: bool,
) -> list[Tensor]:
    """Gradients for the points, the radii if any, and the manifold's tensors if they are `learnable`."""
    if points.numel() and problem.uses_kernel(points, radii):
        found = _by_kernel(problem, points, tensors, solved, learnable)
        if found is not None:
            return found
    per_point, shared = zero_gradients(points, radii, tensors, learnable)
    gradients = [*per_point, *shared]
    if points.numel() == 0:
        return gradients

    live: Tensor | slice = slice(None)
    rows = torch.arange(len(points), device=points.device)
    if solved.status.max() >= Status.EMPTY:
        _poison(per_point, shared, mask, solved)
        live = rows = (solved.status < Status.EMPTY).nonzero().squeeze(-1)
        if len(rows) == 0:
            return gradients
    points, mask, radii = (None if value is None else value[live] for value in (points, mask, radii))  # type: ignore[assignment]
    solved = Solved(*[None if value is None else value[live] for value in solved])  # type: ignore[arg-type]

    index, parts = _on_support(problem, points, mask, radii, tensors, solved, learnable)
    places = (rows.unsqueeze(-1) * points.shape[1] + index).flatten()
    for gradient, part in zip(per_point, parts, strict=False):
        gradient.flatten(0, 1).index_add_(0, places, part.flatten(0, 1).to(gradient.dtype))
    for gradient, part in zip(shared, parts[len(per_point) :], strict=True):
        gradient += part.to(gradient)
    return gradients


def zero_gradients(
    points: Tensor, radii: Tensor | None, tensors: Sequence[Tensor], learnable: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """Zeros in the order of `pull_back`'s result: those with an entry per point, and the manifold's."""
    per_point = [value.new_zeros(value.shape) for value in (points, radii) if value is not None]
    return per_point, [tensor.new_zeros(tensor.shape) for tensor in tensors if learnable]


@contextlib.contextmanager
def _autograd_on(tensors: Sequence[Tensor], learnable: bool) -> Iterator[list[Tensor]]:
    """Gives the manifold's tensors as new leaves.

    Autograd is off in a backward pass and inside an operator. Leaving inference mode restores it in both.
    """
    with torch.inference_mode(False), torch.enable_grad():
        yield [tensor.detach().clone().requires_grad_(learnable) for tensor in tensors]


def _by_kernel(
    problem: Problem, points: Tensor, tensors: Sequence[Tensor], solved: Solved, learnable: bool
) -> list[Tensor] | None:
    from torchmeb.solvers import compiled  # Numba is slow to import

    with _autograd_on(tensors, learnable) as leaves:
        found = compiled.pull_back(problem.geometry(points, leaves, torch.float64), points, *solved[1:])
        if found is None:
            return None
        gradient, parameters = found
        if not learnable:
            return [gradient]
        total = 0 * leaves[0].sum() + sum(value * slope for value, slope in parameters)
        return [gradient, *torch.autograd.grad(total, leaves, materialize_grads=True)]


def _poison(per_point: list[Tensor], shared: list[Tensor], mask: Tensor | None, solved: Solved) -> None:
    """An invalid set passes NaN back, so that a gradient scaler sees it; unless its ball went unused."""
    used = torch.zeros_like(solved.status, dtype=torch.bool)
    for incoming in (solved.center_gradient, solved.radius_gradient):
        if incoming is not None:
            used |= (incoming != 0).reshape(len(used), -1).any(-1)
    used &= solved.status == Status.INVALID
    for gradient in per_point:
        gradient[used if mask is None else used.unsqueeze(-1) & mask] = math.nan
    for gradient in shared:
        gradient.masked_fill_(used.any().to(gradient.device), math.nan)


def _on_support(
    problem: Problem,
    points: Tensor,
    mask: Tensor | None,
    radii: Tensor | None,
    tensors: Sequence[Tensor],
    solved: Solved,
    learnable: bool,
) -> tuple[Tensor, list[Tensor]]:
    """The positions of the support, and the gradients there."""
    dtype = problem.working_dtype(points, radii, tensors)
    center, weights = solved.center.to(dtype), solved.weights
    chosen, boundary, cap = weights > 0, None, None
    if problem.nu is not None:
        cap, boundary = _soft_boundary(
            problem.geometry(points, tensors, dtype), problem.nu, points, mask, center, weights
        )
        chosen = chosen | boundary
    index, real = members(chosen)
    support, weights = take(points, index).to(dtype), take(weights, index).to(dtype) * real
    radii = None if radii is None else take(radii, index).to(dtype)
    if isinstance(problem.solver, Geodesic):
        center, weights = _polished(problem.geometry(points, tensors, dtype), support, real, radii, center)

    with _autograd_on(tensors, learnable) as tensors:
        support = support.clone().requires_grad_()
        geometry = problem.geometry(points, tensors, dtype)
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
            shares, pulls = _adjoint(chart, weights, radii, cap, edge, force, solved.radius_gradient)
        outputs, cotangents = [chart.distances], [shares]
        if pulls is not None:
            outputs, cotangents = [*outputs, vectors], [*cotangents, pulls]
        if solved.center_gradient is not None and learnable:  # the hyperboloid's x₀ follows its curvature
            outputs, cotangents = [*outputs, moved], [*cotangents, incoming]
        inputs = [support, *tensors] if learnable else [support]
        gradient, *rest = torch.autograd.grad(outputs, inputs, cotangents, materialize_grads=True)
    return index, [select(real, gradient, 0.0), *([] if radii is None else [shares * real]), *rest]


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
