"""A program of few, long vectors, on their Gram matrix. Then a pivot costs nothing that grows with the dimension."""

from torchmeb.solvers.numba.blas import fill_gram_matrix, mirror
from torchmeb.solvers.numba.quadratic_program.gram import Gram, gram_of_matrix
from torchmeb.solvers.numba.quadratic_program.program import QuadraticProgram, sum_weights
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, padded_length, table
from torchmeb.solvers.numba.runtime.views import Vector, record

POINTS_PER_COORDINATE = 2
"""Up to here the matrix takes at most twice the vectors' memory. Beyond, the points may surround the centre."""


@record
class OtherForm:
    """The fields of the program for the form that is not in use."""

    gram: Gram
    image: Vector
    capacity: int


def other_form_workspace(width: int, capacity: int) -> OtherForm:
    side = min(capacity, POINTS_PER_COORDINATE * width)
    return allocate(OtherForm, side, gram=gram_of_matrix(table(side, padded_length(side))), capacity=side)


@stage(inline=True)
def switch_to_matrix(program: QuadraticProgram, other: OtherForm | None) -> None:
    """If it fits. Without an `other` form, the program came as a matrix."""
    if other is not None and not program.gram.is_explicit and program.count <= other.capacity:
        fill_gram_matrix(other.gram.rows, program.gram.rows, 0, program.count, program.gram.width)
        mirror(other.gram.rows, 0, program.count)
        other.gram.width = program.count
        _switch(program, other)


@stage(inline=True)
def switch_back(program: QuadraticProgram, other: OtherForm | None) -> None:
    if other is not None and program.gram.is_explicit:
        _switch(program, other)


@stage()
def _switch(program: QuadraticProgram, other: OtherForm) -> None:
    program.gram, other.gram = other.gram, program.gram
    program.image, other.image = other.image, program.image
    sum_weights(program)
