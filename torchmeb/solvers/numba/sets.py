"""What every kernel reads and writes: the sets' points, the limits of a solve, the balls and their gradients."""

from typing import Any

import numpy as np

from torchmeb.solvers.explained_gap import CURVATURE_SHARE, ROUNDINGS, SOLVER_ACCURACY
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Flags, Indices, Table, Vector, record
from torchmeb.solvers.numba.space import EPS
from torchmeb.status import Status

OK = int(Status.OK)
STEP_LIMIT = int(Status.STEP_LIMIT)
NONCONVEX = int(Status.NONCONVEX)
EMPTY = int(Status.EMPTY)
INVALID = int(Status.INVALID)
DECLINED = -1
"""The status of a set that is left to the torch back end, such as one with an invalid point."""
LARGE_SUPPORT = -2
"""That of a set which the kernel for hard balls leaves to Newton's method."""


@record
class Points:
    """All the points of a call or, after `focus`, those of one set."""

    rows: Table
    weights: Vector
    capped: Flags
    mask: Flags
    radii: Vector
    caps: Vector
    """These two are always in float64."""
    has_mask: bool
    has_radii: bool
    has_caps: bool
    size: int = 0


@record
class Sets:
    space: Any
    """See `geometry.spaces`. None for a manifold whose own parameters are invalid, or out of the kernels' range."""
    points: Points
    in_focus: Points
    """Given as `points` again. Each thread has its own copy, which it points at one set after another."""
    offsets: Indices
    """Set i has the rows from `offsets[i]` to `offsets[i + 1]`."""
    largest: int
    """The most points in one set."""


@record
class Limits:
    tol: float
    """Zero is none."""
    steps: int
    epsilon: float
    """Of the result's dtype."""
    declines_at_limit: bool
    """Whether `steps` is our own limit, so that the torch back end should have a try, and not the caller's."""


@record
class Balls:
    centers: Table
    radii: Vector
    gaps: Vector
    steps: Indices
    statuses: Indices


def new_balls(count: int, rows: np.ndarray) -> Balls:
    radii, gaps = (np.empty(count, rows.dtype) for _ in range(2))
    steps, statuses = (np.empty(count, np.int64) for _ in range(2))
    return Balls(np.empty((count, rows.shape[1]), rows.dtype), radii, gaps, steps, statuses)


@record
class Incoming:
    """For each set: what was found, and the gradients that have come back."""

    centers: Table
    statuses: Indices
    grad_centers: Table
    grad_radii: Vector
    has_grad_centers: bool
    is_soft: bool
    reports_objective: bool
    epsilon: float


@record
class Outgoing:
    """It starts as zeros."""

    points: Table
    radii: Vector
    caps: Vector
    curvatures: Table
    units: Table
    finished: Flags
    """These three are for each set."""


@record
class Outcome:
    """One set's result. Like the limits and the radii, its lengths include the space's unit."""

    status: int = OK
    steps: int = 0
    radius: float = 0.0
    upper: float = 0.0
    """What the gap is measured from: the radius, or the root of the soft objective."""
    lower: float = 0.0


@stage(inline=True)
def clear(outcome: Outcome) -> None:
    outcome.steps = 0
    outcome.radius = outcome.upper = outcome.lower = 0.0


@stage(inline=True)
def focus(sets: Sets, item: int) -> Points:
    own, whole = sets.in_focus, sets.points
    start = sets.offsets[item]
    own.rows = whole.rows[start:]
    own.weights = whole.weights[start:]
    own.capped = whole.capped[start:]
    own.mask = whole.mask[start:]
    own.radii = whole.radii[start:]
    own.caps = whole.caps[start:]
    own.size = sets.offsets[item + 1] - start
    return own


@stage()
def is_present(points: Points, i: int) -> bool:
    return not points.has_mask or points.mask[i]


@stage()
def count_present(points: Points) -> int:
    count = 0
    for i in range(points.size):
        count += is_present(points, i)
    return count


@stage()
def is_copy(space: Any, first: Vector, second: Vector) -> bool:
    k = 0
    while k < space.length and first[k] == second[k]:
        k += 1
    return k == space.length


@stage()
def are_copies(space: Any, points: Points, place: int) -> bool:
    """Whether the set is one point."""
    i = 0
    while i < points.size and (not is_present(points, i) or is_copy(space, points.rows[i], points.rows[place])):
        i += 1
    return i == points.size


@stage()
def store_above(target: Vector, position: int, value: float) -> float:
    """Store `value`, rounded up to the vector's dtype. Gives what was stored."""
    target[position] = value
    if target[position] < value:  # float32: add half a unit in the last place, or half the least subnormal
        target[position] = value * (1 + 2.0**-24) + 2.0**-150
    return target[position]


@stage()
def is_explained(limits: Limits, outcome: Outcome, rounding_error: float, curvature_radius: float) -> bool:
    """Whether rounding accounts for the gap, by the rule of `solvers.explained_gap`."""
    moved = min(ROUNDINGS * limits.epsilon * rounding_error, CURVATURE_SHARE * curvature_radius)
    relative = SOLVER_ACCURACY + ROUNDINGS * limits.epsilon
    return outcome.upper - outcome.lower <= relative * outcome.upper + moved


@stage()
def store(limits: Limits, outcome: Outcome, balls: Balls, item: int) -> bool:
    """Write all but the centre. Gives whether Python has to finish the set."""
    rounding = store_above(balls.radii, item, outcome.radius) - outcome.radius
    gap = store_above(balls.gaps, item, (max(outcome.upper - outcome.lower, 0.0) + rounding) * (1 + 2 * EPS))
    status = outcome.status
    if limits.tol > 0 and status in (OK, STEP_LIMIT):
        status = OK if gap <= limits.tol else STEP_LIMIT
    balls.steps[item] = outcome.steps
    balls.statuses[item] = status
    return status in (DECLINED, LARGE_SUPPORT, EMPTY)
