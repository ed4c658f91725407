"""The KKT system of a ball whose support is held fixed. Newton's step and the backward pass both solve it.

A step that is orthogonal to the basis's edges keeps the scores of its members equal. Conjugate gradients find the one
among those steps for which H step − rhs is a combination of the edges. The `Gram` holds the members' vectors: their
logs in Newton's step, and their directions in the backward pass.
"""

from torchmeb.solvers.numba.geometry.interface import Chart, Geometry, apply_hessian
from torchmeb.solvers.numba.quadratic_program.basis import Basis, solve_lower, solve_upper
from torchmeb.solvers.numba.quadratic_program.gram import Gram, add_rows, fill_products
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Vector, record
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import add_multiple, copy, dot

LEAST_CURVATURE = EPS**0.5
"""Along a flatter direction, which only a spread set on a sphere has, the solve stops."""


@record
class KKTSystem:
    """The vectors of conjugate gradients."""

    residual: Vector
    direction: Vector
    image: Vector


@stage()
def _project(gram: Gram, basis: Basis, vector: Vector) -> None:
    """Leave only the part orthogonal to the edges. The basis's `changes` become what was added, by member."""
    changes = basis.changes
    changes[0] = 0.0
    if basis.size <= 1:
        return
    fill_products(gram, basis.members, basis.size, vector, changes)
    for k in range(1, basis.size):
        changes[k] = changes[0] - changes[k]
        basis.overlaps[k] = 0.0
    solve_lower(basis)
    solve_upper(basis)
    add_rows(gram, basis.members, basis.size, changes, vector)


@stage()
def set_residual(
    space: Geometry, chart: Chart, gram: Gram, basis: Basis, system: KKTSystem, rhs: Vector, step: Vector
) -> None:
    """rhs − H step, projected. The basis's `changes` become the multipliers, negated."""
    apply_hessian(space, chart, step, system.image)
    for k in range(space.width):
        system.residual[k] = rhs[k] - system.image[k]
    _project(gram, basis, system.residual)


@stage()
def solve_kkt(
    space: Geometry,
    chart: Chart,
    gram: Gram,
    basis: Basis,
    system: KKTSystem,
    rhs: Vector,
    step: Vector,
    accuracy: float,
) -> None:
    """Correct `step` until the residual has shrunk by the factor `accuracy`."""
    width = space.width
    residual = system.residual
    direction = system.direction
    if basis.size > width:  # the edges leave no direction free
        return
    set_residual(space, chart, gram, basis, system, rhs, step)
    _project(gram, basis, residual)  # most of it may have cancelled
    copy(residual, direction, width)
    square = dot(residual, residual, width)
    goal = max(accuracy * accuracy * square, (16 * EPS) ** 2 * dot(rhs, rhs, width))
    for _ in range(2 * width + 2):
        if not square > goal:
            return
        apply_hessian(space, chart, direction, system.image)
        curvature = dot(direction, system.image, width)
        if not curvature > LEAST_CURVATURE * dot(direction, direction, width):
            return
        # step += αp and r −= α Hp, with α = ⟨r, r⟩/⟨p, Hp⟩. Then p = r + p ⟨r, r⟩/previous.
        add_multiple(step, square / curvature, direction, width)
        add_multiple(residual, -square / curvature, system.image, width)
        _project(gram, basis, residual)
        previous = square
        square = dot(residual, residual, width)
        for k in range(width):
            direction[k] = residual[k] + square / previous * direction[k]
