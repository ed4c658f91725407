"""A product of spaces of constant curvature. Squared distances and slacks add, and all else goes by factor.

The factors' Hessians can differ a hundredfold in size: a wide cap's is small, and a deep hyperbolic ball's is large.
The quadratic program has one metric for all, and would then find the support only slowly. So each factor's logs and
steps are multiplied by a *stretch* that brings the mean eigenvalue of its last Hessian to 1.
"""

import math
from typing import Any, cast

from torchmeb.solvers.numba.geometry import constant_curvature as single
from torchmeb.solvers.numba.geometry import constant_curvature_backward as single_backward
from torchmeb.solvers.numba.geometry import interface
from torchmeb.solvers.numba.geometry.interface import Chart, Derivatives, implements, padded
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import EPS, Space
from torchmeb.solvers.numba.vectors import dot


@record
class ProductSpace:
    factor_count: int
    factors: Any
    """A `Space` with a vector in each field, so that one kernel serves any number of factors."""
    columns: Indices
    """Where each begins in a tangent vector."""
    factor: Space
    """The one in use."""
    width: int
    length: int
    is_flat: bool
    max_curvature: float
    curvature_radius: float


@interface.state_workspace.register
def _workspace(space: ProductSpace, n: int, capacity: int) -> single.VectorState:
    return single.state_workspace(cast(Space, space), n, capacity, space.factor_count)


implements(interface.encode, ProductSpace)(single.encode)
implements(interface.decode, ProductSpace)(single.decode)


@stage()
def _select(space: ProductSpace, chart: Chart, index: int) -> Space:
    """A factor, with the chart's state turned to it."""
    chart.state.factor = index
    chart.state.column = space.columns[index]
    chart.state.stretch = chart.state.stretches[index]
    factor, factors = space.factor, space.factors
    factor.model = factors.model[index]
    factor.curvature = factors.curvature[index]
    factor.unit = factors.unit[index]
    factor.width = factors.width[index]
    factor.lead = factors.lead[index]
    factor.has_height = factors.has_height[index]
    factor.margin_floor = factors.margin_floor[index]
    factor.relative_error = factors.relative_error[index]
    factor.is_flat = factors.is_flat[index]
    factor.max_curvature = factors.max_curvature[index]
    factor.curvature_radius = factors.curvature_radius[index]
    return factor


@stage(inline=True)
def _sum_error(space: ProductSpace) -> float:
    """The relative error in the root of a sum of squares."""
    return (1 + space.factor_count / 4) * EPS


@stage()
def _add_squares(totals: Vector, values: Vector, count: int, is_first: bool) -> None:
    for i in range(padded(count)):
        totals[i] = (0.0 if is_first else totals[i]) + values[i] * values[i]


@implements(interface.prepare, ProductSpace)
@stage()
def prepare(space: ProductSpace, points: Points, chart: Chart, start: int, stop: int) -> None:
    for index in range(space.factor_count):
        chart.state.hessian_scales[index] = chart.state.stretches[index] = chart.state.step_stretches[index] = 1.0
        single.prepare(_select(space, chart, index), points, chart, start, stop)


@implements(interface.move_to_mean, ProductSpace)
@stage()
def move_to_mean(space: ProductSpace, points: Points, chart: Chart, largest_radius: float) -> None:
    for index in range(space.factor_count):
        single.move_to_mean(_select(space, chart, index), points, chart, largest_radius)


@implements(interface.fill_distances, ProductSpace)
@stage()
def fill_distances(space: ProductSpace, points: Points, chart: Chart, point: Table, distances: Vector) -> float:
    squares = chart.state.squared_distances
    for_copies = 0.0
    for index in range(space.factor_count):
        for_copies += single.fill_distances(_select(space, chart, index), points, chart, point, distances)
        _add_squares(squares, distances, points.size, index == 0)
    stretch = 1 + _sum_error(space)
    for i in range(padded(points.size)):
        distances[i] = stretch * math.sqrt(squares[i])
    return for_copies


@implements(interface.fill_logs, ProductSpace)
@stage()
def fill_logs(space: ProductSpace, points: Points, chart: Chart) -> bool:
    distances, squared_distances = chart.distances, chart.state.squared_distances
    errors, squared_errors = chart.errors, chart.state.squared_errors
    sum_error = _sum_error(space)
    squared_rounding = relative_error = 0.0
    is_spread = False
    for index in range(space.factor_count):
        scale = chart.state.hessian_scales[index]
        chart.state.stretches[index] = 1 / math.sqrt(max(scale, 0.0) + (1 - scale) / space.factors.width[index])
        if not single.fill_logs(_select(space, chart, index), points, chart):
            return False
        _add_squares(squared_distances, distances, chart.count, index == 0)
        _add_squares(squared_errors, errors, chart.count, index == 0)
        squared_rounding += chart.rounding_error**2
        relative_error = max(relative_error, chart.relative_error)
        is_spread |= chart.is_spread
    for i in range(padded(chart.count)):
        distances[i] = math.sqrt(squared_distances[i])
        errors[i] = math.sqrt(squared_errors[i]) + sum_error * distances[i]
    chart.rounding_error = math.sqrt(squared_rounding)
    chart.relative_error = relative_error + sum_error
    chart.is_spread = is_spread
    return True


@implements(interface.set_hessian, ProductSpace)
@stage()
def set_hessian(space: ProductSpace, chart: Chart, weights: Vector) -> None:
    largest = -math.inf
    for index in range(space.factor_count):
        single.set_hessian(_select(space, chart, index), chart, weights)
        largest = max(largest, chart.hessian_scale * chart.state.stretch**2)
        chart.state.step_stretches[index] = chart.state.stretch  # a line search fills the logs anew between steps
    chart.hessian_scale = largest


@implements(interface.apply_hessian, ProductSpace)
@stage()
def apply_hessian(space: ProductSpace, chart: Chart, vector: Vector, image: Vector) -> None:
    for index in range(space.factor_count):
        single.apply_hessian(_select(space, chart, index), chart, vector, image)


@implements(interface.exp, ProductSpace)
@stage()
def exp(space: ProductSpace, chart: Chart, start: Table, step: Vector, share: float) -> None:
    for index in range(space.factor_count):  # a step that is cut short must keep its direction
        factor = _select(space, chart, index)
        own = step[chart.state.column :]
        length = chart.state.step_stretches[index] * math.sqrt(dot(own, own, factor.width))
        share = min(share, single.longest_step(factor) / length)
    for index in range(space.factor_count):
        factor = _select(space, chart, index)
        chart.state.stretch = chart.state.step_stretches[index]
        single.exp(factor, chart, start, step, share)


@implements(interface.slack, ProductSpace)
@stage()
def slack(space: ProductSpace, chart: Chart, mean_error: float) -> float:
    total = 0.0
    for index in range(space.factor_count):
        total += single.slack(_select(space, chart, index), chart, mean_error)
    return total


@implements(interface.fill_rhs, ProductSpace)
@stage()
def fill_rhs(space: ProductSpace, chart: Chart, grad_center: Vector, rhs: Vector, found: Derivatives) -> None:
    for index in range(space.factor_count):
        single_backward.fill_rhs(_select(space, chart, index), chart, grad_center, rhs, found)


@implements(interface.differentiate, ProductSpace)
@stage()
def differentiate(
    space: ProductSpace,
    points: Points,
    chart: Chart,
    weights: Vector,
    adjoint: Vector,
    shares: Vector,
    found: Derivatives,
) -> None:
    for index in range(space.factor_count):
        single_backward.differentiate(_select(space, chart, index), points, chart, weights, adjoint, shares, found)
