"""Positive-definite matrices with the affine-invariant metric.

The centre is the matrix X = LLᵀ, with L its Cholesky factor. A point A is seen *whitened*, as L⁻¹AL⁻ᵀ. Its logarithm
is the tangent vector, and the Hessian of ½d² multiplies each entry, in that matrix's own axes, by δ coth δ.
"""

import math

from torchmeb.solvers.numba.geometry import constant_curvature, interface, matrices
from torchmeb.solvers.numba.geometry.interface import Chart, Derivatives, implements, padded
from torchmeb.solvers.numba.geometry.linear_algebra import congruence, divide, multiply, set_identity
from torchmeb.solvers.numba.geometry.matrices import (
    ROOT_TWO,
    MatrixSpace,
    Spectra,
    add_unit_gradient,
    assemble,
    condition,
    decompose,
    exponential,
    factorize,
    list_present,
    log_slope,
    matrices_workspace,
    pack,
    read_roots,
    read_symmetric,
    spectra_workspace,
    unpack,
    write_lane,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.lanes import LANES, Lanes, any_above, as_lanes, lane_of, load, repeat, root
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import dot

VALUE_ERROR = 4
ROTATION_ERROR = 16
"""In epsilons, the errors in the logarithm of an eigenvalue: for each unit of σ₁/σ, and whatever its size."""
LONGEST_STEP = 32.0
"""The exponential's rounding grows with the step."""


class AffineInvariantSpace(MatrixSpace):
    pass


@record
class AffineInvariantState:
    spectra: Spectra
    """Of the whitened points. The chart's slots fill the groups from 1 on."""
    center_root: Table
    """L, in every lane."""
    weights: Vector
    shares: Vector
    """By slot, with zeros up to a whole group."""


@interface.state_workspace.register
def _workspace(space: AffineInvariantSpace, n: int, capacity: int) -> AffineInvariantState:
    spectra = spectra_workspace(space.size, 1 + math.ceil(capacity / LANES), n)
    return allocate(AffineInvariantState, capacity, spectra=spectra, center_root=matrices_workspace(space.size))


implements(interface.encode, AffineInvariantSpace)(constant_curvature.encode)
implements(interface.decode, AffineInvariantSpace)(constant_curvature.decode)
implements(interface.slack, AffineInvariantSpace)(matrices.slack)


@implements(interface.prepare, AffineInvariantSpace)
@stage(inline=True)
def prepare(space: MatrixSpace, points: Points, chart: Chart, start: int, stop: int) -> None:
    """Nothing is kept: factorising a point again costs little beside decomposing it."""


@stage()
def _set_center_root(space: MatrixSpace, state: AffineInvariantState, point: Table) -> float:
    """Gives its sensitivity."""
    spectra = state.spectra
    lower = as_lanes(state.center_root)
    return lane_of(factorize(space, point, spectra.first_place, 1, lower, as_lanes(spectra.scratch)), 0)


@stage()
def _measure(
    space: MatrixSpace, points: Points, places: Indices, count: int, state: AffineInvariantState, group: int
) -> tuple[Lanes, Lanes]:
    """Decompose a group of whitened points. Gives their distances, and the errors that are not the centre's."""
    spectra = state.spectra
    sensitivity = read_roots(space, points.rows, places, count, spectra, group)
    divide(as_lanes(state.center_root), as_lanes(spectra.axes)[group * space.size :], space.size)
    length = decompose(space, spectra, group)
    errors = 2 * sensitivity + VALUE_ERROR * condition(space, spectra, group) + ROTATION_ERROR * space.size
    return space.unit * length, space.unit * EPS * (errors + (4 + space.size / 4) * length)


@implements(interface.move_to_mean, AffineInvariantSpace)
@stage()
def move_to_mean(space: MatrixSpace, points: Points, chart: Chart, largest_radius: float) -> None:
    """The mean of the Cholesky factors: geometric in their diagonals, and arithmetic once those are divided out."""
    size = space.size
    spectra = chart.state.spectra
    lower, scratch, mean = as_lanes(spectra.matrix), as_lanes(spectra.scratch), as_lanes(chart.state.center_root)
    sums = chart.center[0]
    for k in range(space.length):
        sums[k] = 0.0
    count = list_present(points, spectra)
    for start in range(0, count, LANES):
        factorize(space, points.rows, spectra.present[start:], count - start, lower, scratch)
        for i in range(size):
            for j in range(i + 1):
                ratios = lower[i, j] / lower[j, j] if j < i else lower[i, i]
                for lane in range(min(LANES, count - start)):
                    sums[i * size + j] += lane_of(ratios, lane) if j < i else math.log(lane_of(ratios, lane))
    for j in range(size):
        diagonal = math.exp(sums[j * size + j] / count)
        for i in range(size):
            mean[i, j] = repeat(diagonal if i == j else diagonal * sums[i * size + j] / count)
    multiply(mean, mean, lower, size, False, True)
    write_lane(lower, size, 0, chart.center[0])


@implements(interface.fill_distances, AffineInvariantSpace)
@stage()
def fill_distances(space: MatrixSpace, points: Points, chart: Chart, point: Table, distances: Vector) -> float:
    state = chart.state
    places = state.spectra.present
    moved = 2 * space.unit * EPS * _set_center_root(space, state, point)
    count = list_present(points, state.spectra)
    for start in range(0, count, LANES):
        lengths, errors = _measure(space, points, places[start:], count - start, state, 0)
        for lane in range(min(LANES, count - start)):
            distances[places[start + lane]] = lane_of(lengths + errors, lane) + moved
    return 3 * moved + space.unit * EPS * (VALUE_ERROR + ROTATION_ERROR) * space.size


@implements(interface.fill_logs, AffineInvariantSpace)
@stage()
def fill_logs(space: MatrixSpace, points: Points, chart: Chart) -> bool:
    state = chart.state
    spectra = state.spectra
    chart.rounding_error = 2 * space.unit * _set_center_root(space, state, chart.center)
    total_error = largest_error = furthest = 0.0
    for start in range(0, chart.count, LANES):
        group = 1 + start // LANES
        lengths, errors = _measure(space, points, chart.places[start:], chart.count - start, state, group)
        logs = assemble(space, spectra, group, as_lanes(spectra.log_values)[group])
        for lane in range(min(LANES, chart.count - start)):
            slot = start + lane
            pack(logs, space.size, lane, space.unit, chart.logs[slot])
            chart.distances[slot] = lane_of(lengths, lane)
            chart.errors[slot] = lane_of(errors, lane) + EPS * chart.rounding_error
            total_error += chart.errors[slot]
            largest_error = max(largest_error, chart.errors[slot])
            furthest = max(furthest, chart.distances[slot])
    chart.relative_error = largest_error / (furthest + largest_error)
    return total_error < math.inf


@stage()
def _copy_padded(source: Vector, target: Vector, count: int) -> None:
    for i in range(padded(count)):
        target[i] = source[i] if i < count else 0.0


@implements(interface.set_hessian, AffineInvariantSpace)
@stage()
def set_hessian(space: MatrixSpace, chart: Chart, weights: Vector) -> None:
    """The scale is about the mean of δ coth δ: √(1 + v/3), for the variance v of a point's log-eigenvalues."""
    state = chart.state
    _copy_padded(weights, state.weights, chart.count)
    scales = repeat(0.0)
    for start in range(0, chart.count, LANES):
        log_values = as_lanes(state.spectra.log_values)[1 + start // LANES]
        mean = square = repeat(0.0)
        for i in range(space.size):
            mean += log_values[i]
            square += log_values[i] * log_values[i]
        scales += load(state.weights[start:]) * root(1 + (square - mean * mean / space.size) / (3 * space.size))
    chart.hessian_scale = _sum(scales)


@stage(reorder=True, inline=True)
def _sum(values: Lanes) -> float:
    total = 0.0
    for lane in range(LANES):
        total += lane_of(values, lane)
    return total


@implements(interface.apply_hessian, AffineInvariantSpace)
@stage()
def apply_hessian(space: MatrixSpace, chart: Chart, vector: Vector, image: Vector) -> None:
    size = space.size
    spectra = chart.state.spectra
    matrix, scratch = as_lanes(spectra.matrix), as_lanes(spectra.scratch)
    for k in range(space.width):
        image[k] = 0.0
    for start in range(0, chart.count, LANES):
        weights = load(chart.state.weights[start:])
        if not any_above(weights, 0.0):
            continue
        group = 1 + start // LANES
        axes = as_lanes(spectra.axes)[group * size :]
        values, log_values = as_lanes(spectra.values)[group], as_lanes(spectra.log_values)[group]
        unpack(vector, 1.0, matrix, size)
        congruence(axes, matrix, scratch, size, False)
        for i in range(size):
            for j in range(i + 1):
                across = log_slope(values, log_values, i, j) * 0.5 * (values[i] + values[j])  # δ coth δ
                matrix[i, j] = matrix[j, i] = weights * across * matrix[i, j]
        congruence(axes, matrix, scratch, size, True)
        k = 0
        for i in range(size):
            for j in range(i + 1):
                image[k] += (1.0 if i == j else ROOT_TWO) * _sum(matrix[i, j])
                k += 1


@implements(interface.exp, AffineInvariantSpace)
@stage()
def exp(space: MatrixSpace, chart: Chart, start: Table, step: Vector, share: float) -> None:
    """The root L exp(Z/2). Newton's method needs the exponential only to second order."""
    state = chart.state
    _set_center_root(space, state, start)
    multiple = min(share / space.unit, LONGEST_STEP / math.sqrt(dot(step, step, space.width)))
    power, spare = exponential(space, state.spectra, step, multiple / 2, 2)
    multiply(as_lanes(state.center_root), power, spare, space.size, False, False)
    multiply(spare, spare, power, space.size, False, True)
    write_lane(power, space.size, 0, chart.center[0])


@implements(interface.fill_rhs, AffineInvariantSpace)
@stage()
def fill_rhs(space: MatrixSpace, chart: Chart, grad_center: Vector, rhs: Vector, found: Derivatives) -> None:
    """A step Z moves the centre by LZLᵀ."""
    spectra = chart.state.spectra
    matrix = as_lanes(spectra.matrix)
    read_symmetric(grad_center, matrix, space.size)
    congruence(as_lanes(chart.state.center_root), matrix, as_lanes(spectra.scratch), space.size, True)
    pack(matrix, space.size, 0, 1 / space.unit, rhs)


@implements(interface.differentiate, AffineInvariantSpace)
@stage()
def differentiate(
    space: MatrixSpace,
    points: Points,
    chart: Chart,
    weights: Vector,
    adjoint: Vector,
    shares: Vector,
    found: Derivatives,
) -> None:
    """Through the logarithm to each whitened point, in its own axes, and from there through L⁻¹ to the point."""
    size = space.size
    state = chart.state
    spectra = state.spectra
    matrix, scratch, inverse = as_lanes(spectra.matrix), as_lanes(spectra.scratch), as_lanes(spectra.axes)
    set_identity(inverse, size)
    divide(as_lanes(state.center_root), inverse, size)  # L⁻ᵀ
    _copy_padded(weights, state.weights, chart.count)
    _copy_padded(shares, state.shares, chart.count)
    for start in range(0, chart.count, LANES):
        group = 1 + start // LANES
        axes = as_lanes(spectra.axes)[group * size :]
        values, log_values = as_lanes(spectra.values)[group], as_lanes(spectra.log_values)[group]
        own_weights, own_shares = load(state.weights[start:]), space.unit**2 * load(state.shares[start:])
        unpack(adjoint, space.unit, matrix, size)
        congruence(axes, matrix, scratch, size, False)
        for i in range(size):
            for j in range(i):
                matrix[i, j] = matrix[j, i] = own_weights * matrix[i, j] * log_slope(values, log_values, i, j)
            matrix[i, i] = (own_weights * matrix[i, i] + own_shares * log_values[i]) / values[i]
        congruence(axes, matrix, scratch, size, True)
        congruence(inverse, matrix, scratch, size, False)
        for lane in range(min(LANES, chart.count - start)):
            write_lane(matrix, size, lane, found.points[chart.places[start + lane]])
    add_unit_gradient(space, chart, shares, found)
