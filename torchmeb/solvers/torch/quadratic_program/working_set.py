"""Block pivots on a few points of each set, with the other weights held fixed.

The *working set* holds the free points, the worst violators, and the points nearest to becoming one. Its part of M is
formed once, so a pivot costs nothing that grows with n or with the dimension. A pass over all the points then checks
the result, and a set that fails goes again with a working set twice the size.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeb._numerics.tensors import combine
from torchmeb.solvers.torch.caps import is_free
from torchmeb.solvers.torch.quadratic_program import block_pivots
from torchmeb.solvers.torch.quadratic_program.block_pivots import HUGE, BlockPivots, Pivoted
from torchmeb.solvers.torch.quadratic_program.program import QuadraticProgram

COLD_PIVOTS = 5
WARM_PIVOTS = 2
"""What most sets need, without and with a start."""
MAX_PASSES = 4
"""A set that needs more has many points to move, which the interior-point method does at less cost."""
POINTS_PER_VERTEX = 4
SPARE_POINTS = 16
"""The first working set is the smaller of these: for each vertex of a simplex, or beyond the dimension. It holds the
support of some 9 in 10 Gaussian sets."""
LARGEST_FIRST_SET = 96
"""In high dimension the support is usually far smaller than it could be."""
FIRST_SUPPORT = 8
"""Without a start, the most points that share the first weights."""
RESCORING_MARGIN = 4
"""Scores from the rows round differently from those of the working set, so their tolerance is this much wider."""


def solve(program: QuadraticProgram, start: Tensor | None) -> Pivoted:
    """An unsolved set is left with feasible weights."""
    size = min(POINTS_PER_VERTEX * (program.dimension + 1), program.dimension + SPARE_POINTS, LARGEST_FIRST_SET)
    if start is not None:
        return _passes(program, start, None, size, WARM_PIVOTS, MAX_PASSES)
    scores = program.scores_at_the_mean()
    vertex = program.vertex(scores)
    expected = min(COLD_PIVOTS, program.dimension + 1)
    if program.caps is not None:
        return _passes(program, vertex, None, size, expected, MAX_PASSES)
    ranked, index = torch.where(program.present, scores, -HUGE).topk(_rounded_size(program, size))
    found = _on_working_set(program, vertex, None, index, first_guess(ranked, program.dimension), expected)
    return _checked(program, found, index.shape[-1], expected, MAX_PASSES)


def first_guess(ranked: Tensor, dimension: int) -> Tensor:
    """Equal weights on a few of the furthest points, from their descending scores, which are −`HUGE` if absent.

    Block pivots take fewer steps from there than from one point. Equal scores are likely copies, which count once.
    """
    guess = ((ranked < pad(ranked[:, :-1], (1, 0), value=math.inf)) & (ranked > -HUGE)).to(ranked.dtype)
    guess[:, min(FIRST_SUPPORT, dimension // 2 + 1) :].zero_()
    return guess / guess.sum(-1, keepdim=True)


def _passes(
    program: QuadraticProgram, weights: Tensor, scores: Tensor | None, size: int, expected: int, passes: int
) -> Pivoted:
    size = _rounded_size(program, size)
    if size == program.count:
        return _on_working_set(program, weights, None, None, weights, expected)
    scores = program.scores(weights) if scores is None else scores
    urgency = program.violations(scores, weights).masked_fill_(is_free(weights, program.caps), math.inf)
    index = urgency.topk(size).indices
    found = _on_working_set(program, weights, scores, index, weights.gather(-1, index), expected)
    return _checked(program, found, size, expected, passes)


def _checked(program: QuadraticProgram, found: Pivoted, size: int, expected: int, passes: int) -> Pivoted:
    """Check the result of a working set of that `size` on all the points, and go again where it fails."""
    if size == program.count:
        return found
    scores = program.scores(found.weights)
    settled = (program.violations(scores, found.weights) <= RESCORING_MARGIN * program.tolerance).all(-1)
    again = (~settled).index_fill_(0, found.unsolved, False).nonzero().squeeze(-1)
    if len(again) and passes > 1:
        # The working set's matrix takes at most four times the memory of the rows.
        size = max(size, min(2 * size, 2 * math.isqrt(program.rows[0].numel())))
        rest = _passes(program[again], found.weights[again], scores[again], size, expected, passes - 1)
        found.weights[again] = rest.weights
        found.steps[again] += rest.steps
        again = again[rest.unsolved]
    return found._replace(unsolved=torch.cat([found.unsolved, again]))


def _on_working_set(
    program: QuadraticProgram,
    weights: Tensor,
    scores: Tensor | None,
    index: Tensor | None,
    guess: Tensor,
    expected: int,
) -> Pivoted:
    """An `index` of None takes every point. `scores` may be None if the working set holds all the weight."""

    def chosen(values: Tensor) -> Tensor:
        return values if index is None else values.gather(-1, index)

    held = chosen(weights)
    matrix = program.matrix(index)
    offsets = torch.full_like(held, -HUGE).masked_fill_(chosen(program.present), 0.0)
    total = torch.ones_like(program.size)
    if scores is not None and index is not None:  # the points outside add a constant to each score
        offsets += chosen(scores) - combine(held, matrix)
        total -= weights.scatter(-1, index, 0.0).sum(-1, keepdim=True)
    caps = None if program.caps is None else chosen(program.caps)
    found = block_pivots.solve(BlockPivots.start(program, matrix, offsets, total, caps, guess), expected)
    if len(found.unsolved):
        found.weights[found.unsolved] = held[found.unsolved]
    return found if index is None else found._replace(weights=weights.scatter(-1, index, found.weights))


def _rounded_size(program: QuadraticProgram, size: int) -> int:
    """Every point, if that is at most half as many again."""
    return program.count if program.count <= 1.5 * size else size
