"""One program's set: its scratch memory, and the points that are present, listed and checked."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import EPSILON_64, INFINITY, count_of, largest, load_reals, put
from torchmeb.solvers.triton.kernels.space import FLAT, Space, conformal, load_tile, rows_at
from torchmeb.solvers.triton.records import Reals

LISTING_BLOCK = tl.constexpr(512)
"""Listing reads a byte or a weight for each point, so it can take more at a time than a tile has rows."""


class Lists(NamedTuple):
    """Scratch memory with one entry for each member."""

    places: tl.tensor
    """Where it is among the set's slots."""
    factors: tl.tensor
    scales: tl.tensor
    weights: tl.tensor
    distances: tl.tensor
    along: tl.tensor
    radial: tl.tensor
    """Its logarithm at the chart's base c is along·(y − c)/unit + radial·c."""
    errors: tl.tensor
    products: tl.tensor
    """Of its logarithm with some vector."""
    search: tl.tensor
    shares: tl.tensor
    logarithms: tl.tensor
    """This last list has a row of coordinates for each."""


class Vectors(NamedTuple):
    """Scratch memory with one entry for each coordinate."""

    mean: tl.tensor
    """Of the logarithms, by weight."""
    step: tl.tensor
    residual: tl.tensor
    direction: tl.tensor
    image: tl.tensor
    solution: tl.tensor


class Summary(NamedTuple):
    """Scratch memory for what one launch tells the next of a set: the `Members` fields of these names."""

    count: tl.tensor
    valid: tl.tensor
    first: tl.tensor
    largest_radius: tl.tensor
    unit: tl.tensor


SUMMARY_COUNT = tl.constexpr(len(Summary._fields))
LIST_COUNT = tl.constexpr(len(Lists._fields) - 1)
VECTOR_COUNT = tl.constexpr(len(Vectors._fields))


class Slots(NamedTuple):
    """Where a set lies in the batch. A slot holds a point, or is masked."""

    number: tl.tensor
    start: tl.tensor
    count: tl.tensor


class Members(NamedTuple):
    space: Space
    slots: Slots
    points: tl.tensor
    radii: Reals
    lists: Lists
    vectors: Vectors
    rows: tl.tensor
    """0, 1, ... down a tile."""
    count: tl.tensor
    valid: tl.tensor
    first: tl.tensor
    """The first member, or the first of the largest balls."""
    largest_radius: tl.tensor
    unit: tl.tensor
    """About the largest difference in a coordinate y between a member and the first."""


@triton.jit
def slots_of(sets, number, n):
    number = number.to(tl.int64)
    start = number * n
    if sets.grouped:
        start = tl.load(sets.offsets + number)
        n = (tl.load(sets.offsets + number + 1) - start).to(tl.int32)
    return Slots(number, start, n)


@triton.jit
def is_present(sets, slots, places):
    present = places < slots.count
    if sets.masked:
        present = tl.load(sets.mask + slots.start + places, present, 0) != 0
    return present


@triton.jit
def open_members(space, sets, slots, scratch, weights, weighted_only, ignored, ROWS: tl.constexpr):
    """List and check the points that are present, or only those with `weights`. An `ignored` set has none."""
    lists, vectors, _summary = _divide(space, slots, scratch, sets.points.dtype.element_ty)
    count = 0
    for start in range(0, tl.where(ignored, 0, slots.count), LISTING_BLOCK):
        places = start + tl.arange(0, LISTING_BLOCK)
        chosen = is_present(sets, slots, places)
        if weighted_only:
            chosen = tl.load(weights + slots.start + places, chosen, 0) > 0
        put(lists.places + count + tl.cumsum(chosen.to(tl.int32), 0) - 1, places, chosen)
        count += count_of(chosen)

    rows = tl.arange(0, ROWS)
    points = sets.points + slots.start * (space.width + space.skip)
    faults, first, largest_radius = _check(space, points, sets.radii, slots, lists, rows, count)
    valid = (faults == 0) & (count > 0)
    unit = tl.full((), 1, tl.float64)
    if valid:
        unit = _unit(space, points, lists, rows, count, first)
    return Members(space, slots, points, sets.radii, lists, vectors, rows, count, valid, first, largest_radius, unit)


@triton.jit
def hand_on(members, scratch):
    """Leave for the next launch what `reopen_members` needs."""
    _lists, _vectors, summary = _divide(members.space, members.slots, scratch, members.points.dtype.element_ty)
    tl.store(summary.count, members.count)
    tl.store(summary.valid, members.valid.to(tl.int32))
    tl.store(summary.first, members.first)
    tl.store(summary.largest_radius, members.largest_radius)
    tl.store(summary.unit, members.unit)


@triton.jit
def reopen_members(space, sets, slots, scratch, ROWS: tl.constexpr):
    lists, vectors, summary = _divide(space, slots, scratch, sets.points.dtype.element_ty)
    return Members(
        space,
        slots,
        sets.points + slots.start * (space.width + space.skip),
        sets.radii,
        lists,
        vectors,
        tl.arange(0, ROWS),
        tl.load(summary.count).to(tl.int32),
        tl.load(summary.valid) != 0,
        tl.load(summary.first).to(tl.int32),
        tl.load(summary.largest_radius),
        tl.load(summary.unit),
    )


@triton.jit
def rows_of(members, index, chosen):
    return rows_at(members.space, members.points, tl.load(members.lists.places + index, chosen, 0))


@triton.jit
def radii_of(members, index, chosen, dtype: tl.constexpr):
    """Each radius less the largest, in units. So a ball that holds all the others has a radius of 0."""
    radii = tl.zeros(index.shape, dtype)
    if members.radii.given:
        places = members.slots.start + tl.load(members.lists.places + index, chosen, 0)
        below = (load_reals(members.radii, places, chosen) - members.largest_radius) / members.space.scale
        # A ball this much smaller is far inside the largest. Raising its radius keeps its square in range.
        least = tl.full((), -1e150 if dtype == tl.float64 else -1e15, tl.float64)
        radii = tl.maximum(below / members.unit, least).to(dtype)
    return radii


@triton.jit
def budget_of(members, nu):
    """νn, and 1 for a hard ball. A product that is whole but for rounding is whole."""
    budget = nu * members.count.to(tl.float64)
    whole = tl.floor(budget + 0.5)
    return tl.maximum(tl.where(tl.abs(budget - whole) <= 4 * whole * EPSILON_64, whole, budget), 1)


@triton.jit
def _divide(space, slots, scratch, dtype: tl.constexpr):
    """The set's own part of the float64 `scratch`. An entry of a list or a vector has room for any dtype."""
    n = slots.count.to(tl.int64)
    width = space.width.to(tl.int64)
    per_slot = (width if dtype == tl.float64 else (width + 1) // 2) + LIST_COUNT
    own = scratch + slots.start * per_slot + slots.number * (width * VECTOR_COUNT + SUMMARY_COUNT)
    working: tl.constexpr = tl.pointer_type(dtype)
    lists = Lists(
        own.to(tl.pointer_type(tl.int32)),
        own + n,
        own + 2 * n,
        (own + 3 * n).to(working),
        (own + 4 * n).to(working),
        (own + 5 * n).to(working),
        (own + 6 * n).to(working),
        own + 7 * n,
        (own + 8 * n).to(working),
        (own + 9 * n).to(working),
        (own + 10 * n).to(working),
        (own + 11 * n).to(working),
    )
    own += n * per_slot
    vectors = Vectors(
        own.to(working),
        (own + width).to(working),
        (own + 2 * width).to(working),
        (own + 3 * width).to(working),
        (own + 4 * width).to(working),
        (own + 5 * width).to(working),
    )
    own += width * VECTOR_COUNT
    return lists, vectors, Summary(own, own + 1, own + 2, own + 3, own + 4)


@triton.jit
def _check(space, points, radii, slots, lists, rows, count):
    """Store each member's factor and scale. Gives the number of invalid ones, and the first largest ball."""
    faults = 0
    first = 0
    largest_radius = tl.zeros((), tl.float64)
    for start in range(0, count, rows.shape[0]):
        index = start + rows
        chosen = index < count
        places = tl.load(lists.places + index, chosen, 0)
        own = conformal(space, rows_at(space, points, places), chosen, True)
        put(lists.factors + index, own.factors, chosen)
        put(lists.scales + index, own.scales, chosen)
        sizes = load_reals(radii, slots.start + places, chosen)
        faults += count_of(chosen & ~(own.valid & (sizes >= 0) & (sizes < INFINITY)))
        top, holder = largest(sizes, index)
        first = tl.where(top > largest_radius, holder, first)
        largest_radius = tl.maximum(largest_radius, top)
    return faults, first, largest_radius


@triton.jit
def _unit(space, points, lists, rows, count, first):
    """A length near the set's extent, whose inverse is a normal number."""
    dtype: tl.constexpr = points.dtype.element_ty
    first_row = rows_at(space, points, tl.load(lists.places + first))
    first_factor = tl.load(lists.factors + first).to(dtype)
    extent = tl.zeros((), dtype)
    distance_out = tl.zeros((), dtype)
    for column in range(0, space.width, space.columns.shape[0]):
        columns = column + space.columns
        origin = tl.load(first_row + columns, columns < space.width, 0) * first_factor
        distance_out = tl.maximum(distance_out, tl.max(tl.abs(origin)))
        for start in range(0, count, rows.shape[0]):
            index = start + rows
            chosen = index < count
            tile = load_tile(space, rows_at(space, points, tl.load(lists.places + index, chosen, 0)), chosen, columns)
            offsets = tile * tl.load(lists.factors + index, chosen, 0).to(dtype)[:, None] - origin[None, :]
            extent = tl.maximum(extent, tl.max(tl.where(chosen[:, None], tl.abs(offsets), 0)))

    # Where y is rounded, the allowance for that must stay in range too.
    unit = tl.maximum(extent.to(tl.float64), tl.where(space.model == FLAT, 0, distance_out.to(tl.float64) * EPSILON_64))
    limit = tl.full((), 2.0**1000 if dtype == tl.float64 else 2.0**120, tl.float64)
    return tl.where(unit == 0, 1, tl.minimum(tl.maximum(unit, 1 / limit), limit))
