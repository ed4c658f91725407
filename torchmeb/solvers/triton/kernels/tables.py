"""Distances between all pairs of two lists of points, or between those in the same place. All in float64."""

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import EPSILON_64, nonzero, not_a_number, put
from torchmeb.solvers.triton.kernels.pullback import by_parameter, through_coordinates
from torchmeb.solvers.triton.kernels.space import SPHERE, conformal, load_tile, open_space, rows_at
from torchmeb.solvers.triton.kernels.trigonometry import arc_over_chord, cotangent_defect

TILE = tl.constexpr(16)
"""Points on each side."""
COLUMNS = tl.constexpr(8)


@triton.jit(do_not_specialize=["model", "width", "count"])
def encode_points(manifold, side, model, width, count: tl.int64):
    space = open_space(manifold, model, width, COLUMNS)
    index = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    chosen = index < count
    own = conformal(space, rows_at(space, side.points, index), chosen, True)
    tl.store(side.factors + index, own.factors, chosen)
    tl.store(side.scales + index, tl.where(own.valid, own.scales, not_a_number(tl.float64)), chosen)
    tl.store(side.squares + index, own.squares, chosen)


@triton.jit(do_not_specialize=["model", "width", "count", "other_count"])
def measure_pairs(
    manifold, side, other, table, model, width, count: tl.int64, other_count: tl.int64, PAIRED: tl.constexpr
):
    """One program for each tile of the table."""
    space = open_space(manifold, model, width, COLUMNS)
    across = 1 if PAIRED else tl.cdiv(other_count, TILE)
    index = (tl.program_id(0).to(tl.int64) // across) * TILE + tl.arange(0, TILE)
    others = index if PAIRED else (tl.program_id(0).to(tl.int64) % across) * TILE + tl.arange(0, TILE)
    scales = tl.load(side.scales + index, index < count, 1)[:, None]
    other_scales = _across(tl.load(other.scales + others, others < other_count, 1), PAIRED)

    # A running unit keeps the squares in range.
    unit = 0 * scales * other_scales + 2.0**-1000
    total = tl.zeros(unit.shape, tl.float64)
    for start in range(0, space.width, COLUMNS):
        y = _coordinates(space, side, index, count, start)[:, None, :]
        offsets = y - _across(_coordinates(space, other, others, other_count, start), PAIRED)
        if table.distances.dtype.element_ty == tl.float64:
            larger = tl.maximum(unit, tl.max(tl.abs(offsets), 2))
            offsets *= (1 / larger)[:, :, None]
            total *= (unit / larger) * (unit / larger)
            unit = larger
        total += tl.sum(offsets * offsets, 2)
    lengths = unit * tl.sqrt(total) if table.distances.dtype.element_ty == tl.float64 else tl.sqrt(total)
    chords = lengths * (tl.sqrt(scales) * tl.sqrt(other_scales))

    square = space.curvature * chords * chords / 4
    half_cosines = tl.sqrt(1 - square)
    if space.curvature > 0:
        sums = _antipodal_squares(space, side, other, index, others, count, other_count, PAIRED)
        half_cosines = tl.where(square > 0.5, tl.sqrt(sums * scales * other_scales) / 2, half_cosines)
    distances = chords * arc_over_chord(square, half_cosines, space.curvature) * space.scale

    at = index[:, None] if PAIRED else index[:, None] * other_count + others[None, :]
    inside = (index < count)[:, None] & _across(others < other_count, PAIRED)
    tl.store(table.distances + at, distances, inside)
    tl.store(table.chords + at, chords, inside)
    tl.store(table.half_cosines + at, half_cosines, inside)


@triton.jit(do_not_specialize=["model", "width", "count", "other_count", "stride", "other_stride"])
def pull_back_side(
    manifold,
    side,
    other,
    table,
    outgoing,
    model,
    width,
    count: tl.int64,
    other_count: tl.int64,
    stride: tl.int64,
    other_stride: tl.int64,
    PAIRED: tl.constexpr,
):
    """The gradient of one side, with `table.distances` holding the table's. A program owns its points: no atomics.

    Each side gives half of what reaches the curvature and the scale directly.
    """
    space = open_space(manifold, model, width, COLUMNS)
    first = tl.program_id(0).to(tl.int64) * TILE
    index = first + tl.arange(0, TILE)
    chosen = index < count
    scales = tl.load(side.scales + index, chosen, 1)
    factors = tl.load(side.factors + index, chosen, 1)
    targets = rows_at(space, outgoing.points, index)[:, None]
    start_at = first if PAIRED else 0
    stop_at = first + 1 if PAIRED else other_count

    outward = tl.zeros(index.shape, tl.float64)
    by_log_scale = tl.zeros(index.shape, tl.float64)
    by_curvature = tl.zeros(index.shape, tl.float64)
    by_scale = tl.zeros(index.shape, tl.float64)
    for column in range(0, space.width, COLUMNS):
        y = _coordinates(space, side, index, count, column)
        by_y = tl.zeros(y.shape, tl.float64)
        for start in range(start_at, stop_at, TILE):
            others = start + tl.arange(0, TILE).to(tl.int64)
            at = index[:, None] if PAIRED else index[:, None] * stride + others[None, :] * other_stride
            inside = chosen[:, None] & _across(others < other_count, PAIRED)
            incoming = tl.load(table.distances + at, inside, 0).to(tl.float64)
            used = incoming != 0
            chords = tl.load(table.chords + at, used, 0)
            half_cosines = tl.load(table.half_cosines + at, used, 1)
            # There is no slope between equal points, or between antipodes.
            flat = (chords == 0) | (half_cosines < 4 * EPSILON_64)
            by_chord = tl.where(flat, 0, incoming * space.scale / half_cosines)
            other_scales = _across(tl.load(other.scales + others, others < other_count, 1), PAIRED)
            pulls = tl.where(flat, 0, by_chord * scales[:, None] * other_scales / nonzero(chords))
            offsets = y[:, None, :] - _across(_coordinates(space, other, others, other_count, column), PAIRED)
            by_y += tl.sum(pulls[:, :, None] * offsets, 1)
            if column == 0:
                square = space.curvature * chords * chords / 4
                ratios = arc_over_chord(square, half_cosines, space.curvature)
                defects = cotangent_defect(square * ratios * ratios, ratios * half_cosines)
                by_log_scale += tl.sum(by_chord * chords, 1) / 2
                by_curvature += tl.sum(by_chord * chords * chords * chords * ratios * ratios * defects, 1) / 16
                by_scale += tl.sum(incoming * chords * ratios, 1) / 2
        outward += tl.sum(by_y * y, 1)
        columns = (column + space.columns)[None, :]
        put(targets + columns, by_y * factors[:, None], chosen[:, None] & (columns < space.width))

    squares = tl.load(side.squares + index, chosen, 1)
    radial, through = through_coordinates(space, factors, scales, squares, outward, by_log_scale)
    # An invalid point that went unused passes nothing back.
    unused = (scales != scales) & (by_log_scale == 0)
    for column in range(0, space.width, COLUMNS):
        columns = (column + space.columns)[None, :]
        inside = chosen[:, None] & (columns < space.width)
        tile = tl.load(targets + columns, inside, 0) + radial[:, None] * _coordinates(space, side, index, count, column)
        put(targets + columns, tl.where(unused[:, None], 0, tile), inside)
    by_curvature += tl.where(unused, 0, through)
    tl.store(outgoing.manifold + 2 * index, by_parameter(space, by_curvature), chosen)
    tl.store(outgoing.manifold + 2 * index + 1, by_scale, chosen)


@triton.jit
def _across(values, PAIRED: tl.constexpr):
    """The other side's values along the table's columns, or for pairs along its rows."""
    return tl.expand_dims(values, 1 if PAIRED else 0)


@triton.jit
def _coordinates(space, side, index, count, start):
    """A tile of y, with zeros for an invalid point."""
    valid = tl.load(side.scales + index, index < count, 0) > 0
    tile = load_tile(space, rows_at(space, side.points, index), valid, start + space.columns)
    return tile.to(tl.float64) * tl.load(side.factors + index, valid, 0)[:, None]


@triton.jit
def _antipodal_squares(space, side, other, index, others, count, other_count, PAIRED: tl.constexpr):
    """4 cos²(θ/2)/(s s'), as a sum of squares. Stereographically, the antipode of y' is −y'/(κ‖y'‖²)."""
    lengths = tl.sqrt(tl.load(other.squares + others, others < other_count, 1))
    own_shares = _across(tl.where(space.model == SPHERE, 1, space.curvature * lengths), PAIRED)
    total = tl.zeros((TILE, 1 if PAIRED else TILE), tl.float64)
    for start in range(0, space.width, COLUMNS):
        directions = _coordinates(space, other, others, other_count, start) / nonzero(lengths)[:, None]
        sums = _coordinates(space, side, index, count, start)[:, None, :] * own_shares[:, :, None]
        sums += _across(directions, PAIRED)
        total += tl.sum(sums * sums, 2)
    return tl.where(_across(lengths == 0, PAIRED), 1, total)
