"""The CPU back end: kernels for constant curvature, compiled by Numba, which is slow to import and so loads late."""

from torchmeb.ball import Ball
from torchmeb.solvers.backend import Attempt, Gradients, Solved
from torchmeb.solvers.problem import Batch, Problem


def refusal(problem: Problem, batch: Batch) -> str | None:
    if not batch.points.is_cpu:
        return f"runs on the CPU, and the points are on {batch.points.device}"
    if problem.model is None:
        return "needs a Euclidean, spherical or hyperbolic space, and this manifold is none"
    if callable(getattr(problem.solver, "step_size", None)):
        return "cannot call a function for its step size"
    return None


def solve(problem: Problem, batch: Batch) -> Attempt[Ball]:
    from torchmeb.solvers.numba import forward

    return forward.solve(problem, batch)


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Attempt[Gradients]:
    from torchmeb.solvers.numba import backward

    return backward.pull_back(problem, batch, solved, learnable)
