"""One round of the exact solver: solve a quadratic model in the tangent space, and step to its minimum.

The model of d²(exp z, aᵢ) is dᵢ² − 2⟨vᵢ, z⟩ + h‖z‖², with h the mean of θ cot θ. It is exact in flat space. Elsewhere
it has the true Hessian on every direction that keeps the free members level, unless some members are capped.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, count_of, largest, only_if, pick, put
from torchmeb.solvers.triton.kernels.bounds import cap_of
from torchmeb.solvers.triton.kernels.center import move_along
from torchmeb.solvers.triton.kernels.chart import combine, project
from torchmeb.solvers.triton.kernels.face import Face, bend, solve_on_face
from torchmeb.solvers.triton.kernels.members import radii_of
from torchmeb.solvers.triton.kernels.pivoting import Program, gram_matrix, maximise
from torchmeb.solvers.triton.kernels.vectors import dot, mix

NEWTON_ACCURACY = tl.constexpr(1e-3)
"""The next round corrects what this leaves."""


class Model(NamedTuple):
    """What one round holds fixed."""

    level: tl.tensor
    """h."""
    radius: tl.tensor
    """A guess at the optimum R. With radii, each dᵢ² counts for (R − rᵢ)² less."""
    budget: tl.tensor
    total: tl.tensor
    """Of the weights before the round."""


@triton.jit
def take_round(chart, model, pool, kept, seats, most_pivots):
    """Update the weights and the centre. Gives the seats to keep, and the number of pivots."""
    members = chart.members
    dtype: tl.constexpr = chart.base.epsilon.dtype
    cap = cap_of(model.budget).to(dtype)
    seated = pool >= 0
    anchor = _furthest_from_bounds(tl.load(members.lists.weights + pool, seated, 0), kept, seats, cap)
    member = pick(pool, seats == anchor)
    gram = gram_matrix(members, pool, member)  # first, while few registers are taken
    program = _program(chart, model, pool, member)
    found = maximise(gram, program, anchor, seats, cap, most_pivots)

    kept = found.free | ((found.weights > 0) & (found.weights < cap))
    is_anchor = seats == _furthest_from_bounds(found.weights, kept, seats, cap)
    # Outside the pool, every weight is 0 or 1.
    pool_total = model.budget - tl.floor(model.total - tl.sum(program.weights) + 0.5)
    weights = _rebalanced(pool_total, found.weights, is_anchor, cap)
    # Only a breakdown in the tableau would fail this. The round is then lost, and nothing else.
    sound = count_of((found.gains == found.gains) & (weights >= 0)) == seats.shape[0]
    put(members.lists.weights + pool, weights, only_if(sound, seated))

    combine(members, members.lists.weights, 1 / _stiffness(model), members.vectors.step)
    if (model.budget > 1) & (chart.base.curvature != 0) & (found.pivots == 0):
        _correct_step(chart, model, pool, program, found, is_anchor)
    move_along(members.space, chart.base, members.vectors.step)
    return kept, found.pivots


@triton.jit
def _furthest_from_bounds(weights, kept, seats, cap):
    _, seat = largest(
        tl.where(kept & (weights >= 0), tl.minimum(weights, cap - weights), tl.where(kept, -1, -2)), seats
    )
    return seat


@triton.jit
def _stiffness(model):
    """The step is Σ wᵢvᵢ over this."""
    return model.level * model.budget.to(model.level.dtype)


@triton.jit
def _program(chart, model, pool, anchor):
    project(chart.members, chart.members.vectors.mean)
    scores, squares = _scores(chart, model, pool)
    anchor_score, anchor_square = _scores(chart, model, anchor + tl.arange(0, 1))
    gains = tl.where(pool >= 0, (scores - tl.sum(anchor_score)) * _stiffness(model) / 2, -INFINITY)
    sizes = squares + tl.sum(anchor_square) + chart.reach * chart.reach * chart.base.epsilon
    weights = tl.load(chart.members.lists.weights + pool, pool >= 0, 0)
    return Program(weights, gains, sizes * chart.base.epsilon, _stiffness(model))


@triton.jit
def _scores(chart, model, index):
    """The model of dᵢ² − (R − rᵢ)² at the step that the present weights call for, but for a constant; and dᵢ²."""
    distances = tl.load(chart.distances + index, index >= 0, 0)
    rooms = model.radius - radii_of(chart.members, index, index >= 0, distances.dtype)
    pulls = tl.load(chart.members.lists.products + index, index >= 0, 0)
    return (distances - rooms) * (distances + rooms) - 2 * pulls / model.level, distances * distances


@triton.jit
def _rebalanced(total, weights, is_anchor, cap):
    """The anchor takes up the rounding in the total."""
    own = total - tl.sum(tl.where(is_anchor, 0, weights))
    return tl.where(is_anchor, tl.minimum(tl.maximum(own.to(weights.dtype), 0), cap), weights)


@triton.jit
def _correct_step(chart, model, pool, program, found, is_anchor):
    """Make the step Newton's, as far as no member of the pool crosses the boundary. Capped members bend H."""
    space = chart.members.space
    vectors = chart.members.vectors
    dtype: tl.constexpr = model.level.dtype
    face = Face(tl.full((), 1, dtype), model.budget.to(dtype), model.level)
    bend(chart, face, vectors.step, -1, vectors.residual)
    solve_on_face(chart, face, tl.full((), NEWTON_ACCURACY, dtype))

    project(chart.members, vectors.solution)
    slopes = tl.load(chart.members.lists.products + pool, pool >= 0, 0)
    outward = tl.where(found.weights > 0, -1, 1).to(dtype)
    rates = outward * (pick(slopes, is_anchor) - slopes) * _stiffness(model)
    margins = tl.maximum(-outward * found.gains, 0) + program.roundings * program.tolerance
    length = tl.min(tl.where(~found.free & (rates > margins), margins / rates, 1))
    if dot(space, vectors.step, vectors.solution) > -dot(space, vectors.step, vectors.step):
        mix(space, vectors.step, 1, vectors.solution, length)
