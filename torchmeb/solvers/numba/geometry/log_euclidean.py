"""Positive-definite matrices with the metric ‖log X − log A‖: flat space, after one logarithm of each point.

A point's *code* is the coordinates of its logarithm, times the unit. The centre is a code too.
"""

import math

from torchmeb.solvers.numba.geometry import interface, matrices
from torchmeb.solvers.numba.geometry.interface import Chart, Derivatives, implements
from torchmeb.solvers.numba.geometry.linear_algebra import congruence, multiply
from torchmeb.solvers.numba.geometry.matrices import (
    ALL_TERMS,
    MatrixSpace,
    Spectra,
    add_unit_gradient,
    assemble,
    decompose,
    exponential,
    list_present,
    log_slope,
    pack,
    read_roots,
    read_symmetric,
    spectra_workspace,
    unpack,
    write_lane,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.lanes import LANES, Lanes, as_floats, as_lanes, lane_of, root
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import add_multiple, copy, dot

ROTATION_ERROR = 16
"""In epsilons of a row of the root, for each √size: what all of Jacobi's rotations change it by."""
UNREAD = -1.0
"""The error of a point that has no code yet. Codes are made when they are first needed, eight at a time."""


class LogEuclideanSpace(MatrixSpace):
    pass


@record
class LogEuclideanState:
    spectra: Spectra
    codes: Table
    errors: Vector
    """These two are by point of the set."""
    unread: Indices
    """The places of the next group."""
    encoded: Vector
    encoded_code: Vector
    """The last point that the centre was put on, and its code."""
    decoded: Table
    code: Vector
    difference: Vector
    sensitivity: float = 0.0
    """Of the last matrix that stood for the centre."""


@interface.state_workspace.register
def _workspace(space: LogEuclideanSpace, n: int, capacity: int) -> LogEuclideanState:
    tables = {"codes": table(n, space.width), "decoded": table(1, space.length)}
    return allocate(LogEuclideanState, max(n, space.length), spectra=spectra_workspace(space.size, 1, n), **tables)


implements(interface.slack, LogEuclideanSpace)(matrices.slack)


@implements(interface.prepare, LogEuclideanSpace)
@stage()
def prepare(space: MatrixSpace, points: Points, chart: Chart, start: int, stop: int) -> None:
    for i in range(start, stop):
        chart.state.errors[i] = UNREAD
    chart.state.encoded_code[0] = math.nan
    chart.state.sensitivity = 0.0


@stage()
def _take_logs(space: MatrixSpace, rows: Table, places: Indices, count: int, spectra: Spectra) -> tuple[Lanes, Lanes]:
    """Leave a group's logarithms in `spectra.matrix`. Gives their sensitivities and errors."""
    sensitivity = read_roots(space, rows, places, count, spectra, 0)
    length = decompose(space, spectra, 0)
    assemble(space, spectra, 0, as_lanes(spectra.log_values)[0])
    # The axes are orthogonal only up to rounding, which the size of the logarithm magnifies.
    assembly = (4 + 2 * math.sqrt(space.size)) * length
    errors = 2 * sensitivity + ROTATION_ERROR * root(space.size * sensitivity) + assembly
    return sensitivity, space.unit * EPS * errors


@stage()
def _read(space: MatrixSpace, points: Points, places: Indices, count: int, state: LogEuclideanState) -> None:
    """Give a code to each of these points that has none."""
    waiting = 0
    for i in range(count):
        state.unread[waiting] = places[i]
        waiting += state.errors[places[i]] == UNREAD
        if waiting == LANES or (waiting > 0 and i == count - 1):
            _, errors = _take_logs(space, points.rows, state.unread, waiting, state.spectra)
            for lane in range(waiting):
                pack(as_lanes(state.spectra.matrix), space.size, lane, space.unit, state.codes[state.unread[lane]])
                state.errors[state.unread[lane]] = lane_of(errors, lane)
            waiting = 0


@stage()
def _read_all(space: MatrixSpace, points: Points, state: LogEuclideanState) -> int:
    count = list_present(points, state.spectra)
    _read(space, points, state.spectra.present, count, state)
    return count


@stage()
def _read_center(space: MatrixSpace, chart: Chart, point: Table, code: Vector) -> float:
    """The code of a matrix that stands for the centre. Gives its error."""
    state = chart.state
    sensitivity, error = _take_logs(space, point, state.spectra.first_place, 1, state.spectra)
    pack(as_lanes(state.spectra.matrix), space.size, 0, space.unit, code)
    state.sensitivity = lane_of(sensitivity, 0)
    _set_rounding_error(space, chart, code)
    return lane_of(error, 0)


@stage()
def _set_rounding_error(space: MatrixSpace, chart: Chart, code: Vector) -> None:
    chart.rounding_error = math.sqrt(dot(code, code, space.width)) + 2 * space.unit * chart.state.sensitivity


@stage(reorder=True)
def _subtract(first: Vector, second: Vector, difference: Vector, width: int) -> float:
    """Gives the norm."""
    square = 0.0
    for k in range(width):
        difference[k] = first[k] - second[k]
        square += difference[k] * difference[k]
    return math.sqrt(square)


@implements(interface.encode, LogEuclideanSpace)
@stage()
def encode(space: MatrixSpace, chart: Chart, point: Table) -> None:
    _read_center(space, chart, point, chart.center[0])
    copy(point[0], chart.state.encoded, space.length)
    copy(chart.center[0], chart.state.encoded_code, space.width)


@implements(interface.decode, LogEuclideanSpace)
@stage()
def decode(space: MatrixSpace, chart: Chart, point: Table) -> None:
    state = chart.state
    if _subtract(chart.center[0], state.encoded_code, state.difference, space.width) == 0:
        copy(state.encoded, point[0], space.length)
        return
    half, matrix = exponential(space, state.spectra, chart.center[0], 0.5 / space.unit, ALL_TERMS)
    multiply(half, half, matrix, space.size, False, True)
    write_lane(matrix, space.size, 0, point[0])


@implements(interface.move_to_mean, LogEuclideanSpace)
@stage()
def move_to_mean(space: MatrixSpace, points: Points, chart: Chart, largest_radius: float) -> None:
    state = chart.state
    count = _read_all(space, points, state)
    for k in range(space.width):
        chart.center[0, k] = 0.0
    for i in range(count):
        add_multiple(chart.center[0], 1 / count, state.codes[state.spectra.present[i]], space.width)


@implements(interface.fill_distances, LogEuclideanSpace)
@stage()
def fill_distances(space: MatrixSpace, points: Points, chart: Chart, point: Table, distances: Vector) -> float:
    state = chart.state
    count = _read_all(space, points, state)
    moved = _read_center(space, chart, point, state.code)
    for i in range(count):
        place = state.spectra.present[i]
        distance = _subtract(state.codes[place], state.code, state.difference, space.width)
        distances[place] = distance * (1 + _relative_error(space)) + state.errors[place] + moved
    return 3 * moved


@stage(inline=True)
def _relative_error(space: MatrixSpace) -> float:
    """Of a norm. A sum of squares, in any order, is within width/2 epsilons."""
    return (4 + space.width / 4) * EPS


@implements(interface.fill_logs, LogEuclideanSpace)
@stage()
def fill_logs(space: MatrixSpace, points: Points, chart: Chart) -> bool:
    state = chart.state
    _read(space, points, chart.places, chart.count, state)
    _set_rounding_error(space, chart, chart.center[0])
    chart.relative_error = _relative_error(space)
    total_error = chart.rounding_error
    for i in range(chart.count):
        chart.distances[i] = _subtract(state.codes[chart.places[i]], chart.center[0], chart.logs[i], space.width)
        chart.errors[i] = chart.relative_error * chart.distances[i] + state.errors[chart.places[i]]
        total_error += chart.errors[i]
    return total_error < math.inf


@implements(interface.set_hessian, LogEuclideanSpace)
@stage(inline=True)
def set_hessian(space: MatrixSpace, chart: Chart, weights: Vector) -> None:
    chart.hessian_scale = 1.0


@implements(interface.apply_hessian, LogEuclideanSpace)
@stage(inline=True)
def apply_hessian(space: MatrixSpace, chart: Chart, vector: Vector, image: Vector) -> None:
    copy(vector, image, space.width)


@implements(interface.exp, LogEuclideanSpace)
@stage()
def exp(space: MatrixSpace, chart: Chart, start: Table, step: Vector, share: float) -> None:
    copy(start[0], chart.center[0], space.width)
    add_multiple(chart.center[0], share, step, space.width)


@stage()
def _apply_slopes(space: MatrixSpace, spectra: Spectra, of_exponential: bool) -> None:
    """Take `spectra.matrix` through the derivative of the logarithm, or of its inverse, at the matrices of group 0."""
    axes, matrix, scratch = as_lanes(spectra.axes), as_lanes(spectra.matrix), as_lanes(spectra.scratch)
    congruence(axes, matrix, scratch, space.size, False)
    for i in range(space.size):
        for j in range(i + 1):
            slope = log_slope(as_lanes(spectra.values)[0], as_lanes(spectra.log_values)[0], i, j)
            matrix[i, j] = matrix[j, i] = matrix[i, j] / slope if of_exponential else matrix[i, j] * slope
    congruence(axes, matrix, scratch, space.size, True)


@implements(interface.fill_rhs, LogEuclideanSpace)
@stage()
def fill_rhs(space: MatrixSpace, chart: Chart, grad_center: Vector, rhs: Vector, found: Derivatives) -> None:
    spectra = chart.state.spectra
    decode(space, chart, chart.state.decoded)
    read_roots(space, chart.state.decoded, spectra.first_place, 1, spectra, 0)
    decompose(space, spectra, 0)
    read_symmetric(grad_center, as_lanes(spectra.matrix), space.size)
    _apply_slopes(space, spectra, True)
    pack(as_lanes(spectra.matrix), space.size, 0, 1 / space.unit, rhs)


@implements(interface.differentiate, LogEuclideanSpace)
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
    size = space.size
    spectra = chart.state.spectra
    matrix, own = as_lanes(spectra.matrix), as_lanes(spectra.scratch)
    grad_code = chart.state.difference
    for start in range(0, chart.count, LANES):
        count = min(LANES, chart.count - start)
        read_roots(space, points.rows, chart.places[start:], count, spectra, 0)
        decompose(space, spectra, 0)
        for lane in range(count):
            for k in range(space.width):
                grad_code[k] = weights[start + lane] * adjoint[k] + shares[start + lane] * chart.logs[start + lane, k]
            unpack(grad_code, space.unit, own, size)
            for i in range(size):
                for j in range(size):
                    as_floats(matrix[i])[LANES * j + lane] = lane_of(own[i, j], 0)
        _apply_slopes(space, spectra, False)
        for lane in range(count):
            write_lane(matrix, size, lane, found.points[chart.places[start + lane]])
    add_unit_gradient(space, chart, shares, found)
