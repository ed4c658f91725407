"""The linear system of a ball whose support is held fixed. Newton's step and the gradients both solve it.

The *face* is the tangent directions that are orthogonal to the basis's edges, and so keep its members level.
"""

import numpy as np

from torchmeb.solvers.numba.basis import Basis, solve_lower, solve_upper, try_to_join
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.space import EPS, Space
from torchmeb.solvers.numba.tangent.chart import Chart
from torchmeb.solvers.numba.vectors import add_multiple, copy, dot
from torchmeb.solvers.numba.views import Vector, record

LEAST_CURVATURE = EPS**0.5
"""Along a flatter direction, which only a spread set on a sphere has, the solve stops."""


@record
class Face:
    """The vectors of conjugate gradients."""

    residual: Vector
    direction: Vector
    image: Vector


def face_workspace(width: int) -> Face:
    return Face(*np.empty((3, width)))


@stage(reorder=True)
def set_overlaps(space: Space, chart: Chart, basis: Basis) -> float:
    """The products of the edges with the entering point's. Gives that one's square."""
    anchor = chart.vectors[basis.members[0]]
    entering = chart.vectors[basis.members[basis.size]]
    overlap = 0.0
    for k in range(1, basis.size + 1):
        member = chart.vectors[basis.members[k]]
        overlap = 0.0
        for j in range(space.width):
            overlap += (member[j] - anchor[j]) * (entering[j] - anchor[j])
        basis.overlaps[k] = overlap
    return overlap


@stage()
def join_face(space: Space, chart: Chart, basis: Basis, point: int) -> None:
    """Make a point of the pool a member, unless the members span it to within rounding."""
    basis.members[basis.size] = point
    square = set_overlaps(space, chart, basis)
    try_to_join(basis, square, 16 * basis.size * EPS * square)


@stage()
def project(space: Space, chart: Chart, basis: Basis, vector: Vector) -> None:
    """Leave only the part along the face. The basis's `changes` become the rest, as multiples of its vectors."""
    along_anchor = dot(chart.vectors[basis.members[0]], vector, space.width)
    for k in range(1, basis.size):
        basis.changes[k] = dot(chart.vectors[basis.members[k]], vector, space.width) - along_anchor
        basis.overlaps[k] = 0.0
    solve_lower(basis)
    solve_upper(basis)
    for k in range(basis.size):
        add_multiple(vector, -basis.changes[k], chart.vectors[basis.members[k]], space.width)


@stage()
def apply_hessian(space: Space, chart: Chart, vector: Vector, image: Vector) -> None:
    for k in range(space.width):
        image[k] = chart.stiffness * vector[k]
    for i in range(chart.count):
        if chart.bends[i] != 0:
            along = chart.bends[i] * dot(chart.vectors[i], vector, space.width)
            add_multiple(image, along, chart.vectors[i], space.width)


@stage()
def set_residual(space: Space, chart: Chart, basis: Basis, face: Face, force: Vector, step: Vector) -> None:
    """force − H step, projected."""
    apply_hessian(space, chart, step, face.image)
    copy(force, face.residual, space.width)
    add_multiple(face.residual, -1.0, face.image, space.width)
    project(space, chart, basis, face.residual)


@stage()
def solve_on_face(
    space: Space, chart: Chart, basis: Basis, face: Face, force: Vector, step: Vector, accuracy: float
) -> None:
    """Move `step` along the face until H step − force has no part along it, to a relative `accuracy`."""
    width = space.width
    residual = face.residual
    direction = face.direction
    set_residual(space, chart, basis, face, force, step)
    project(space, chart, basis, residual)  # most of it may have cancelled
    copy(residual, direction, width)
    square = dot(residual, residual, width)
    goal = max(accuracy * accuracy * square, (16 * EPS) ** 2 * dot(force, force, width))
    for _ in range(2 * min(width, chart.count) + 2):
        if not square > goal:
            return
        apply_hessian(space, chart, direction, face.image)
        curvature = dot(direction, face.image, width)
        if not curvature > LEAST_CURVATURE * dot(direction, direction, width):
            return
        add_multiple(step, square / curvature, direction, width)
        add_multiple(residual, -square / curvature, face.image, width)
        project(space, chart, basis, residual)
        previous = square
        square = dot(residual, residual, width)
        for k in range(width):
            direction[k] = residual[k] + square / previous * direction[k]
