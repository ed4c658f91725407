"""The only place that chooses a back end, or falls back from one."""

import functools
import warnings
from collections.abc import Callable

from torch import Tensor

from torchmeb.geometry.recognition import EUCLIDEAN
from torchmeb.solvers import numba as numba_backend
from torchmeb.solvers import self_check
from torchmeb.solvers import torch as torch_backend
from torchmeb.solvers import triton as triton_backend
from torchmeb.solvers.backend import Attempt, Backend, Gradients, Result, Unavailable
from torchmeb.solvers.options import Exact
from torchmeb.solvers.parts import backward_parts, padded_parts, solve_parts
from torchmeb.solvers.problem import GramSolution, Problem, Solution
from torchmeb.solvers.tables import Pairs
from torchmeb.solvers.torch import forward, kernel_balls, wide_sets
from torchmeb.solvers.torch.backward import backward_padded

BACKENDS: dict[str, Backend] = {"numba": numba_backend, "triton": triton_backend, "torch": torch_backend}
ALIASES = {"cpu": "numba"}

_unavailable: dict[Backend, str] = {}
"""The back ends that have failed to start, and why. A second try could take as long as a compilation, at every call."""


def choose(problem: Problem) -> Backend:
    """The back end for a call. Raises if the solver names one that cannot take it."""
    name = problem.solver.backend
    if name == "auto":
        kernels = triton_backend if triton_backend.is_worthwhile(problem) else numba_backend
        return kernels if kernels.refusal(problem) is None else torch_backend
    backend = BACKENDS[ALIASES.get(name, name)]
    refusal = backend.refusal(problem)
    if refusal is not None:
        raise ValueError(f'backend="{name}" cannot be combined with this call: it {refusal}. Use backend="auto".')
    return backend


def solve(problem: Problem) -> Solution:
    if problem.count == 0 or problem.points.numel() == 0:
        return forward.empty_balls(problem)
    backend, (solution, declined) = _attempt(problem, lambda backend: backend.solve(problem))
    if declined is not None:
        solve_parts(solution, problem, declined, forward.solve_padded)
    # The GPU kernels decline every wide set, which spares a second wait for the device.
    if declined is not None or backend is not triton_backend:
        _search_wide_sets(problem, solution)
    return solution


def backward(
    problem: Problem, solution: Solution, grad_center: Tensor | None, grad_radius: Tensor | None, learnable: bool
) -> Gradients:
    if problem.count == 0 or problem.points.numel() == 0:
        return Gradients.zeros(problem, learnable)
    _, (found, declined) = _attempt(
        problem, lambda backend: backend.backward(problem, solution, grad_center, grad_radius, learnable)
    )
    if declined is not None:
        backward_parts(found, problem, solution, grad_center, grad_radius, declined, backward_padded)
    return found


def solve_gram(gram: Tensor, present: Tensor, caps: Tensor | None, noise: Tensor) -> GramSolution:
    """The weights for `(sets, n, n)` Gram matrices, which may be asymmetric or indefinite by rounding.

    `noise` is how wrong each set's entries may be, so scores that differ by less need not be told apart. Each set has
    a point, and its `caps` are as `solver_caps` gives them. The rows and columns of absent points are zero.
    """
    run = functools.partial(numba_backend.solve_gram, gram, present, caps, noise)
    found = _if_available(numba_backend, run) if gram.is_cpu else None
    return kernel_balls.solve_gram(gram, present, caps) if found is None else found


def has_sorting_kernel(problem: Problem) -> bool:
    """Whether a GPU kernel sorts these points by group, and passes its check on this device."""
    return triton_backend.takes_groups(problem) and _passes(self_check.sorting_fault(problem.points), problem.points)


def has_table_kernel(pairs: Pairs) -> bool:
    """Whether a GPU kernel takes this table of distances, and passes its check on this device."""
    return triton_backend.takes_table(pairs) and _passes(self_check.table_fault(pairs), pairs.x)


def _passes(fault: str | None, points: Tensor) -> bool:
    if fault is not None:
        self_check.warn_once(points.device, fault)
    return fault is None


def _attempt(problem: Problem, run: Callable[[Backend], Attempt[Result]]) -> tuple[Backend, Attempt[Result]]:
    """Run a pass on the chosen back end or, if that cannot start in this process, on the torch back end."""
    backend = _trusted(problem)
    found = _if_available(backend, lambda: run(backend)) if problem.solver.backend == "auto" else run(backend)
    return (torch_backend, run(torch_backend)) if found is None else (backend, found)


def _if_available(backend: Backend, run: Callable[[], Result]) -> Result | None:
    if backend in _unavailable:
        return None
    try:
        return run()
    except Unavailable as error:
        message = f"{error} Until then torchmeb uses tensor operations, which give the same balls more slowly."
    if _unavailable.setdefault(backend, message) is message:  # of several threads, one warns
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None


def _trusted(problem: Problem) -> Backend:
    """The chosen back end, unless that is a GPU kernel which fails its check on this device."""
    backend = choose(problem)
    fault = self_check.ball_fault(problem) if backend is triton_backend else None
    if fault is None:
        return backend
    if problem.solver.backend != "auto":
        raise RuntimeError(f'backend="triton" failed its check on {problem.points.device}. Use backend="auto". {fault}')
    self_check.warn_once(problem.points.device, fault)
    return torch_backend


def _search_wide_sets(problem: Problem, solution: Solution) -> None:
    """Where a sphere's barycentre is no good centre, a search through flat balls replaces it."""
    wide = wide_sets.find(problem, solution)
    if wide is None:
        return
    flat = functools.partial(Problem, EUCLIDEAN, Exact(backend=problem.solver.backend))
    for part in padded_parts(problem, wide):
        better = wide_sets.improved(
            part.problem(problem), part.solution(solution), lambda points, mask: solve(flat(points, mask))
        )
        part.store_solution(solution, better)
