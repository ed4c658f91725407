"""The inner products Kᵢⱼ = ⟨vᵢ, vⱼ⟩ of a working set, given as the vectors v or as the rows of K itself.

Either way, weights λ have an *image* Σ λⱼ rows[j], from which `fill_products` reads (Kλ)ᵢ. The pivots need no more.
"""

import numpy as np

from torchmeb.solvers.numba.blas import STRIP, cholesky, corner, multiply_rows
from torchmeb.solvers.numba.quadratic_program.basis import Basis, try_to_join
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.space import EPS

FEW_POINTS = 12
"""So few are quicker to factor one at a time than by BLAS."""


@record
class Gram:
    rows: Table
    width: int
    """The length of a row, and of an image."""
    is_explicit: bool
    """Whether the rows are those of K."""
    gathered: Table
    """Vectors side by side, for BLAS."""


def gram_of_vectors(vectors: np.ndarray) -> Gram:
    count, width = vectors.shape
    return Gram(vectors, width, False, table(min(count, max(width + 2, 4 * STRIP)), width))


def gram_of_matrix(matrix: np.ndarray) -> Gram:
    return Gram(matrix, matrix.shape[1], True, np.empty((0, 0)))


@stage(reorder=True)
def fill_products(gram: Gram, places: Indices, count: int, image: Vector, out: Vector) -> None:
    """(Kλ)ᵢ for these points. Four sums at a time keep the processor busy; the last point may be done again."""
    rows = gram.rows
    width = gram.width
    if gram.is_explicit:
        for j in range(count):
            out[j] = image[places[j]]
    else:
        for a in range(0, count, 4):
            b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
            row_a, row_b, row_c, row_d = rows[places[a]], rows[places[b]], rows[places[c]], rows[places[d]]
            sum_a = sum_b = sum_c = sum_d = 0.0
            for k in range(width):
                sum_a += row_a[k] * image[k]
                sum_b += row_b[k] * image[k]
                sum_c += row_c[k] * image[k]
                sum_d += row_d[k] * image[k]
            out[a], out[b], out[c], out[d] = sum_a, sum_b, sum_c, sum_d


@stage(reorder=True)
def add_rows(gram: Gram, places: Indices, count: int, multiples: Vector, image: Vector) -> None:
    """image += Σ multiples[j] rows[places[j]], four rows at a time. Past the last, that one repeats with multiple 0."""
    rows = gram.rows
    last = count - 1
    for j in range(0, count, 4):
        a, b = rows[places[j]], rows[places[min(j + 1, last)]]
        c, d = rows[places[min(j + 2, last)]], rows[places[min(j + 3, last)]]
        times_a = multiples[j]
        times_b = multiples[j + 1] if j + 1 <= last else 0.0
        times_c = multiples[j + 2] if j + 2 <= last else 0.0
        times_d = multiples[j + 3] if j + 3 <= last else 0.0
        for k in range(gram.width):
            image[k] += times_a * a[k] + times_b * b[k] + times_c * c[k] + times_d * d[k]


@stage(reorder=True)
def set_overlaps(gram: Gram, basis: Basis) -> float:
    """The products of the basis's edges with the entering point's. Gives that one's square."""
    members = basis.members
    anchor = gram.rows[members[0]]
    entering = gram.rows[members[basis.size]]
    overlap = 0.0
    for k in range(1, basis.size + 1):
        if gram.is_explicit:
            overlap = _edge_product(entering, anchor, members[k], members[0])
        else:
            member = gram.rows[members[k]]
            overlap = 0.0
            for j in range(gram.width):
                overlap += (member[j] - anchor[j]) * (entering[j] - anchor[j])
        basis.overlaps[k] = overlap
    return overlap


@stage(inline=True)
def _edge_product(row: Vector, anchor_row: Vector, j: int, anchor: int) -> float:
    """⟨vᵢ − vₐ, vⱼ − vₐ⟩ = (Kᵢⱼ − Kₐⱼ) − (Kᵢₐ − Kₐₐ), from the rows i and a of K."""
    return (np.float64(row[j]) - anchor_row[j]) - (np.float64(row[anchor]) - anchor_row[anchor])


@stage()
def fill_edge_products(gram: Gram, points: Indices, count: int, out: Table) -> None:
    """The upper triangle of the products of the edges from the first of the `points` to each of the others."""
    anchor = gram.rows[points[0]]
    ends = points[1:]
    edges = count - 1
    for i in range(edges):
        row = gram.rows[ends[i]]
        if gram.is_explicit:
            for j in range(i, edges):
                out[i, j] = _edge_product(row, anchor, ends[j], points[0])
        else:
            edge = gram.gathered[i]
            for k in range(gram.width):
                edge[k] = row[k] - anchor[k]
    if not gram.is_explicit:
        for i in range(0, edges, STRIP):
            rest = gram.gathered[i:]
            multiply_rows(corner(out, i, i), rest, rest, min(STRIP, edges - i), edges - i, gram.width)


@stage()
def factor_basis(gram: Gram, basis: Basis, count: int, least: float) -> None:
    """Make a basis of the first `count` of `basis.members`, less each that the earlier ones span.

    That is within rounding, or within the share `least` of its edge's square. `count` is at most `basis.most`.
    """
    members = basis.members
    least = max(least, 16 * count * EPS)
    if count > FEW_POINTS:
        _factor_at_once(gram, basis, count, least)
        return
    basis.size = 1
    for k in range(1, count):
        members[basis.size] = members[k]
        square = set_overlaps(gram, basis)
        try_to_join(basis, square, least * square)


@stage()
def _factor_at_once(gram: Gram, basis: Basis, count: int, least: float) -> None:
    members = basis.members
    factor = basis.factor
    # The upper triangle is not the basis's, so U waits there, one row higher, while its transpose is written below.
    upper = corner(factor, 0, 1)
    fill_edge_products(gram, members, count, upper)
    cholesky(upper, count - 1, least)
    kept = basis.slots
    size = 1
    for edge in range(count - 1):
        if upper[edge, edge] < np.inf:
            kept[size] = edge
            size += 1
    for k in range(1, size):
        members[k] = members[kept[k] + 1]
        for j in range(1, k + 1):
            factor[k, j] = upper[kept[j], kept[k]]
    basis.size = size
