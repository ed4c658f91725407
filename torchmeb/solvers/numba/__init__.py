"""The CPU back end: kernels for constant curvature, compiled by Numba, which is slow to import and so loads late."""

import dataclasses

import torch

from torchmeb._numerics.modes import autograd_on
from torchmeb.ball import Ball
from torchmeb.solvers.backend import Attempt, Gradients, Solved
from torchmeb.solvers.options import Exact
from torchmeb.solvers.parts import padded_parts
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch.driver import empty_balls


def refusal(problem: Problem, batch: Batch) -> str | None:
    if not batch.points.is_cpu:
        return f"runs on the CPU, and the points are on {batch.points.device}"
    if problem.model is None:
        return "needs constant curvature, which this geometry lacks"
    if problem.nu is not None or batch.radii is not None or not isinstance(problem.solver, Exact):
        return "finds exact hard balls, without nu or radii"
    return None


def solve(problem: Problem, batch: Batch) -> Attempt[Ball]:
    from torchmeb.solvers.numba import arrays

    if batch.offsets is not None:
        whole, declined = empty_balls(problem, batch), []
        for part in padded_parts(batch):
            own, left = solve(problem, part.batch(batch))
            part.store_ball(whole, own)
            declined += [] if left is None else [part.sets[left]]
        return Attempt(whole, torch.cat(declined) if declined else None)
    assert isinstance(problem.solver, Exact)
    ball, unsolved = arrays.solve(problem.geometry(batch, torch.float64), batch.points, batch.mask, problem.solver)
    if ball is None:
        return Attempt(empty_balls(problem, batch), torch.arange(batch.count, device="cpu"))
    return Attempt(ball, unsolved)


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Attempt[Gradients]:
    from torchmeb.solvers.numba import arrays

    with autograd_on(batch.parameters, learnable) as leaves:
        geometry = problem.geometry(dataclasses.replace(batch, parameters=leaves), torch.float64)
        found = None if batch.offsets is not None else arrays.pull_back(geometry, batch.points, *solved[1:])
        if found is None:
            return Attempt(Gradients.zeros(batch, learnable), torch.arange(batch.count, device="cpu"))
        gradient, slopes = found
        if not learnable:
            return Attempt(Gradients(gradient, None, []))
        total = 0 * leaves[0].sum() + sum(value * slope for value, slope in slopes)
        return Attempt(Gradients(gradient, None, list(torch.autograd.grad(total, leaves, materialize_grads=True))))
