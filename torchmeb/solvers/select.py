"""The only place that chooses a back end, or falls back from one."""

import functools

from torchmeb.ball import Ball
from torchmeb.geometry.recognition import EUCLIDEAN
from torchmeb.solvers import numba as numba_backend
from torchmeb.solvers import self_check
from torchmeb.solvers import torch as torch_backend
from torchmeb.solvers import triton as triton_backend
from torchmeb.solvers.backend import Backend, Gradients, Solved
from torchmeb.solvers.options import Exact
from torchmeb.solvers.parts import padded_parts, pull_back_parts, solve_parts
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.tables import Pairs
from torchmeb.solvers.torch import driver, gradients, wide_caps

BACKENDS: dict[str, Backend] = {"numba": numba_backend, "triton": triton_backend, "torch": torch_backend}
ALIASES = {"cpu": "numba"}


def choose(problem: Problem, batch: Batch) -> Backend:
    """The back end for a call. Raises if the solver names one that cannot take it."""
    name = problem.solver.backend
    if name == "auto":
        kernels = triton_backend if triton_backend.is_worthwhile(problem, batch) else numba_backend
        return kernels if kernels.refusal(problem, batch) is None else torch_backend
    backend = BACKENDS[ALIASES.get(name, name)]
    refusal = backend.refusal(problem, batch)
    if refusal is not None:
        raise ValueError(f'backend="{name}" cannot be combined with this call: it {refusal}. Use backend="auto".')
    return backend


def solve(problem: Problem, batch: Batch) -> Ball:
    if batch.count == 0 or batch.points.numel() == 0:
        return driver.empty_balls(problem, batch)
    backend = _trusted(problem, batch)
    ball, declined = backend.solve(problem, batch)
    if declined is not None:
        solve_parts(ball, batch, declined, functools.partial(driver.solve, problem))
    # The GPU kernels decline every wide set, which spares a second wait for the device.
    if declined is not None or backend is not triton_backend:
        _search_wide_sets(problem, batch, ball)
    return ball


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Gradients:
    if batch.count == 0 or batch.points.numel() == 0:
        return Gradients.zeros(batch, learnable)
    found, declined = _trusted(problem, batch).pull_back(problem, batch, solved, learnable)
    if declined is not None:
        by_tensors = functools.partial(gradients.pull_back, problem, learnable=learnable)
        pull_back_parts(found, batch, solved, declined, by_tensors)
    return found


def has_table_kernel(pairs: Pairs) -> bool:
    """Whether a GPU kernel takes this table of distances, and passes its check on this device."""
    if not triton_backend.takes_table(pairs):
        return False
    fault = self_check.table_fault(pairs)
    if fault is not None:
        self_check.warn_once(pairs.x.device, fault)
    return fault is None


def _trusted(problem: Problem, batch: Batch) -> Backend:
    """The chosen back end, unless that is a GPU kernel which fails its check on this device."""
    backend = choose(problem, batch)
    fault = self_check.ball_fault(problem, batch) if backend is triton_backend else None
    if fault is None:
        return backend
    if problem.solver.backend != "auto":
        raise RuntimeError(f'backend="triton" failed its check on {batch.points.device}. Use backend="auto". {fault}')
    self_check.warn_once(batch.points.device, fault)
    return torch_backend


def _search_wide_sets(problem: Problem, batch: Batch, ball: Ball) -> None:
    """Where a sphere's barycentre is no good centre, a search through flat balls replaces it."""
    wide = wide_caps.wide_sets(problem, batch, ball)
    if wide is None:
        return
    flat = Problem(EUCLIDEAN, Exact(backend=problem.solver.backend))
    for part in padded_parts(batch, wide):
        better = wide_caps.improved(problem, part.batch(batch), part.ball(ball), functools.partial(solve, flat))
        part.store_ball(ball, better)
