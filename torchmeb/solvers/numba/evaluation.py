"""The distances from a centre to all the points of a set."""

import math

from torchmeb.solvers.numba.geometry.interface import Chart, Geometry, fill_distances, prepare
from torchmeb.solvers.numba.quadratic_program.program import solver_cap
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.sets import Points, is_copy, is_present
from torchmeb.solvers.numba.space import EPS, LARGEST_SQUARE

LARGEST_LENGTH = LARGEST_SQUARE**0.5
ABSENT = -1.0
"""The reach of a masked point."""


@record
class Evaluation:
    """Each vector has an entry for every point of the set."""

    reaches: Vector
    """The distance plus the point's own radius, rounded up."""
    caps: Vector
    scratch: Table
    present: int = 0
    first: int = 0
    """The first point, or the largest ball."""
    largest_radius: float = 0.0
    radius: float = 0.0
    """Of the ball about the last point that was evaluated."""


def evaluation_workspace(n: int) -> Evaluation:
    return allocate(Evaluation, n, scratch=table(2, n + 1))


@stage()
def read_set(space: Geometry, points: Points, chart: Chart, evaluation: Evaluation) -> bool:
    """Start on a set. Gives whether its radii are valid."""
    prepare(space, points, chart, 0, points.size)
    present = first = 0
    largest = 0.0
    valid = True
    for i in range(points.size):
        if is_present(points, i):
            radius = points.radii[i] if points.has_radii else 0.0
            valid &= 0 <= radius < math.inf
            if present == 0 or radius > largest:
                first = i
                largest = radius
            present += 1
    evaluation.present = present
    evaluation.first = first
    evaluation.largest_radius = largest
    return valid


@stage()
def evaluate(space: Geometry, points: Points, chart: Chart, point: Table, evaluation: Evaluation) -> bool:
    """Set the reaches from the first row of `point`. Gives whether all are valid and in range."""
    reaches = evaluation.reaches
    least = fill_distances(space, points, chart, point, reaches)
    unusual = 0
    for i in range(points.size):
        unusual += not ((least < reaches[i]) & (reaches[i] < LARGEST_LENGTH))
    valid = least < math.inf
    if unusual or points.has_mask:
        for i in range(points.size):
            if not is_present(points, i):
                reaches[i] = ABSENT
            elif reaches[i] <= least and is_copy(space, points.rows[i], point[0]):
                reaches[i] = 0.0
            else:
                valid &= reaches[i] < LARGEST_LENGTH
    radii = points.radii
    if points.has_radii:
        for i in range(points.size):
            total = (reaches[i] + radii[i]) * (1 + 2 * EPS if reaches[i] > 0 else 1.0)
            reaches[i] = ABSENT if reaches[i] == ABSENT else total
    return valid


@stage()
def read_caps(points: Points, evaluation: Evaluation, nu: float) -> bool:
    """Those that were given, or 1/(νn). Gives whether they are valid."""
    caps = evaluation.caps
    shared = 1 / (nu * evaluation.present)
    valid = True
    for i in range(points.size):
        cap = points.caps[i] if points.has_caps else shared
        valid &= (cap > 0) | (not is_present(points, i))
        caps[i] = solver_cap(cap) if is_present(points, i) else 0.0
    return valid


@stage(inline=True)
def append(points: Points, evaluation: Evaluation, chart: Chart, place: int) -> None:
    chart.places[chart.count] = place
    chart.radius_deficits[chart.count] = evaluation.largest_radius - points.radii[place] if points.has_radii else 0.0
    chart.count += 1
