"""Algorithm 1's step sizes, and its certificate on Hadamard spaces.

This is plain arithmetic, so it serves one set of floats and a batch of tensors alike.
"""

import math
from collections.abc import Callable
from typing import Any

from torchmeb.solvers.options import Geodesic

Value = Any  # a float, or a tensor with one entry per set
StepRule = Callable[[int, Value], Value]


def step_rule(solver: Geodesic, hadamard: Value, first_radius: Value) -> StepRule:
    """The function (k, u/F) -> t, for F the squared radius of iterate k and u from `raise_bound`.

    `hadamard` is 1 where the curvature is at most zero, else 0. `first_radius` must be positive.
    """
    size = solver.step_size
    if callable(size):
        return lambda k, _: _checked(size(k), k)
    if not isinstance(size, str):
        return lambda k, _: float(size)
    if size == "adaptive":
        # With positive curvature u is no bound and can overtake F; the floor keeps the iterate moving.
        return lambda k, ratio: _larger((1 - ratio) / 2, (1 - hadamard) / (k + 2))

    constant = 1 / math.sqrt(2 * (solver.steps + 1))
    if solver.tol is not None:
        # The paper needs only 32 min F / tol² steps, and the first radius bounds min F.
        constant = _larger(constant, solver.tol / (8 * first_radius + 2 * solver.tol))
    if size == "constant":
        return lambda k, _: constant
    if size == "harmonic":
        return lambda k, _: _harmonic(k)
    return lambda k, _: hadamard * _harmonic(k) + (1 - hadamard) * constant


def raise_bound(bound: Value, step: Value, squared_radius: Value) -> Value:
    """u <- (1-t) u + t (1-t) F. From u = 0, each u is at most min F in any CAT(0) space."""
    return (1 - step) * (bound + step * squared_radius)


def _harmonic(k: int) -> float:
    # Theorem 1's 2/(k+1) is 2 at k = 0, a step to which its proof gives no weight.
    return min(1.0, 2 / (k + 1))


def _larger(first: Value, second: Value) -> Value:
    return (first + second + abs(first - second)) / 2


def _checked(step: float, k: int) -> float:
    if not 0 <= step <= 1:
        raise ValueError(f"step_size({k}) returned {step}, but a step must lie in [0, 1].")
    return float(step)
