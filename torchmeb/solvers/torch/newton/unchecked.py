"""Full Newton steps for hard balls of small matrices, with no line search or certificate between them.

There those checks would be most of the operator calls. The Hessian H is formed, and one run of block pivots carries on
from step to step. Nearly every set converges this way, and the rest start again with all the checks.
"""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.linalg import solve_each
from torchmeb._numerics.tensors import project, safe_divisor
from torchmeb.geometry.base import Chart
from torchmeb.solvers.torch.certificate import lower_bound
from torchmeb.solvers.torch.quadratic_program.block_pivots import HUGE, BlockPivots
from torchmeb.solvers.torch.quadratic_program.program import ROUNDINGS, QuadraticProgram
from torchmeb.solvers.torch.quadratic_program.working_set import RESCORING_MARGIN, first_guess
from torchmeb.solvers.torch.sets import Estimate, Sets

PIVOTS = (3, 2, 2, 1, 2, 1, 1, 1)
"""The block pivots in each step."""
STEPS_BEFORE_A_READ = 4
FINAL_LENGTH = 5e-7
"""Newton's step leaves the square of its relative length as an error. So a step this short needs no other."""
MOST_POINTS = 256
"""The whole set is the working set."""


def applies(chart: Chart, sets: Sets) -> bool:
    is_plain = sets.caps is None and sets.radii is None and sets.present.shape[-1] <= MOST_POINTS
    return is_plain and chart.geometry.has_hessian_matrix and epsilon(chart.base) < FINAL_LENGTH**2


def solve(chart: Chart, sets: Sets) -> tuple[Estimate, Tensor]:
    """From the chart's base. Also gives the positions of the sets that did not converge, and may hold anything."""
    unit = safe_divisor(chart.distances.amax(-1, keepdim=True))
    weights = sets.present / sets.present.sum(-1, keepdim=True, dtype=unit.dtype)
    for steps, pivots in enumerate(PIVOTS, 1):
        # The dual of the model in `step`: maximise Σ λᵢ dᵢ² − ⟨v̄, H⁻¹v̄⟩, for the mean log v̄. The step is H⁻¹v̄.
        logs = chart.logs / unit.unsqueeze(-1)
        moves = solve_each(chart.hessian_matrix(weights), logs.mT)
        halves = torch.baddbmm((chart.distances / unit).square().unsqueeze(-1), logs, moves, beta=0.5, alpha=-0.5)
        if steps == 1:
            state = _from_the_furthest(chart, sets, halves + halves.mT)
        else:
            state.go_on_with(halves + halves.mT, weights)
        for _ in range(pivots):
            state.pivot()
        weights = state.feasible()[:, :-1]
        weights = weights / weights.sum(-1, keepdim=True)
        step = project(moves, weights)
        center = chart.exp(unit * step)
        if steps >= STEPS_BEFORE_A_READ:
            finished = (torch.linalg.vector_norm(step, dim=-1) <= FINAL_LENGTH) & state.is_optimal()
            rest = (~finished).nonzero().squeeze(-1)
            if steps == len(PIVOTS) or len(rest) == 0:
                break
        chart = chart.geometry.chart(center, sets.codes)

    # The weights bound the optimum to second order in the last step's length.
    lower = lower_bound(chart, weights, None)
    counts = torch.full_like(finished, steps, dtype=torch.int64)
    return Estimate(center, weights, lower, counts, finished, torch.zeros_like(finished)), rest


def _from_the_furthest(chart: Chart, sets: Sets, matrix: Tensor) -> BlockPivots:
    dimension = chart.geometry.dimension
    ones = torch.ones_like(matrix[:, 0, :1])
    tolerance = RESCORING_MARGIN * ROUNDINGS * epsilon(matrix)
    program = QuadraticProgram(matrix, ones, sets.present, None, dimension, tolerance, is_dense=True)
    offsets = torch.full_like(chart.distances, -HUGE).masked_fill_(sets.present, 0.0)
    ranked, order = (chart.distances + offsets).sort(descending=True)
    guess = ranked.scatter(-1, order, first_guess(ranked, dimension))
    return BlockPivots.start(program, matrix, offsets, ones, None, guess)
