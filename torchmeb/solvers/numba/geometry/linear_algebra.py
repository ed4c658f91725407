"""Linear algebra on eight small matrices at once. Each is a table of `Lanes`, and no lane affects another."""

import math

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.lanes import Lanes, any_above, if_above, repeat, root
from torchmeb.solvers.numba.runtime.views import Table, Vector
from torchmeb.solvers.numba.space import EPS

MOST_SWEEPS = 30
"""Jacobi's method converges quadratically, and takes from three sweeps at size 3 to ten at size 64."""
BAND = 4
"""So many rows meet all the later ones before the next do, and meanwhile stay in the first-level cache."""


def row_length(size: int) -> int:
    """It is odd, which keeps a column's entries out of each other's cache sets. `multiply` relies on it."""
    return size | 1


@stage(inline=True)
def inner(first: Vector, second: Vector, count: int) -> Lanes:
    even = odd = repeat(0.0)  # two sums, so that neither waits for the other
    for half in range(count >> 1):
        even += first[2 * half] * second[2 * half]
        odd += first[2 * half + 1] * second[2 * half + 1]
    if count & 1:
        even += first[count - 1] * second[count - 1]
    return even + odd


@stage()
def set_identity(matrix: Table, size: int) -> None:
    for i in range(size):
        for j in range(size):
            matrix[i, j] = repeat(1.0 if i == j else 0.0)


@stage()
def multiply(first: Table, second: Table, product: Table, size: int, by_columns: bool, is_symmetric: bool) -> None:
    """first·secondᵀ, or `by_columns` firstᵀ·second, four entries at a time. An odd size does its last ones twice."""
    across, along = (1, size | 1) if by_columns else (size | 1, 1)
    for top in range(0, size, 2):
        bottom = min(top + 1, size - 1)
        upper, lower = first[0][top * across :], first[0][bottom * across :]
        for left in range(0, bottom + 1 if is_symmetric else size, 2):
            right = min(left + 1, size - 1)
            earlier, later = second[0][left * across :], second[0][right * across :]
            top_left = top_right = bottom_left = bottom_right = repeat(0.0)
            for step in range(size):
                k = step * along
                top_left += upper[k] * earlier[k]
                top_right += upper[k] * later[k]
                bottom_left += lower[k] * earlier[k]
                bottom_right += lower[k] * later[k]
            product[top, left], product[top, right] = top_left, top_right
            product[bottom, left], product[bottom, right] = bottom_left, bottom_right
    if is_symmetric:
        for i in range(size):
            for j in range(i):
                product[j, i] = product[i, j]


@stage()
def congruence(frame: Table, matrix: Table, scratch: Table, size: int, by_columns: bool) -> None:
    """Replace a symmetric matrix by frame·matrix·frameᵀ, or `by_columns` by frameᵀ·matrix·frame."""
    first, second = (matrix, frame) if by_columns else (frame, matrix)
    multiply(first, second, scratch, size, by_columns, False)
    multiply(scratch, frame, matrix, size, by_columns, True)


@stage()
def cholesky(matrix: Table, size: int) -> None:
    """Replace a matrix by the lower factor of its symmetric part. One that has none gets a NaN."""
    for j in range(size):
        pivot = matrix[j, j] = root(matrix[j, j] - inner(matrix[j], matrix[j], j))
        for i in range(j + 1, size):
            matrix[i, j] = (0.5 * (matrix[i, j] + matrix[j, i]) - inner(matrix[i], matrix[j], j)) / pivot
            matrix[j, i] = repeat(0.0)


@stage()
def divide(lower: Table, columns: Table, size: int) -> None:
    """Replace a lower triangle M, whose columns are given as rows, by lower⁻¹M. For M = lower, that is exactly I."""
    for i in range(size):
        for j in range(i + 1):
            columns[j, i] = (columns[j, i] - inner(lower[i][j:], columns[j][j:], i - j)) / lower[i, i]


@stage()
def orthogonalize(rows: Table, squares: Vector, size: int) -> None:
    """From the rows of G to the eigenvectors of GᵀG, with its eigenvalues in `squares`; NaN if that fails.

    One-sided Jacobi rotations make the rows orthogonal. They change each column by a rounding of its own size, so
    they find the small eigenvalues of a graded matrix too: see Demmel and Veselić, "Jacobi's method is more accurate
    than QR" (1992).
    """
    tolerance = ((4 + math.sqrt(size)) * EPS) ** 2  # the rounding in a cosine
    is_settled = False
    for _ in range(MOST_SWEEPS):
        for i in range(size):
            squares[i] = inner(rows[i], rows[i], size)
        is_settled = True
        # The pairs with one sum of indices share no row, so the processor overlaps their rotations.
        for top in range(0, size, BAND):
            for total in range(2 * top + 1, top + BAND + size - 1):
                for i in range(max(top, total - size + 1), min(top + BAND, (total + 1) >> 1)):
                    is_settled &= not _rotate(rows, squares, size, i, total - i, tolerance)
        if is_settled:
            break
    for i in range(size):
        reciprocal = (1.0 if is_settled else math.nan) / root(squares[i])
        squares[i] *= 1.0 if is_settled else math.nan
        for k in range(size):
            rows[i, k] *= reciprocal


@stage(inline=True)
def _rotate(rows: Table, squares: Vector, size: int, i: int, j: int, tolerance: float) -> bool:
    """Make two rows orthogonal, by the smaller of the two rotations that do so. Gives whether any lane needed it."""
    first, second = rows[i], rows[j]
    overlap = inner(first, second, size)
    square, least = overlap * overlap, tolerance * squares[i] * squares[j]
    if not any_above(square, least):
        return False
    # tan α = overlap/(e ± √(e² + overlap²)), for e half the difference of the squares.
    excess = 0.5 * (squares[j] - squares[i])
    length = root(excess * excess + square)
    tangent = if_above(square, least, overlap / if_above(0.0, excess, excess - length, excess + length), 0.0)
    cosine = 1 / root(1 + tangent * tangent)
    sine = cosine * tangent
    squares[i] -= tangent * overlap
    squares[j] += tangent * overlap
    for k in range(size):
        first[k], second[k] = cosine * first[k] - sine * second[k], cosine * second[k] + sine * first[k]
    return True
