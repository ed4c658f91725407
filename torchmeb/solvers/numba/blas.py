"""Matrix products and Cholesky factors for the kernels, from the BLAS that SciPy ships.

BLAS would share a large product among threads of its own. They would compete with ours, and the last bits of a result
would depend on their number. So products go in tiles that are too small for that.
"""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Table, Vector
from torchmeb.solvers.numba.vectors import add_multiple, dot

STRIP = 32
"""The rows of a tile."""
TILE_COLUMNS = 128
TILE_VOLUME = 2**18
"""The most multiplications that OpenBLAS keeps on one thread."""
_PLAIN, _TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))


def routine(library: str, name: str) -> Any:
    """A routine of "blas" or "lapack", which a kernel calls with a tuple of its arguments.

    A letter is a uint8. A table stands for two arguments, a matrix and its leading dimension, so Fortran sees its
    transpose. The routine is linked by name, since a cached kernel cannot hold an address.
    """
    symbol = f"torchmeb_{name}"
    binding.add_symbol(symbol, extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for i in range(len(signature.args[0])):
            pointers += _by_reference(builder, builder.extract_value(values[0], i))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol), pointers)
        return context.get_dummy_value()

    return extending.intrinsic(lambda typing_context, arguments: (types.none(arguments), lower))


def _by_reference(builder: Any, value: Any) -> list[Any]:
    if isinstance(value.type, ir.PointerType):
        return [value]
    if isinstance(value.type, ir.LiteralStructType):
        return [builder.extract_value(value, 0), *_by_reference(builder, builder.extract_value(value, 1))]
    if value.type == ir.IntType(64):
        value = builder.trunc(value, ir.IntType(32))
    with builder.goto_entry_block():
        place = builder.alloca(value.type)
    builder.store(value, place)
    return [place]


def _corner(typing_context: Any, table: Any, row: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, row, column = values
        offset = builder.add(builder.mul(row, builder.extract_value(view, 1)), column)
        return builder.insert_value(view, builder.gep(builder.extract_value(view, 0), [offset]), 0)

    return table(table, types.intp, types.intp), lower


corner: Any = extending.intrinsic(_corner)
"""`corner(table, i, j)` is the view `table[i:, j:]`."""
_dgemm = routine("blas", "dgemm")


@stage()
def multiply_rows(out: Table, left: Table, right: Table, rows: int, columns: int, width: int) -> None:
    """out[i, j] = ⟨left[i], right[j]⟩."""
    for i in range(0, rows, STRIP):
        m = min(STRIP, rows - i)
        for j in range(0, columns, TILE_COLUMNS):
            n = min(TILE_COLUMNS, columns - j)
            most = TILE_VOLUME // (m * n)
            for k in range(0, width, most):
                a, b, c = corner(right, j, k), corner(left, i, k), corner(out, i, j)
                _dgemm((_TRANSPOSED, _PLAIN, n, m, min(most, width - k), 1.0, a, b, 1.0 if k else 0.0, c))


@stage()
def fill_gram_matrix(out: Table, vectors: Table, known: int, count: int, width: int) -> None:
    """out[i, j] = ⟨vectors[i], vectors[j]⟩ for j ≤ i, and at some places above, in the rows from `known` on."""
    for start in range(known, count, STRIP):
        stop = min(start + STRIP, count)
        multiply_rows(out[start:], vectors[start:], vectors, stop - start, stop, width)


@stage()
def mirror(matrix: Table, known: int, count: int) -> None:
    """Copy the rows from `known` on to the columns above the diagonal, a strip at a time for the cache's sake."""
    for start in range(known, count, STRIP):
        stop = min(start + STRIP, count)
        for j in range(stop):
            for i in range(max(start, j + 1), stop):
                matrix[j, i] = matrix[i, j]


@stage()
def add_column_products(out: Table, multiple: float, table: Table, depth: int, rows: int, columns: int) -> None:
    """out[i, j] += multiple · Σₖ table[k, i] table[k, j], on and above the diagonal, and at some places below."""
    for i in range(0, rows, STRIP):
        m = min(STRIP, rows - i)
        for j in range(i, columns, TILE_COLUMNS):
            n = min(TILE_COLUMNS, columns - j)
            most = TILE_VOLUME // (m * n)
            for k in range(0, depth, most):
                a, b, c = corner(table, k, j), corner(table, k, i), corner(out, i, j)
                _dgemm((_PLAIN, _TRANSPOSED, n, m, min(most, depth - k), multiple, a, b, 1.0, c))


@stage(reorder=True)
def cholesky(matrix: Table, size: int, least: float) -> None:
    """Replace the upper triangle of A by U, with UᵀU = A.

    A row that the earlier ones span, up to the share `least` of its diagonal, is left out: it becomes zero, with
    infinity on the diagonal. A solve then gives its unknown the value 0.
    """
    for i in range(size):
        matrix[size, i] = least * matrix[i, i]  # the row below the matrix is spare
    for start in range(0, size, STRIP):
        stop = min(start + STRIP, size)
        above = corner(matrix, 0, start)
        add_column_products(corner(matrix, start, start), -1.0, above, start, stop - start, size - start)
        for i in range(start, stop):
            row = matrix[i][i:]
            for k in range(start, i):
                add_multiple(row, -matrix[k, i], matrix[k][i:], size - i)
            pivot = math.sqrt(row[0]) if row[0] > max(matrix[size, i], 0.0) else math.inf
            reciprocal = 1 / pivot
            for j in range(size - i):
                row[j] *= reciprocal
            row[0] = pivot


@stage(reorder=True)
def cholesky_solve(factor: Table, size: int, vector: Vector) -> None:
    """Divide the vector by UᵀU."""
    for i in range(size):
        vector[i] /= factor[i, i]
        add_multiple(vector[i + 1 :], -vector[i], factor[i][i + 1 :], size - i - 1)
    for i in range(size - 1, -1, -1):
        vector[i] = (vector[i] - dot(factor[i][i + 1 :], vector[i + 1 :], size - i - 1)) / factor[i, i]
