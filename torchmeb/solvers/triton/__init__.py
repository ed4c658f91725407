"""The GPU back end: kernels for constant curvature. Triton is optional and slow to import, so it loads late."""

import importlib.util
import os
from types import ModuleType

import torch
from torch import Tensor

from torchmeb.geometry.recognition import Spec, model_of, unscaled_spec
from torchmeb.solvers.backend import Attempt, Gradients
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem, Solution
from torchmeb.solvers.tables import Pairs
from torchmeb.solvers.triton import shapes
from torchmeb.status import Status

INSTALLED = importlib.util.find_spec("triton") is not None
MOST_SORTED = 4096
"""The most points, and groups, for the kernel that sorts them. Its work grows with the square."""


def is_gpu(device: torch.device) -> bool:
    """ROCm's devices are called "cuda" too."""
    return device.type == "cuda"


def refusal(problem: Problem) -> str | None:
    points = problem.points
    if not (is_gpu(points.device) or points.is_meta or (points.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")):
        return f"runs on CUDA and ROCm devices, and the points are on {points.device}"
    if isinstance(problem.solver, Geodesic) and callable(problem.solver.step_size):
        return "cannot call a Python function for the step size"
    if problem.count > shapes.MOST_SETS or points.shape[1] > shapes.MOST_POINTS:
        return f"takes at most {shapes.MOST_SETS:,} sets of {shapes.MOST_POINTS:,} points"
    return _refusal_of_space(problem.spec)


def is_worthwhile(problem: Problem) -> bool:
    """Not in the interpreter, nor where a few programs would have to do what tensor operations spread out."""
    return is_gpu(problem.points.device) and (not shapes.is_large(problem) or shapes.is_scanned(problem))


def takes_table(pairs: Pairs) -> bool:
    x, y = pairs.x, pairs.y
    if not is_gpu(x.device) or y.device != x.device or x.is_complex() or y.is_complex() or x.shape[1:] != y.shape[1:]:
        return False
    size = len(x) if pairs.paired else len(x) * len(y)
    fits = 0 < size <= shapes.MOST_PAIRS and max(len(x), len(y)) <= shapes.MOST_SETS
    return fits and (len(x) == len(y) or not pairs.paired) and _refusal_of_space(pairs.spec) is None


def takes_groups(problem: Problem) -> bool:
    """The kernel that sorts a minibatch has no gradient, and is not worth compiling for another back end."""
    points = problem.points
    if not is_gpu(points.device) or problem.solver.backend not in ("auto", "triton") or torch.is_grad_enabled():
        return False
    is_small = points.shape[0] == 1 and max(points.shape[1], problem.groups or 0) <= MOST_SORTED
    return is_small and points.numel() > 0 and refusal(problem) is None


def group_calls() -> ModuleType:
    return importlib.import_module("torchmeb.solvers.triton.groups")


def table_calls() -> ModuleType:
    return importlib.import_module("torchmeb.solvers.triton.tables")


def solve(problem: Problem) -> Attempt[Solution]:
    from torchmeb.solvers.triton import calls

    ball = calls.solve(problem)
    return Attempt(ball, _unfinished(problem, ball))


def backward(
    problem: Problem, solution: Solution, grad_center: Tensor | None, grad_radius: Tensor | None, learnable: bool
) -> Attempt[Gradients]:
    from torchmeb.solvers.triton import calls

    declined = None
    if isinstance(problem.solver, Geodesic):
        # Algorithm 1's centre meets no optimality condition. The exact ball of the points that it visited does.
        visited = problem.replace(solver=Exact(), mask=solution.weights > 0)
        ball = calls.solve(visited)
        declined = _unfinished(visited, ball)
        status = solution.status if declined is None else solution.status.index_fill(0, declined, Status.EMPTY)
        solution = solution._replace(center=ball.center, weights=ball.weights, status=status)
    return Attempt(calls.backward(problem, solution, grad_center, grad_radius, learnable), declined)


def _unfinished(problem: Problem, ball: Solution) -> Tensor | None:
    """The sets for the torch back end. This reads on the host, so it looks only where the kernel has known limits."""
    if not problem.may_wait and shapes.sets_are_small(problem):
        return None
    may_be_positive = unscaled_spec(problem.spec)[0] in ("sphere", "stereographic")
    if not may_be_positive and (isinstance(problem.solver, Geodesic) or shapes.support_fits(problem)):
        return None
    unfinished = (ball.status == Status.STEP_LIMIT).nonzero().squeeze(-1)
    return unfinished if len(unfinished) else None


def _refusal_of_space(spec: Spec) -> str | None:
    if not INSTALLED:
        return "needs Triton, which is not installed"
    if model_of(spec) is None:
        return "needs constant curvature, which this geometry lacks"
    if unscaled_spec(spec) == ("sphere", 1):
        return "takes whole spheres, without a subspace"
    return None
