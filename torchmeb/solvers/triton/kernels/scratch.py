"""A set's own part of the scratch memory."""

from typing import NamedTuple

import triton
import triton.language as tl


class Lists(NamedTuple):
    """One entry for each point that is present. Those up to `errors` can hold float64, the rest the points' dtype."""

    factors: tl.tensor
    scales: tl.tensor
    caps: tl.tensor
    weights: tl.tensor
    """A weight is capped only if it equals its cap."""
    separations: tl.tensor
    distances: tl.tensor
    along: tl.tensor
    radial: tl.tensor
    """Its log at the chart's base c is along·(y − c)/unit + radial·c."""
    errors: tl.tensor
    places: tl.tensor
    """Where it is in the set's segment."""
    working: tl.tensor
    """The point in each slot of the working set."""
    reduced_costs: tl.tensor
    """How far that point's score is from the threshold."""
    products: tl.tensor
    """Passing values, such as that of its log with some vector."""
    directions: tl.tensor
    multipliers: tl.tensor
    """Of the KKT system: its search direction, and its solution βᵢ/dᵢ."""
    along_adjoint: tl.tensor
    along_offset: tl.tensor
    along_point: tl.tensor
    """Its gradient is a sum of w, (y − c)/unit and y, with these coefficients."""
    logs: tl.tensor
    """This last list has a row of coordinates for each point."""


class Vectors(NamedTuple):
    """One entry for each coordinate."""

    mean_log: tl.tensor
    step: tl.tensor
    residual: tl.tensor
    direction: tl.tensor
    image: tl.tensor
    solution: tl.tensor


class Summary(NamedTuple):
    """What one launch tells the next of a set: the fields of these names in a `PointSet`."""

    count: tl.tensor
    valid: tl.tensor
    first: tl.tensor
    largest_radius: tl.tensor
    least_cap: tl.tensor
    unit: tl.tensor


WIDE_LISTS = tl.constexpr(Lists._fields.index("places"))
OTHER_LISTS = tl.constexpr(Lists._fields.index("logs") - WIDE_LISTS.value)
VECTOR_COUNT = tl.constexpr(len(Vectors._fields))
SUMMARY_COUNT = tl.constexpr(len(Summary._fields))


def scratch_size(sets: int, points: int, width: int, itemsize: int) -> int:
    """In float64 entries."""
    per_point = WIDE_LISTS.value + ((OTHER_LISTS.value + width) * itemsize + 7) // 8
    return points * per_point + sets * (width * VECTOR_COUNT.value + SUMMARY_COUNT.value)


@triton.jit
def divide(scratch, segment, width, dtype: tl.constexpr):
    n = segment.count.to(tl.int64)
    width = width.to(tl.int64)
    per_point = (width + OTHER_LISTS if dtype == tl.float64 else (width + OTHER_LISTS + 1) // 2) + WIDE_LISTS
    rest = scratch + segment.start * per_point + segment.number * (width * VECTOR_COUNT + SUMMARY_COUNT)
    summary = Summary(rest, rest + 1, rest + 2, rest + 3, rest + 4, rest + 5)

    mean_log, rest = _take(rest + SUMMARY_COUNT, width, dtype)
    step, rest = _take(rest, width, dtype)
    residual, rest = _take(rest, width, dtype)
    direction, rest = _take(rest, width, dtype)
    image, rest = _take(rest, width, dtype)
    solution, rest = _take(rest, width, dtype)
    vectors = Vectors(mean_log, step, residual, direction, image, solution)

    factors, rest = _take(rest, n, tl.float64)
    scales, rest = _take(rest, n, tl.float64)
    caps, rest = _take(rest, n, tl.float64)
    weights, rest = _take(rest, n, tl.float64)
    separations, rest = _take(rest, n, tl.float64)
    distances, rest = _take(rest, n, dtype)
    along, rest = _take(rest, n, dtype)
    radial, rest = _take(rest, n, dtype)
    errors, rest = _take(rest, n, tl.float64)
    places, rest = _take(rest.to(tl.pointer_type(dtype)), n, tl.int32)
    working, rest = _take(rest, n, tl.int32)
    reduced_costs, rest = _take(rest, n, dtype)
    products, rest = _take(rest, n, dtype)
    directions, rest = _take(rest, n, dtype)
    multipliers, rest = _take(rest, n, dtype)
    along_adjoint, rest = _take(rest, n, dtype)
    along_offset, rest = _take(rest, n, dtype)
    along_point, logs = _take(rest, n, dtype)
    lists = Lists(
        factors,
        scales,
        caps,
        weights,
        separations,
        distances,
        along,
        radial,
        errors,
        places,
        working,
        reduced_costs,
        products,
        directions,
        multipliers,
        along_adjoint,
        along_offset,
        along_point,
        logs,
    )
    return lists, vectors, summary


@triton.jit
def _take(memory, entries, dtype: tl.constexpr):
    return memory.to(tl.pointer_type(dtype)), memory + entries
