"""The reference back end: batched tensor operations, for every geometry on any device."""

import functools

from torchmeb.ball import Ball
from torchmeb.solvers.backend import Attempt, Gradients, Solved
from torchmeb.solvers.parts import pull_back_parts, solve_parts
from torchmeb.solvers.problem import Batch, Problem
from torchmeb.solvers.torch import driver, gradients


def refusal(problem: Problem, batch: Batch) -> str | None:
    return None


def solve(problem: Problem, batch: Batch) -> Attempt[Ball]:
    if batch.offsets is None:
        return Attempt(driver.solve(problem, batch))
    ball = driver.empty_balls(problem, batch)
    solve_parts(ball, batch, None, functools.partial(driver.solve, problem))
    return Attempt(ball)


def pull_back(problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Attempt[Gradients]:
    if batch.offsets is None:
        return Attempt(gradients.pull_back(problem, batch, solved, learnable))
    found = Gradients.zeros(batch, learnable)
    pull_back_parts(found, batch, solved, None, functools.partial(gradients.pull_back, problem, learnable=learnable))
    return Attempt(found)
