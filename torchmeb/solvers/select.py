"""The only place that chooses a back end, or falls back from one."""

import functools

from torchmeb.ball import Ball
from torchmeb.solvers import numba as numba_backend
from torchmeb.solvers import torch as torch_backend
from torchmeb.solvers.backend import Backend, Gradients, Solved
from torchmeb.solvers.options import Exact
from torchmeb.solvers.parts import padded_parts, pull_back_parts, solve_parts
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch import driver, gradients, wide_caps

BACKENDS: dict[str, Backend] = {"numba": numba_backend, "torch": torch_backend}
"""In the order in which "auto" asks them. The last takes every call."""
ALIASES = {"cpu": "numba"}


def choose(problem: Problem, batch: Batch) -> Backend:
    """The back end for a call. Raises if the solver names one that cannot take it."""
    name = problem.solver.backend
    if name == "auto":
        return next(backend for backend in BACKENDS.values() if backend.refusal(problem, batch) is None)
    backend = BACKENDS[ALIASES.get(name, name)]
    refusal = backend.refusal(problem, batch)
    if refusal is not None:
        raise ValueError(f'backend="{name}" cannot be combined with this call: it {refusal}. Use backend="auto".')
    return backend


def solve(problem: Problem, batch: Batch) -> Ball:
    if batch.count == 0 or batch.points.numel() == 0:
        return driver.empty_balls(problem, batch)
    ball, declined = choose(problem, batch).solve(problem, batch)
    if declined is not None:
        solve_parts(ball, batch, declined, functools.partial(driver.solve, problem))
    _search_wide_sets(problem, batch, ball)
    return ball


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Gradients:
    if batch.count == 0 or batch.points.numel() == 0:
        return Gradients.zeros(batch, learnable)
    found, declined = choose(problem, batch).pull_back(problem, batch, solved, learnable)
    if declined is not None:
        by_tensors = functools.partial(gradients.pull_back, problem, learnable=learnable)
        pull_back_parts(found, batch, solved, declined, by_tensors)
    return found


def _search_wide_sets(problem: Problem, batch: Batch, ball: Ball) -> None:
    """Where a sphere's barycentre is no good centre, a search through flat balls replaces it."""
    wide = wide_caps.wide_sets(problem, batch, ball)
    if wide is None:
        return
    flat = Problem(("euclidean", 0), Exact(backend=problem.solver.backend))
    for part in padded_parts(batch, wide):
        better = wide_caps.improved(problem, part.batch(batch), part.ball(ball), functools.partial(solve, flat))
        part.store_ball(ball, better)
