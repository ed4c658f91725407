"""Choose the kernel for a solve, run it, and turn its arrays into a `Solution`."""

import numpy as np
import torch

from torchmeb.geometry.base import Geometry
from torchmeb.solvers.backend import Attempt
from torchmeb.solvers.numba import geodesic
from torchmeb.solvers.numba.arrays import as_sets
from torchmeb.solvers.numba.geometry.spaces import effort_of, factors_of
from torchmeb.solvers.numba.hard_ball import large_set
from torchmeb.solvers.numba.launch import run_on_sets
from torchmeb.solvers.numba.newton import solve as newton
from torchmeb.solvers.numba.sets import DECLINED, LARGE_SUPPORT, Balls, Limits, Sets, new_balls
from torchmeb.solvers.numba.space import Space
from torchmeb.solvers.options import Geodesic
from torchmeb.solvers.problem import Problem, Solution
from torchmeb.status import Status

NEWTON_STEPS = 200
PIVOTS_PER_MEMBER = 200
"""Both are far more than any set that converges has been seen to need."""
NEWTON_EFFORT = 4
EPSILONS = {np.dtype(kind).itemsize: float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}


def solve(problem: Problem) -> Attempt[Solution]:
    geometry = problem.geometry(torch.float64)
    sets = as_sets(problem, geometry)
    balls = new_balls(problem.count, sets.points.rows)
    if problem.offsets is not None:  # the kernels never see the points that are in no set
        sets.points.weights[: sets.offsets[0]] = 0
    unfinished = fill_balls(problem, sets, balls)
    unfinished += _decline_outside_subspace(geometry, problem, sets, balls)
    ball = Solution(
        center=torch.from_numpy(balls.centers.reshape(-1, *geometry.shape)),
        radius=torch.from_numpy(balls.radii),
        gap=torch.from_numpy(balls.gaps),
        weights=torch.from_numpy(sets.points.weights.reshape(problem.points.shape[:2])),
        steps=torch.from_numpy(balls.steps),
        status=torch.from_numpy(balls.statuses),
        capped=torch.from_numpy(sets.points.capped.reshape(problem.points.shape[:2])) if problem.is_soft else None,
    )
    if not unfinished:
        return Attempt(ball)
    origin = geometry.origin(ball.center.new_zeros((), dtype=torch.float64))
    balls.centers[balls.statuses == Status.EMPTY] = origin.numpy(force=True).reshape(-1)
    declined = np.flatnonzero(balls.statuses == DECLINED)
    return Attempt(ball, torch.from_numpy(declined) if len(declined) else None)


def fill_balls(problem: Problem, sets: Sets, balls: Balls) -> int:
    """Fill `balls` and the points' weights. Counts the sets that are empty or declined."""
    if sets.space is None:
        balls.statuses[:] = DECLINED
        return len(balls.statuses)
    solver = problem.solver
    if isinstance(solver, Geodesic):
        arguments = _limits(problem, balls, solver.steps), balls
        options = solver.steps, solver.step_size
        return run_on_sets(geodesic.solve_sets, sets, arguments, geodesic.workspace, *options, effort=solver.steps)
    if not _is_hard(problem, sets):
        return _solve_by_newton(problem, sets, balls, takes_over=False)
    steps = PIVOTS_PER_MEMBER * (min(sets.largest, sets.space.width) + 10)
    unfinished = large_set.solve(sets, _limits(problem, balls, steps), balls)
    left = int((balls.statuses == LARGE_SUPPORT).sum()) if unfinished else 0
    return unfinished - left + _solve_by_newton(problem, sets, balls, takes_over=True) if left else unfinished


def _is_hard(problem: Problem, sets: Sets) -> bool:
    """Whether the kernel for hard balls takes the call. A soft ball that may leave no point outside is a hard one."""
    if problem.radii is not None or problem.caps is not None or not isinstance(sets.space, Space):
        return False
    if problem.nu is None:
        return True
    # The route of a group must not depend on the others, and only hard balls are searched for beyond a hemisphere.
    return problem.nu * sets.largest <= 1 and problem.offsets is None and sets.space.curvature <= 0


def _solve_by_newton(problem: Problem, sets: Sets, balls: Balls, takes_over: bool) -> int:
    arguments = _limits(problem, balls, NEWTON_STEPS + min(sets.largest, sets.space.width)), balls
    options = problem.nu or 0.0, problem.caps is not None, problem.reports_objective, takes_over
    effort = NEWTON_EFFORT * effort_of(sets.space)
    return run_on_sets(newton.solve_sets, sets, arguments, newton.workspace, *options, effort=effort)


def _limits(problem: Problem, balls: Balls, own_steps: int) -> Limits:
    """A kernel stops after `own_steps`, unless the caller has set a limit."""
    given = getattr(problem.solver, "max_steps", own_steps)
    return Limits(
        float(problem.solver.tol or 0), int(given or own_steps), EPSILONS[balls.radii.itemsize], given is None
    )


def _decline_outside_subspace(geometry: Geometry, problem: Problem, sets: Sets, balls: Balls) -> int:
    """The kernels know only the whole sphere."""
    if all(getattr(factor.geometry, "projector", None) is None for factor in factors_of(geometry)):
        return 0
    outside = ~geometry.contains(problem.points.double())
    places = np.flatnonzero((outside if problem.mask is None else outside & problem.mask).numpy())
    items = np.searchsorted(sets.offsets, places[places >= sets.offsets[0]], side="right") - 1
    balls.statuses[items] = DECLINED
    return len(items)
