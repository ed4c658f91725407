"""One step of the exact solver: solve a quadratic model in the tangent space, and move to its minimum.

The model of d²(exp z, aᵢ) is dᵢ² − 2⟨vᵢ, z⟩ + h‖z‖², with h the mean of θ cot θ. It is exact in flat space. Elsewhere
it has the true Hessian on every direction that keeps the free points equidistant, unless some points are capped.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, count_of, largest, only_if, pick, put
from torchmeb.solvers.triton.kernels.center import move_along
from torchmeb.solvers.triton.kernels.chart import combine, project
from torchmeb.solvers.triton.kernels.kkt import apply_curvature_terms, solve_kkt
from torchmeb.solvers.triton.kernels.pivots import QuadraticProgram, gram_tableau, maximise, rebalanced
from torchmeb.solvers.triton.kernels.point_set import WARP, entries, radii_of
from torchmeb.solvers.triton.kernels.vectors import dot, mix
from torchmeb.solvers.triton.kernels.working_set import choose_anchor, working_points

NEWTON_ACCURACY = tl.constexpr(1e-3)
"""The next round corrects what this leaves."""


class QuadraticModel(NamedTuple):
    hessian_scale: tl.tensor
    """h."""
    radius: tl.tensor
    """A guess at the optimum R. With radii, each dᵢ² counts for (R − rᵢ)² less."""
    total: tl.tensor
    """Of the weights before the step."""


@triton.jit
def update_weights(chart, model, tableaus, size, most_pivots, CAPACITY: tl.constexpr):
    """Of a working set of this `size`. Gives the number of pivots, and a slot of the basis."""
    points = chart.points
    anchor = choose_anchor(points, size)
    tableau = gram_tableau(points, tableaus, size, anchor, CAPACITY)
    project(points, points.vectors.mean_log)
    # A working set that fits a warp pivots much faster, but in float64 the registers do not hold both branches.
    if CAPACITY == WARP or tableaus.dtype.element_ty == tl.float64:
        pivots, anchor = _solve_dual(chart, model, tableau, anchor, most_pivots, CAPACITY)
    elif size <= WARP:
        pivots, anchor = _solve_dual(chart, model, tableau, anchor, most_pivots, WARP)
    else:
        pivots, anchor = _solve_dual(chart, model, tableau, anchor, most_pivots, CAPACITY)
    return pivots, anchor


@triton.jit
def move_center(chart, model, size, pivots, anchor):
    """By the step that the new weights call for."""
    points = chart.points
    # z = Σ λᵢvᵢ/h
    combine(points, points.lists.weights, 1 / model.hessian_scale, points.vectors.step)
    if (points.least_cap < 1) & (chart.base.curvature != 0) & (pivots == 0):
        _correct_step(chart, model, size, anchor)
    move_along(points.space, chart.base, points.vectors.step)


@triton.jit
def _solve_dual(chart, model, tableau, anchor, most_pivots, SLOTS: tl.constexpr):
    """Solve the model's dual, and store the weights and the reduced costs."""
    points = chart.points
    slots = tl.arange(0, SLOTS)
    index = working_points(points, slots, tableau.size)
    program = _dual_of(chart, model, index, slots == anchor)
    optimum = maximise(tableau, program, anchor, most_pivots)
    weights = rebalanced(optimum, program.caps, tl.sum(program.weights) + (1 - model.total))
    # Only a breakdown in the tableau would fail this. The round is then lost, and nothing else.
    sound = count_of((optimum.gains == optimum.gains) & (weights >= 0)) == SLOTS
    put(points.lists.weights + index, weights, only_if(sound, slots < tableau.size))

    reduced_costs = tl.maximum(tl.where(weights > 0, optimum.gains, -optimum.gains), 0) / program.tolerance
    put(
        points.lists.reduced_costs + slots,
        tl.where(optimum.basis, INFINITY, reduced_costs + program.roundings),
        slots < tableau.size,
    )
    _, anchor = largest(tl.where(optimum.basis, tl.minimum(weights, program.caps - weights), -1))
    return optimum.pivots, anchor


@triton.jit
def _dual_of(chart, model, index, is_anchor):
    points = chart.points
    epsilon = chart.base.epsilon
    chosen = index < points.count
    distances = entries(points, chart.distances, index)
    rims = model.radius - radii_of(points, index, chosen, distances.dtype)
    # scoreᵢ = dᵢ² − (R − rᵢ)² − 2⟨vᵢ, z⟩, at the step z = v̄/h that the present weights call for
    products = entries(points, points.lists.products, index)
    scores = (distances - rims) * (distances + rims) - 2 * products / model.hessian_scale
    gains = tl.where(chosen, (scores - pick(scores, is_anchor)) * model.hessian_scale / 2, -INFINITY)
    squares = distances * distances
    roundings = (squares + pick(squares, is_anchor) + chart.reach * chart.reach * epsilon) * epsilon
    weights = entries(points, points.lists.weights, index)
    return QuadraticProgram(weights, entries(points, points.lists.caps, index), gains, roundings, model.hessian_scale)


@triton.jit
def _correct_step(chart, model, size, anchor):
    """Make the step Newton's, as far as no point of the working set crosses the threshold."""
    points = chart.points
    space = points.space
    vectors = points.vectors
    dtype: tl.constexpr = model.hessian_scale.dtype
    # The correction solves the KKT system for the right-hand side (h − H) z.
    apply_curvature_terms(chart, vectors.step, -1, vectors.residual)
    solve_kkt(chart, model.hessian_scale, tl.full((), NEWTON_ACCURACY, dtype))

    # Half a score then moves towards the threshold at the rate ±⟨a − vᵢ, correction⟩, for a the anchor's log.
    project(points, vectors.solution)
    anchor_slope = tl.load(points.lists.products + tl.load(points.lists.working + anchor))
    length = tl.full((), 1, dtype)
    for start in range(0, size, points.lanes.shape[0]):
        slots = start + points.lanes
        index = working_points(points, slots, size)
        rates = anchor_slope - entries(points, points.lists.products, index)
        rates = tl.where(entries(points, points.lists.weights, index) > 0, -rates, rates)
        reduced_costs = tl.load(points.lists.reduced_costs + slots, slots < size, INFINITY)
        length = tl.minimum(length, tl.min(tl.where(rates > reduced_costs, reduced_costs / rates, 1)))
    if dot(space, vectors.step, vectors.solution) > -dot(space, vectors.step, vectors.step):
        mix(space, vectors.step, 1, vectors.solution, length)
