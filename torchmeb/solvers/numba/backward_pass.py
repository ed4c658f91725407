"""The backward pass: run its kernels, and turn their arrays into `Gradients`."""

import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype
from torchmeb._numerics.modes import autograd_on
from torchmeb.solvers.backend import Attempt, Gradients
from torchmeb.solvers.numba.arrays import as_array, as_sets
from torchmeb.solvers.numba.forward import fill_balls
from torchmeb.solvers.numba.geometry.interface import Derivatives
from torchmeb.solvers.numba.geometry.spaces import effort_of, factors_of
from torchmeb.solvers.numba.hard_ball import backward as hard_ball
from torchmeb.solvers.numba.launch import run_on_sets
from torchmeb.solvers.numba.newton import backward as newton
from torchmeb.solvers.numba.runtime.views import with_fields
from torchmeb.solvers.numba.sets import EMPTY, INVALID, OK, Incoming, Outgoing, Sets, new_balls
from torchmeb.solvers.numba.space import Space
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem, Solution


def backward(
    problem: Problem, solution: Solution, grad_center: Tensor | None, grad_radius: Tensor | None, learnable: bool
) -> Attempt[Gradients]:
    sets = as_sets(problem, problem.geometry(torch.float64), solution)
    if sets.space is None:
        return Attempt(Gradients.zeros(problem, learnable), torch.arange(problem.count, device="cpu"))
    incoming = _incoming(problem, solution, grad_center, grad_radius)
    if isinstance(problem.solver, Geodesic):
        sets, incoming = _made_exact(problem, sets, incoming)
    outgoing, declined = _run(problem, sets, incoming, learnable)
    gradients = Gradients(
        points=_shaped_as(outgoing.points, problem.points),
        radii=None if problem.radii is None else _shaped_as(outgoing.radii, problem.radii),
        caps=None if problem.caps is None else _shaped_as(outgoing.caps, problem.caps),
        parameters=_to_parameters(problem, outgoing) if learnable else [],
    )
    return Attempt(gradients, torch.from_numpy(np.flatnonzero(~outgoing.finished)) if declined else None)


def _incoming(problem: Problem, solution: Solution, grad_center: Tensor | None, grad_radius: Tensor | None) -> Incoming:
    dtype = result_dtype(problem.points.dtype)
    count = len(solution.status)
    centers = as_array(solution.center, dtype).reshape(count, -1)
    return Incoming(
        centers=centers,
        statuses=as_array(solution.status, torch.int64),
        grad_centers=centers if grad_center is None else as_array(grad_center, dtype).reshape(count, -1),
        grad_radii=np.zeros(count, centers.dtype) if grad_radius is None else as_array(grad_radius, dtype),
        has_grad_centers=grad_center is not None,
        is_soft=problem.is_soft,
        reports_objective=problem.reports_objective,
        epsilon=torch.finfo(dtype).eps,
    )


def _made_exact(problem: Problem, sets: Sets, incoming: Incoming) -> tuple[Sets, Incoming]:
    """Algorithm 1's centre meets no optimality condition. The exact ball of the points that it visited does."""
    shares = sets.points.weights
    points = with_fields(sets.points, weights=np.empty_like(shares), mask=shares > 0, has_mask=True)
    visited = with_fields(sets, points=points, in_focus=points)
    balls = new_balls(problem.count, points.rows)
    fill_balls(problem.replace(solver=Exact()), visited, balls)
    # A set without an exact ball passes for an invalid one, which the kernel declines.
    statuses = np.where((balls.statuses == OK) | (incoming.statuses == EMPTY), balls.statuses, INVALID)
    return visited, with_fields(incoming, centers=balls.centers, statuses=statuses)


def _run(problem: Problem, sets: Sets, incoming: Incoming, learnable: bool) -> tuple[Outgoing, int]:
    space, points, n, count = sets.space, sets.points, sets.largest, len(incoming.statuses)
    curvatures, units = np.zeros((2, count, getattr(space, "factor_count", 1)))
    outgoing = Outgoing(
        points=np.zeros(points.rows.shape, points.rows.dtype),
        radii=np.zeros(len(points.radii)),
        caps=np.zeros(len(points.caps)),
        curvatures=curvatures,
        units=units,
        finished=np.zeros(count, np.bool_),
    )
    if isinstance(space, Space) and not problem.is_soft and problem.radii is None:
        arguments: tuple = (incoming, outgoing)
        left = run_on_sets(
            hard_ball.differentiate_sets, sets, arguments, hard_ball.workspace, incoming.has_grad_centers, effort=1
        )
        if left == 0 or left == (incoming.statuses == INVALID).sum():
            return outgoing, left
    arguments = (incoming, outgoing, Derivatives(outgoing.points, curvatures[0], units[0], learnable))
    most_capped = n if points.has_caps else int((problem.nu or 0) * n)
    effort = effort_of(space)
    return outgoing, run_on_sets(
        newton.differentiate_sets, sets, arguments, newton.workspace, most_capped, effort=effort
    )


def _shaped_as(values: np.ndarray, like: Tensor) -> Tensor:
    shaped = torch.from_numpy(values.reshape(like.shape))
    return shaped if shaped.dtype == like.dtype else shaped.to(like.dtype)


def _to_parameters(problem: Problem, outgoing: Outgoing) -> list[Tensor]:
    """From each factor's curvature and unit to the tensors that they are made of."""
    with autograd_on(problem.parameters, True) as leaves:
        geometry = problem.replace(parameters=leaves).geometry(torch.float64)
        grad_curvatures, grad_units = outgoing.curvatures.sum(0).tolist(), outgoing.units.sum(0).tolist()
        total = 0 * leaves[0].sum()  # a sphere's projector enters neither
        for factor, grad_curvature, grad_unit in zip(factors_of(geometry), grad_curvatures, grad_units, strict=True):
            total = total + factor.curvature * grad_curvature + factor.unit * grad_unit
        return list(torch.autograd.grad(total, leaves, materialize_grads=True))
