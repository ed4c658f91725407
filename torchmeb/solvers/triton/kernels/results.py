"""The certificate, in float64, and what a program writes of its set."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.ball import Status
from torchmeb.solvers import explained_gap
from torchmeb.solvers.triton.kernels.basics import (
    EPSILON_64,
    INFINITY,
    TINIEST,
    epsilon_of,
    nonzero,
    not_a_number,
    round_up,
)
from torchmeb.solvers.triton.kernels.distances import stored_coordinates
from torchmeb.solvers.triton.kernels.members import radii_of
from torchmeb.solvers.triton.kernels.space import LORENTZ, SPHERE

OK = tl.constexpr(Status.OK.value)
STEP_LIMIT = tl.constexpr(Status.STEP_LIMIT.value)
NONCONVEX = tl.constexpr(Status.NONCONVEX.value)
EMPTY = tl.constexpr(Status.EMPTY.value)
INVALID = tl.constexpr(Status.INVALID.value)

SOLVER_ACCURACY = tl.constexpr(explained_gap.SOLVER_ACCURACY)
ROUNDINGS = tl.constexpr(explained_gap.ROUNDINGS)
CURVATURE_SHARE = tl.constexpr(explained_gap.CURVATURE_SHARE)


class Certificate(NamedTuple):
    """In the caller's lengths and the result's dtype, rounded up."""

    radius: tl.tensor
    gap: tl.tensor


@triton.jit
def certificate_of(members, radius, objective, lower):
    """From proven bounds in units."""
    dtype: tl.constexpr = members.points.dtype.element_ty
    length = members.unit * members.space.scale
    exact = members.largest_radius + radius * length
    padding = tl.where(radius > 0, exact * 2 * EPSILON_64 + TINIEST, 0)
    rounded = round_up(exact + padding, dtype)
    slack = (objective - lower) * length
    gap = slack + tl.where(slack > 0, TINIEST, slack * 0) + (rounded.to(tl.float64) - exact) + padding
    return Certificate(rounded, round_up(tl.where(gap >= 0, gap * (1 + 4 * epsilon_of(tl.float64)), INFINITY), dtype))


@triton.jit
def rounding_of(members, base):
    """How far, in units, rounding the centre to the result's dtype moves it."""
    space = members.space
    square = tl.zeros((), tl.float64)
    for start in range(0, space.width, space.columns.shape[0]):
        coordinates = stored_coordinates(space, base, start + space.columns).to(tl.float64) / members.unit
        square += tl.sum(coordinates * coordinates)
    dtype: tl.constexpr = members.points.dtype.element_ty
    least = tl.full((), 2.0**-1022 if dtype == tl.float64 else 2.0**-126, tl.float64) / members.unit
    moved = (tl.sqrt(square) * (base.factor * base.scale).to(tl.float64) + least) * epsilon_of(dtype)
    return moved.to(base.epsilon.dtype)


@triton.jit
def is_explained(members, base, objective, gap):
    """The rule of `explained_gap`."""
    length = members.unit * members.space.scale
    relative = epsilon_of(gap.dtype).to(tl.float64) * ROUNDINGS + SOLVER_ACCURACY
    felt_at = 1 / tl.sqrt(tl.abs(base.curvature))
    moved = tl.minimum(rounding_of(members, base) * ROUNDINGS, felt_at * CURVATURE_SHARE)
    return (gap <= relative * (members.largest_radius + objective * length) + moved * length) & (gap < INFINITY)


@triton.jit
def write_ball(balls, chart, radius, certificate, status):
    """`radius` is in units. The centre is in place already."""
    members = chart.members
    total = tl.zeros((), tl.float64)
    for start in range(0, members.count, members.rows.shape[0]):
        total += tl.sum(_multipliers(members, start + members.rows, radius))
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        chosen = index < members.count
        places = members.slots.start + tl.load(members.lists.places + index, chosen, 0)
        tl.store(balls.weights + places, _multipliers(members, index, radius) / total, chosen)
    _write_numbers(balls, members.slots.number, certificate.radius, certificate.gap, status)


@triton.jit
def write_no_ball(balls, members, center):
    """The origin for an empty set, and NaN for an invalid one."""
    space = members.space
    empty = members.count == 0
    filling = tl.where(empty, 0, not_a_number(tl.float64))
    leading = tl.where(space.model == LORENTZ, 1 / tl.sqrt(-space.curvature), (space.model == SPHERE).to(tl.float64))
    for start in range(0, space.width + space.skip, space.columns.shape[0]):
        columns = start + space.columns
        origin = tl.where(columns == 0, leading, 0) + filling
        tl.store(center - space.skip + columns, origin, columns < space.width + space.skip)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        places = members.slots.start + tl.load(members.lists.places + index, index < members.count, 0)
        tl.store(balls.weights + places, filling, index < members.count)
    _write_numbers(balls, members.slots.number, filling, filling, tl.where(empty, EMPTY, INVALID))
    tl.store(balls.steps + members.slots.number, 0)


@triton.jit
def _multipliers(members, index, radius):
    """The weights belong to d² ≤ (R − r)². Those of d + r ≤ R, which a `Ball` holds, carry a factor of R − r."""
    chosen = index < members.count
    weights = tl.load(members.lists.weights + index, chosen, 0).to(tl.float64)
    if members.radii.given:
        rooms = tl.where(radius < INFINITY, radius, 1) - radii_of(members, index, chosen, tl.float64)
        weights *= nonzero(rooms)
    return weights


@triton.jit
def _write_numbers(balls, number, radius, gap, status):
    tl.store(balls.radius + number, radius)
    tl.store(balls.gap + number, gap)
    tl.store(balls.status + number, status)
