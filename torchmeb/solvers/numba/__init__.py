"""The CPU back end: kernels compiled by Numba, which is slow to import and so loads late."""

import functools
import importlib
from types import ModuleType

from torch import Tensor

from torchmeb.geometry.recognition import GEOMETRIES, factor_names, unscaled_spec
from torchmeb.solvers.backend import Attempt, Gradients, Unavailable
from torchmeb.solvers.options import Geodesic
from torchmeb.solvers.problem import GramSolution, Problem, Solution

LARGEST_MATRIX = 96
"""Beyond this size, LAPACK and the torch back end are as fast as the kernels."""


def refusal(problem: Problem) -> str | None:
    if not problem.points.is_cpu:
        return f"runs on the CPU, and the points are on {problem.points.device}"
    if problem.model is None and (reason := _manifold_refusal(problem)) is not None:
        return reason
    if callable(getattr(problem.solver, "step_size", None)):
        return "cannot call a function for its step size"
    return None


def _manifold_refusal(problem: Problem) -> str | None:
    """For a manifold whose curvature is not constant."""
    if isinstance(problem.solver, Geodesic):
        return "runs Algorithm 1 only in Euclidean, spherical and hyperbolic space"
    kind = unscaled_spec(problem.spec)[0]
    if kind == "product":
        for position, (factor, _) in enumerate(unscaled_spec(problem.spec)[1:]):
            for name in factor_names(factor):
                if name not in GEOMETRIES or GEOMETRIES[name].model is None:
                    return f"has no kernel for factor {position} of this product, which is {_described(name)}"
        return None
    if kind not in ("affine_invariant", "log_euclidean"):
        return f"has no kernel for this manifold, which is {_described(kind)}"
    return f"takes matrices of up to {LARGEST_MATRIX} rows" if problem.points.shape[-1] > LARGEST_MATRIX else None


def _described(name: str) -> str:
    return {
        "affine_invariant": "the affine-invariant SPD manifold",
        "log_euclidean": "the log-Euclidean SPD manifold",
        "bures_wasserstein": "the Bures-Wasserstein manifold",
        "hermitian": "one of complex matrices",
    }.get(name, "not one that torchmeb knows")


def solve(problem: Problem) -> Attempt[Solution]:
    return _load("forward").solve(problem)


def backward(
    problem: Problem, solution: Solution, grad_center: Tensor | None, grad_radius: Tensor | None, learnable: bool
) -> Attempt[Gradients]:
    return _load("backward_pass").backward(problem, solution, grad_center, grad_radius, learnable)


def solve_gram(gram: Tensor, present: Tensor, caps: Tensor | None, noise: Tensor) -> GramSolution:
    return _load("kernel_balls").solve_gram(gram, present, caps, noise)


@functools.cache
def _load(name: str) -> ModuleType:
    """A module of kernels. It imports Numba and SciPy, which can fail in many ways."""
    try:
        if not importlib.import_module("numba").config.DISABLE_JIT:
            return importlib.import_module(f"{__name__}.{name}")
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise Unavailable(
            f"torchmeb's CPU kernels cannot be imported ({type(error).__name__}: {error}). "
            "Install versions that fit each other, with `pip install --upgrade numba scipy`."
        ) from error
    raise Unavailable("torchmeb's CPU kernels cannot run while NUMBA_DISABLE_JIT is set. Unset it to get them back.")
