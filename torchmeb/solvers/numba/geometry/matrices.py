"""What the geometries of positive-definite matrices share. `geometry.matrices` has the same for tensors.

Points are decomposed in *groups* of eight, one in each lane. A tangent vector is a symmetric matrix, whose coordinates
are its lower triangle, row by row, with the entries off the diagonal times √2.
"""

import math

import numpy as np

from torchmeb.geometry.membership import TOLERANCE
from torchmeb.solvers.numba.geometry.interface import Chart, Derivatives
from torchmeb.solvers.numba.geometry.linear_algebra import (
    cholesky,
    divide,
    inner,
    multiply,
    orthogonalize,
    row_length,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.lanes import (
    LANES,
    Lanes,
    as_floats,
    as_lanes,
    if_above,
    lane_of,
    lanes_table,
    repeat,
    root,
)
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import Points, is_present
from torchmeb.solvers.numba.vectors import dot

ROOT_TWO = math.sqrt(2)
LARGEST_VALUE = 1e70
"""Of a diagonal entry or an eigenvalue, and of its reciprocal. Jacobi's rotations multiply two of them."""
SMALL_EXPONENT = 1 / 8
ALL_TERMS = 10
"""Up to that norm, so many terms give the exponential to within rounding."""


@record
class MatrixSpace:
    size: int
    unit: float
    largest_sensitivity: float
    """Beyond it a matrix may be singular to its dtype's precision, which the torch back end decides."""
    width: int
    length: int
    is_flat: bool
    max_curvature: float
    curvature_radius: float


@record
class Spectra:
    """The eigendecompositions of some groups. Group 0 is for passing use. Every table holds lanes."""

    axes: Table
    """The eigenvectors, as `size` rows for each group."""
    values: Table
    log_values: Table
    """These two have a row for each group."""
    matrix: Table
    """The group in hand."""
    scratch: Table
    present: Indices
    """The places of the set's points that are not masked."""
    first_place: Indices
    """The places of a lone matrix: a zero."""


def matrices_workspace(size: int, groups: int = 1) -> Table:
    return lanes_table(groups * size, row_length(size))


def spectra_workspace(size: int, groups: int, n: int) -> Spectra:
    return Spectra(
        axes=matrices_workspace(size, groups),
        values=lanes_table(groups, size),
        log_values=lanes_table(groups, size),
        matrix=matrices_workspace(size),
        scratch=matrices_workspace(size),
        present=np.empty(n, np.int64),
        first_place=np.zeros(1, np.int64),
    )


@stage()
def list_present(points: Points, spectra: Spectra) -> int:
    count = 0
    for i in range(points.size):
        spectra.present[count] = i
        count += is_present(points, i)
    return count


@stage()
def factorize(space: MatrixSpace, rows: Table, places: Indices, count: int, lower: Table, scratch: Table) -> Lanes:
    """The Cholesky factors of the matrices at the first eight of `count` places. Spare lanes repeat the last.

    Gives each *sensitivity*, the trace of the inverse correlation matrix: how far relative changes of its entries move
    a matrix. That is NaN for a matrix that a kernel cannot judge.
    """
    size = space.size
    for lane in range(LANES):
        row = rows[places[min(lane, count - 1)]]
        for i in range(size):
            target = as_floats(lower[i])[lane:]
            for j in range(size):
                target[LANES * j] = row[i * size + j]

    sensitivity = repeat(0.0)
    for i in range(size):
        variance = lower[i, i]
        sensitivity = unless_out_of_range(variance, sensitivity)
        scratch[i, i] = root(variance)
        for j in range(i):
            skew = lower[i, j] - lower[j, i]
            sensitivity = if_above(skew * skew, TOLERANCE**2 * variance * lower[j, j], math.nan, sensitivity)
            scratch[j, i] = repeat(0.0)
    cholesky(lower, size)
    divide(lower, scratch, size)
    for j in range(size):
        sensitivity += inner(scratch[j][j:], scratch[j][j:], size - j)
    return if_above(space.largest_sensitivity, sensitivity, sensitivity, math.nan)


@stage(inline=True)
def unless_out_of_range(value: Lanes, result: Lanes) -> Lanes:
    return if_above(value, 1 / LARGEST_VALUE, if_above(LARGEST_VALUE, value, result, math.nan), math.nan)


@stage()
def read_roots(space: MatrixSpace, rows: Table, places: Indices, count: int, spectra: Spectra, group: int) -> Lanes:
    """`factorize`, with the columns of the factors left in the group's axes."""
    lower, axes = as_lanes(spectra.matrix), as_lanes(spectra.axes)[group * space.size :]
    sensitivity = factorize(space, rows, places, count, lower, as_lanes(spectra.scratch))
    for i in range(space.size):
        for j in range(space.size):
            axes[i, j] = lower[j, i]
    return sensitivity


@stage()
def decompose(space: MatrixSpace, spectra: Spectra, group: int) -> Lanes:
    """Of RRᵀ, for the roots R in the group's axes. Gives the norm of its logarithm, or NaN."""
    size = space.size
    values, log_values = as_lanes(spectra.values)[group], as_lanes(spectra.log_values)[group]
    orthogonalize(as_lanes(spectra.axes)[group * size :], values, size)
    for k in range(LANES * size):
        as_floats(log_values)[k] = math.log(as_floats(values)[k])
    length = root(inner(log_values, log_values, size))
    for i in range(size):
        length = unless_out_of_range(values[i], length)
    return length


@stage()
def condition(space: MatrixSpace, spectra: Spectra, group: int) -> Lanes:
    """The norm of σ₁/σ over a root's singular values: how much their logarithms magnify a rounding of the largest."""
    values = as_lanes(spectra.values)[group]
    largest = reciprocals = repeat(0.0)
    for i in range(space.size):
        largest = if_above(values[i], largest, values[i], largest)
        reciprocals += 1 / values[i]
    return root(largest * reciprocals)


@stage()
def assemble(space: MatrixSpace, spectra: Spectra, group: int, values: Vector) -> Table:
    """The matrices with the group's axes and these eigenvalues."""
    axes = as_lanes(spectra.axes)[group * space.size :]
    scaled, matrix = as_lanes(spectra.scratch), as_lanes(spectra.matrix)
    for i in range(space.size):
        for k in range(space.size):
            scaled[i, k] = values[i] * axes[i, k]
    multiply(scaled, axes, matrix, space.size, True, True)
    return matrix


@stage()
def exponential(space: MatrixSpace, spectra: Spectra, vector: Vector, multiple: float, terms: int) -> tuple:
    """Of a `multiple` of a tangent vector, by scaling and squaring with so many `terms` of the series.

    Unlike an eigendecomposition, products keep the small entries of a graded result. Gives the table that holds it,
    and a free one.
    """
    size = space.size
    exponent, power, spare = as_lanes(spectra.axes), as_lanes(spectra.matrix), as_lanes(spectra.scratch)
    unpack(vector, multiple, exponent, size)
    mean = square = repeat(0.0)
    for i in range(size):
        mean += exponent[i, i] / size
    for i in range(size):  # without its mean eigenvalue, it is as accurate at any overall scale
        exponent[i, i] -= mean
        square += inner(exponent[i], exponent[i], size)
    squarings = 0
    scale = 1.0
    while SMALL_EXPONENT**2 < scale * scale * lane_of(square, 0) < math.inf:
        scale /= 2
        squarings += 1

    for term in range(terms, 0, -1):  # Horner's rule
        if term < terms:
            multiply(exponent, power, spare, size, False, True)
        product = spare if term < terms else exponent
        for i in range(size):
            for j in range(size):
                power[i, j] = (scale / term) * product[i, j] + (1.0 if i == j else 0.0)
    for _ in range(squarings):
        multiply(power, power, spare, size, False, True)
        power, spare = spare, power
    overall = math.exp(lane_of(mean, 0))
    for i in range(size):
        for j in range(size):
            power[i, j] *= overall
    return power, spare


@stage(inline=True)
def log_slope(values: Vector, log_values: Vector, i: int, j: int) -> Lanes:
    """(log a − log b)/(a − b) for two eigenvalues. In a matrix's own axes, these scale a change into its logarithm's.

    It equals 2δ coth δ/(a + b), with δ half the difference of the logarithms, whose series serves where that cancels.
    """
    difference = log_values[i] - log_values[j]
    square = 0.25 * difference * difference
    series = 2 + square * (2 / 3 - square * (2 / 45 - square * (4 / 945)))
    divisor = if_above(square, 4e-4, values[i] - values[j], values[i] + values[j])
    return if_above(square, 4e-4, difference, series) / divisor


@stage()
def pack(matrix: Table, size: int, lane: int, multiple: float, vector: Vector) -> None:
    """The coordinates of a `multiple` of one lane's matrix."""
    start = 0
    for i in range(size):
        row = as_floats(matrix[i])[lane:]
        for j in range(i):
            vector[start + j] = (ROOT_TWO * multiple) * row[LANES * j]
        vector[start + i] = multiple * row[LANES * i]
        start += i + 1


@stage()
def unpack(vector: Vector, multiple: float, matrix: Table, size: int) -> None:
    """A `multiple` of the matrix with these coordinates, in every lane."""
    start = 0
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = repeat((multiple / ROOT_TWO) * vector[start + j])
        matrix[i, i] = repeat(multiple * vector[start + i])
        start += i + 1


@stage()
def read_symmetric(row: Vector, matrix: Table, size: int) -> None:
    """The symmetric part of a flattened matrix, in every lane."""
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0.5 * (repeat(row[i * size + j]) + row[j * size + i])


@stage()
def write_lane(matrix: Table, size: int, lane: int, row: Vector) -> None:
    for i in range(size):
        source = as_floats(matrix[i])[lane:]
        for j in range(size):
            row[i * size + j] = source[LANES * j]


@stage()
def slack(space: MatrixSpace, chart: Chart, mean_error: float) -> float:
    """Without positive curvature, the logarithm never stretches a distance."""
    return (math.sqrt(dot(chart.mean_log, chart.mean_log, space.width)) + mean_error) ** 2


@stage()
def add_unit_gradient(space: MatrixSpace, chart: Chart, shares: Vector, found: Derivatives) -> None:
    for i in range(chart.count):
        found.units[0] += shares[i] * chart.distances[i] ** 2 / space.unit
