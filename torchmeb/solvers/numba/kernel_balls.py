"""The quadratic program of a ball whose points are known only by their Gram matrix K."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype
from torchmeb.solvers.numba import launch, quadratic_program
from torchmeb.solvers.numba.arrays import as_array
from torchmeb.solvers.numba.quadratic_program import Methods, methods_workspace
from torchmeb.solvers.numba.quadratic_program.gram import gram_of_matrix
from torchmeb.solvers.numba.quadratic_program.program import (
    QuadraticProgram,
    fill_caps,
    program_workspace,
    settle,
    solver_cap,
)
from torchmeb.solvers.numba.runtime.jit import kernel, stage
from torchmeb.solvers.numba.runtime.threads import Queue, advance
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.selection import argmax, weighted_quantile
from torchmeb.solvers.numba.sets import OK, STEP_LIMIT
from torchmeb.solvers.numba.vectors import add_multiple
from torchmeb.solvers.problem import GramSolution

SAMPLE = 64
"""The first weights go to the points that are furthest from the mean of so many."""


@record
class GramSets:
    rows: Table
    """Of all the sets."""
    caps: Table
    """Zero for an absent point."""
    noises: Vector
    """How far rounding may have made each matrix from semidefinite."""
    weights: Table
    capped: Table
    steps: Indices
    statuses: Indices


@record
class KernelBallWorkspace:
    program: QuadraticProgram
    methods: Methods
    least_noise: float


def workspace(n: int, dtype: np.dtype) -> KernelBallWorkspace:
    program = program_workspace(gram_of_matrix(np.empty((0, n), dtype)), n)
    return KernelBallWorkspace(program, methods_workspace(program.gram, n), program.noise)


def solve_gram(gram: Tensor, present: Tensor, caps: Tensor | None, noise: Tensor) -> GramSolution:
    sets, n = present.shape
    rows = as_array(gram, result_dtype(gram.dtype)).reshape(sets * n, n)
    bounds = np.where(present.numpy(), math.inf if caps is None else as_array(caps, torch.float64), 0.0)
    steps, statuses = np.empty(sets, np.int64), np.empty(sets, np.int64)
    weights, capped = np.empty((sets, n)), np.empty((sets, n), np.bool_)
    matrices = GramSets(rows, bounds, as_array(noise, torch.float64).reshape(-1), weights, capped, steps, statuses)
    job = launch.Job(_solve_sets, (matrices,), variant=rows.dtype.name, sizes=n)
    launch.run(job, lambda: workspace(n, rows.dtype), sets, rows.size, n)
    return GramSolution(*map(torch.from_numpy, (weights, capped, steps, statuses)))


@kernel
def _solve_sets(matrices: GramSets, work: KernelBallWorkspace, queue: Queue) -> int:
    program = work.program
    weights, caps = program.basis.weights, program.basis.caps
    n = program.count = program.gram.width
    while advance(queue):
        item = queue.item
        program.gram.rows = matrices.rows[item * n :]
        for i in range(n):
            program.linear[i] = program.gram.rows[i, i]
            caps[i] = solver_cap(matrices.caps[item, i])
        largest = program.linear[argmax(program.linear, n)]
        program.noise = max(work.least_noise, matrices.noises[item] / (128 * largest) if largest > 0 else 0.0)
        _start_far_away(work)
        is_optimal = quadratic_program.solve(program, work.methods, 0.0, queue)
        settle(program)
        for i in range(n):
            matrices.weights[item, i] = weights[i]
            matrices.capped[item, i] = 0 < weights[i] == caps[i]
        matrices.steps[item] = work.methods.pivots.steps
        matrices.statuses[item] = OK if is_optimal else STEP_LIMIT
    return 0


@stage(inline=True)
def _start_far_away(work: KernelBallWorkspace) -> None:
    """Kᵢᵢ − 2 mean Kᵢⱼ is the squared distance from a mean, up to a constant."""
    program = work.program
    n = program.count
    values = work.methods.pivots.violations
    sampled = 0
    for i in range(n):
        values[i] = 0.0
    for j in range(0, n, n // SAMPLE + 1):
        add_multiple(values, 1.0, program.gram.rows[j], n)
        sampled += program.basis.caps[j] > 0
    least = math.inf
    for i in range(n):
        values[i] = program.linear[i] - 2 * values[i] / max(sampled, 1)
        least = min(least, values[i])
    for i in range(n):
        values[i] -= least
    threshold = weighted_quantile(values, program.basis.caps, n, 1.0, work.methods.pivots.scratch)
    fill_caps(program.basis, values, n, threshold)
