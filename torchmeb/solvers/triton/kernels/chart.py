"""A set as seen from its centre: distances, and logarithms vᵢ in orthonormal tangent coordinates."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, largest, put
from torchmeb.solvers.triton.kernels.distances import Base, arcs_to, errors_of, stored_coordinates
from torchmeb.solvers.triton.kernels.members import Members, radii_of, rows_of
from torchmeb.solvers.triton.kernels.space import load_tile


class Chart(NamedTuple):
    """Its numbers are in scratch memory, in the base's dtype, until the next chart is drawn."""

    members: Members
    base: Base
    distances: tl.tensor
    along: tl.tensor
    radial: tl.tensor
    furthest: tl.tensor
    reach: tl.tensor
    """The furthest member's distance plus its radius."""


@triton.jit
def draw_chart(members, base, WITH_ERRORS: tl.constexpr):
    dtype: tl.constexpr = base.epsilon.dtype
    lists = members.lists
    distances = lists.distances.to(tl.pointer_type(dtype))
    along = lists.along.to(tl.pointer_type(dtype))
    radial = lists.radial.to(tl.pointer_type(dtype))
    furthest = members.first
    reach = tl.zeros((), dtype)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        chosen = index < members.count
        rows = rows_of(members, index, chosen)
        scales = tl.load(lists.scales + index, chosen, 1)
        arcs = arcs_to(members.space, base, rows, chosen, tl.load(lists.factors + index, chosen, 1), scales)
        put(distances + index, arcs.distances, chosen)
        put(along + index, tl.where(arcs.apart, arcs.stretches * scales.to(dtype), 0), chosen)
        put(radial + index, arcs.stretches * base.bend * arcs.chords * arcs.chords / 2, chosen)
        if WITH_ERRORS:
            put(lists.errors + index, errors_of(members.space, base, arcs, rows, scales), chosen)
        reaches = arcs.distances + radii_of(members, index, chosen, dtype)
        top, holder = largest(tl.where(chosen, reaches, -INFINITY), index)
        furthest = tl.where(top > reach, holder, furthest)
        reach = tl.maximum(reach, top)
    return Chart(members, base, distances, along, radial, furthest, reach)


@triton.jit
def curving(chart, index, chosen):
    """θ/sin θ, and θ cot θ: the Hessian of ½d² across the geodesic. Along it, the Hessian is 1."""
    along = tl.load(chart.along + index, chosen, 0)
    stretches = tl.where(along == 0, 1, along / tl.load(chart.members.lists.scales + index, chosen, 1).to(along.dtype))
    return stretches, stretches - tl.load(chart.radial + index, chosen, 0) / chart.base.inverse_unit


@triton.jit
def take_logarithms(chart, share, KEEP: tl.constexpr):
    """Gives the squared length of the mean, share·Σ wᵢvᵢ. To `KEEP` is to store that mean and every vᵢ."""
    members = chart.members
    space = members.space
    base = chart.base
    dtype: tl.constexpr = base.epsilon.dtype
    square = tl.zeros((), dtype)
    for column in range(0, space.width, space.columns.shape[0]):
        columns = column + space.columns
        center = (stored_coordinates(space, base, columns) * base.factor)[None, :]
        mean = tl.zeros(columns.shape, dtype)
        for start in range(0, members.count, members.rows.shape[0]):
            index = start + members.rows
            weights = tl.load(members.lists.weights + index, index < members.count, 0).to(dtype)
            chosen = index < members.count if KEEP else weights > 0
            tile = load_tile(space, rows_of(members, index, chosen), chosen, columns).to(dtype)
            factors = tl.load(members.lists.factors + index, chosen, 0).to(dtype)
            offsets = tl.where(chosen[:, None], (tile * factors[:, None] - center) * base.inverse_unit, 0)
            tile = tl.load(chart.along + index, chosen, 0)[:, None] * offsets
            tile += tl.load(chart.radial + index, chosen, 0)[:, None] * center
            if KEEP:
                inside = chosen[:, None] & (columns < space.width)[None, :]
                put(kept_rows(members, index)[:, None] + columns[None, :], tile, inside)
            mean += tl.sum(weights[:, None] * tile, 0)
        mean *= share
        if KEEP:
            put(members.vectors.mean + columns, mean, columns < space.width)
        square += tl.sum(mean * mean)
    return square


@triton.jit
def logarithms(members, index, chosen, columns):
    """A tile of the vᵢ that were kept, with zeros in the rows that are not chosen."""
    return load_tile(members.space, kept_rows(members, index), chosen, columns)


@triton.jit
def logarithm(members, member, columns):
    return tl.load(kept_rows(members, member) + columns, columns < members.space.width, 0)


@triton.jit
def combine(members, coefficients, multiplier, vector):
    """Store multiplier·Σ cᵢvᵢ in `vector`. Gives its squared length."""
    space = members.space
    square = tl.zeros((), vector.dtype.element_ty)
    for column in range(0, space.width, space.columns.shape[0]):
        columns = column + space.columns
        total = tl.zeros(columns.shape, square.dtype)
        for start in range(0, members.count, members.rows.shape[0]):
            index = start + members.rows
            own = tl.load(coefficients + index, index < members.count, 0)
            total += tl.sum(own[:, None] * logarithms(members, index, own != 0, columns), 0)
        total *= multiplier
        put(vector + columns, total, columns < space.width)
        square += tl.sum(total * total)
    return square


@triton.jit
def project(members, vector):
    """Store ⟨vᵢ, vector⟩ in `products`."""
    space = members.space
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        products = tl.zeros(index.shape, vector.dtype.element_ty)
        for column in range(0, space.width, space.columns.shape[0]):
            columns = column + space.columns
            part = tl.load(vector + columns, columns < space.width, 0)
            products += tl.sum(logarithms(members, index, index < members.count, columns) * part[None, :], 1)
        put(members.lists.products + index, products, index < members.count)


@triton.jit
def kept_rows(members, index):
    return members.lists.logarithms + index.to(tl.int64) * members.space.width
