"""Distances from one base point to a tile of points, and how far rounding can have moved them.

Lengths are in a `unit` of the set's own size, so that their squares stay in range.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import EPSILON_32, EPSILON_64, epsilon_of
from torchmeb.solvers.triton.kernels.space import FINE_GRID, SPHERE, STEREOGRAPHIC, conformal, load_tile
from torchmeb.solvers.triton.kernels.trigonometry import arc_over_chord

UNDERFLOW = tl.constexpr(1e-150)
"""A float64 difference below this may vanish when it is squared."""
ROUNDINGS = tl.constexpr(6)
"""In epsilons: a dozen operations outside any sum, each of which errs by half of one."""
ARC_ROUNDINGS = tl.constexpr(8)
"""In epsilons: those of `arc_over_chord`, with a logarithm that is good to two."""


class Base(NamedTuple):
    """A point to measure from. Its numbers have the dtype in which to measure."""

    row: tl.tensor
    factor: tl.tensor
    scale: tl.tensor
    length: tl.tensor
    """‖y‖, and 0 in flat space."""
    valid: tl.tensor
    inverse_unit: tl.tensor
    curvature: tl.tensor
    """κ unit²."""
    bend: tl.tensor
    """κ unit, which turns coordinates into lengths in units."""
    epsilon: tl.tensor


class Arcs(NamedTuple):
    chords: tl.tensor
    distances: tl.tensor
    stretches: tl.tensor
    """θ/sin θ, for θ = √κ d."""
    apart: tl.tensor
    """False for a copy of the base."""


@triton.jit
def base_at(space, row, unit, dtype: tl.constexpr):
    one = tl.arange(0, 1)
    own = conformal(space, row + one, one == 0, False)
    return Base(
        row,
        tl.sum(own.factors).to(dtype),
        tl.sum(own.scales).to(dtype),
        tl.sqrt(tl.sum(own.squares)).to(dtype),
        tl.sum(own.valid.to(tl.int32)) > 0,
        (1 / unit).to(dtype),
        (space.curvature * unit * unit).to(dtype),
        (space.curvature * unit).to(dtype),
        epsilon_of(dtype),
    )


@triton.jit
def stored_coordinates(space, base, columns):
    return tl.load(base.row + columns, columns < space.width, 0).to(base.epsilon.dtype)


@triton.jit
def arcs_to(space, base, rows, present, factors, scales):
    """`factors` and `scales` are those of the points at `rows`."""
    dtype: tl.constexpr = base.epsilon.dtype
    factors = factors.to(dtype)
    squares = tl.zeros(present.shape, dtype)
    differences = tl.zeros(present.shape, dtype)
    for start in range(0, space.width, space.columns.shape[0]):
        tile = load_tile(space, rows, present, start + space.columns).to(dtype)
        center = stored_coordinates(space, base, start + space.columns)[None, :]
        offsets = (tile * factors[:, None] - center * base.factor) * base.inverse_unit
        squares += tl.sum(offsets * offsets, 1)
        differences += tl.sum(tl.abs(tile - center), 1)
    apart = present & (differences != 0)
    chords = tl.where(apart, tl.sqrt(squares) * tl.sqrt(scales.to(dtype) * base.scale), 0)
    square = base.curvature * chords * chords / 4
    half_cosines = tl.sqrt(tl.maximum(1 - square, base.epsilon * base.epsilon))
    ratios = arc_over_chord(square, half_cosines, base.curvature)
    return Arcs(chords, chords * ratios, ratios / half_cosines, apart)


@triton.jit
def errors_of(space, base, arcs, rows, scales):
    """A bound on the error in float64 `arcs`, in whatever order a tile was summed."""
    tile_width: tl.constexpr = space.columns.shape[0]
    additions = (tl.minimum(space.width, tile_width) + space.width // tile_width).to(tl.float64)
    # A sum of squares errs by half an epsilon for each addition, and its root by half of that.
    norm_error = additions * EPSILON_64 / 4
    relative = norm_error + tl.full((), ROUNDINGS, tl.float64) * EPSILON_64
    slips = arcs.chords * relative
    absolute = tl.full((), UNDERFLOW, tl.float64)
    if space.model == STEREOGRAPHIC:  # each scale is 2/margin
        margin_error = 2 * relative
        if rows.dtype.element_ty == tl.float64:
            margin_error = margin_error * (space.width.to(tl.float64) + 2) * 2 * FINE_GRID
        slips += arcs.chords * (2 * relative + margin_error * (scales + base.scale) / 4)
    if space.hyperboloid | (space.model == SPHERE) | (space.precision > EPSILON_32):  # y itself is rounded
        slips += arcs.chords * 2 * relative
        absolute += 2 * relative * base.length * base.inverse_unit
    slips = tl.where(arcs.apart, slips + absolute * tl.sqrt(scales * base.scale), 0)

    # A distance grows by 1/cos(θ/2) times its chord's slip. Take the least cosine within reach of that slip.
    worst = tl.where(base.curvature > 0, arcs.chords + slips, tl.maximum(arcs.chords - slips, 0))
    at_antipode = tl.where(base.curvature > 0, slips * tl.sqrt(tl.abs(base.curvature)) / 16, 0)
    cosines = tl.sqrt(tl.maximum(1 - base.curvature * worst * worst / 4, at_antipode))
    return slips / cosines + tl.where(base.curvature == 0, 0, arcs.distances * ARC_ROUNDINGS * EPSILON_64)
