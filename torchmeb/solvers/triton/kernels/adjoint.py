"""The backward pass, as in docs/mathematics.md: one program for each set, whichever back end solved it.

It solves for w and β on the face. The gradients are then those of Φ = Σ μᵢ⟨w, vᵢ⟩ + Σ βᵢ (dᵢ + rᵢ), with the centre's
coordinates y held fixed. With m = chord²/2 and a = θ/sin θ, the logarithm is v = a·(s (y − c) + κ m c).
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import count_of, from_bits, largest, nonzero, not_a_number, put
from torchmeb.solvers.triton.kernels.chart import curving, draw_chart, logarithm, take_logarithms
from torchmeb.solvers.triton.kernels.distances import base_at, stored_coordinates
from torchmeb.solvers.triton.kernels.face import Face, solve_on_face
from torchmeb.solvers.triton.kernels.members import budget_of, is_present, open_members, rows_of, slots_of
from torchmeb.solvers.triton.kernels.pullback import by_parameter, through_coordinates
from torchmeb.solvers.triton.kernels.results import EMPTY, INVALID
from torchmeb.solvers.triton.kernels.space import LORENTZ, SPHERE, STEREOGRAPHIC, load_tile, open_space, rows_at
from torchmeb.solvers.triton.kernels.trigonometry import cotangent_defect
from torchmeb.solvers.triton.kernels.vectors import dot, mix

CAP_ROUNDINGS = tl.constexpr(64)
"""In epsilons: a weight this near its cap is capped, as for the torch back end."""
FACE_ROUNDINGS = tl.constexpr(16)
"""In epsilons of the force: what is left of it when the solve stops."""


class Pull(NamedTuple):
    """What has come back to one ball."""

    by_radius: tl.tensor
    """Of the radius before scaling."""
    boundary: tl.tensor
    """The member whose distance a soft radius is, or -1."""
    objective: tl.tensor
    """The root of Σ wᵢdᵢ² if that is what the ball reports, and otherwise 0."""
    force: tl.tensor
    """The size of the force, which was scaled to 1 for the solve."""
    soft: tl.tensor


@triton.jit(do_not_specialize=["model", "n", "width", "nu_bits", "reports_objective", "radius_stride"])
def pull_back_balls(
    manifold,
    sets,
    balls,
    incoming,
    outgoing,
    scratch,
    model,
    n,
    width,
    nu_bits: tl.int64,
    reports_objective,
    radius_stride: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    dtype: tl.constexpr = sets.points.dtype.element_ty
    space = open_space(manifold, model, width, COLUMNS)
    slots = slots_of(sets, tl.program_id(0), n)
    by_center = rows_at(space, incoming.center, slots.number)
    by_radius = tl.zeros((), dtype)
    if incoming.has_radius:
        by_radius = tl.load(incoming.radius + slots.number * radius_stride)
    used = by_radius != 0
    if incoming.has_center:
        used = used | _has_nonzero(space, by_center)

    by_curvature = tl.zeros((), tl.float64)
    by_scale = tl.zeros((), dtype)
    status = tl.load(balls.status + slots.number)
    if used & (status != EMPTY):
        # A hard ball needs only its support. A soft one also counts its points, and may find its radius at any.
        nu = from_bits(nu_bits)
        members = open_members(space, sets, slots, scratch, balls.weights, nu == 0, False, ROWS)
        if members.valid & (status != INVALID):
            base = base_at(space, rows_at(space, balls.center, slots.number), members.unit, dtype)
            chart = draw_chart(members, base, False)
            budget = budget_of(members, nu)
            face, boundary, objective = _weigh(chart, balls.weights, budget, reports_objective != 0)
            take_logarithms(chart, 1 / face.total, True)
            by_radius *= space.scale.to(dtype)
            force, by_curvature = _store_force(chart, by_center, incoming.has_center, by_radius, boundary)
            solve_on_face(chart, face, base.epsilon * FACE_ROUNDINGS)
            pull = Pull(by_radius, boundary, objective, force, budget > 1)
            by_members, by_scale = _differentiate(chart, face, pull, balls.weights, outgoing)
            by_curvature += by_members
        else:
            _poison(space, sets, slots, outgoing, tl.arange(0, ROWS))
            by_curvature = not_a_number(tl.float64)
            by_scale = not_a_number(dtype)
    tl.store(outgoing.manifold + 2 * slots.number, by_parameter(space, by_curvature))
    tl.store(outgoing.manifold + 2 * slots.number + 1, by_scale)


@triton.jit
def _has_nonzero(space, row):
    count = 0
    for start in range(0, space.width + space.skip, space.columns.shape[0]):
        columns = start + space.columns
        count += count_of(tl.load(row - space.skip + columns, columns < space.width + space.skip, 0) != 0)
    return count > 0


@triton.jit
def _poison(space, sets, slots, outgoing, rows):
    """An invalid set passes NaN back, so that a gradient scaler sees it."""
    nan = not_a_number(outgoing.points.dtype.element_ty)
    for start in range(0, slots.count, rows.shape[0]):
        present = is_present(sets, slots, start + rows)
        places = slots.start + start + rows
        for column in range(-space.skip, space.width, space.columns.shape[0]):
            columns = column + space.columns
            inside = present[:, None] & (columns < space.width)[None, :]
            tl.store(rows_at(space, outgoing.points, places)[:, None] + columns[None, :], nan, inside)
        if sets.radii.given:
            tl.store(outgoing.radii + places, nan, present)


@triton.jit
def _given_weights(members, weights, index):
    chosen = index < members.count
    return tl.load(weights + members.slots.start + tl.load(members.lists.places + index, chosen, 0), chosen, 0)


@triton.jit
def _weigh(chart, given, budget, reports_objective):
    """Store μ, up to a factor. Gives the face, and the `boundary` and `objective` of a `Pull`."""
    members = chart.members
    epsilon = chart.base.epsilon
    cap = tl.where(budget > 1, (1 - epsilon * CAP_ROUNDINGS) / budget.to(epsilon.dtype), float("inf"))
    total = tl.zeros((), epsilon.dtype)
    level = tl.zeros((), epsilon.dtype)
    mean_square = tl.zeros((), epsilon.dtype)
    furthest = tl.full((), -1, epsilon.dtype)
    boundary = -1
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        chosen = index < members.count
        weights = _given_weights(members, given, index)
        distances = tl.load(chart.distances + index, chosen, 0)
        mean_square += tl.sum(weights * distances * distances)
        top, holder = largest(tl.where(chosen & (weights < cap), distances, -1), index)
        boundary = tl.where(top > furthest, holder, boundary)
        furthest = tl.maximum(furthest, top)
        if members.radii.given:
            weights /= tl.maximum(distances, epsilon * epsilon)
        put(members.lists.weights + index, weights, chosen)
        _, across = curving(chart, index, chosen)
        total += tl.sum(weights)
        level += tl.sum(weights * across)
    soft = budget > 1
    boundary = tl.where(soft & ~reports_objective & (furthest > 0), boundary, -1)
    return Face(cap, total, level / total), boundary, tl.where(soft & reports_objective, tl.sqrt(mean_square), 0)


@triton.jit
def _store_force(chart, by_center, has_center, by_radius, boundary):
    """The centre's gradient in tangent coordinates, scaled into `residual`. Gives its size, and the gradient that
    reaches the curvature because a hyperboloid's stored centre depends on it."""
    space = chart.members.space
    base = chart.base
    residual = chart.members.vectors.residual
    by_curvature = tl.zeros((), tl.float64)
    mix(space, residual, 0, residual, 0)
    if has_center:
        curvature = space.curvature.to(base.epsilon.dtype)
        mix(space, residual, 0, by_center, tl.where(space.model == STEREOGRAPHIC, 1 / base.scale, 1))
        if space.model == LORENTZ:  # x₀ = √(‖x‖² − 1/κ)
            slope = tl.load(by_center - 1) * tl.sqrt(-curvature) / (base.scale - 1)
            mix(space, residual, 1, base.row, slope)
            by_curvature = slope / (2 * space.curvature * space.curvature)
        if space.hyperboloid | (space.model == SPHERE):
            outward = dot(space, residual, base.row) * base.factor
            mix(space, residual, 1, base.row, -curvature * outward * base.scale * base.factor)
            by_curvature -= outward.to(tl.float64) * base.scale * base.scale * base.length * base.length / 2

    # A soft radius is the distance to one member, and so it pulls on the centre too.
    pull = by_radius / tl.load(chart.distances + boundary, boundary >= 0, 1)
    size = tl.zeros((), base.epsilon.dtype)
    zero = tl.zeros((), base.epsilon.dtype)
    for start in range(0, space.width, space.columns.shape[0]):
        columns = start + space.columns
        force = tl.load(residual + columns, columns < space.width, 0)
        if boundary >= 0:
            force -= pull * logarithm(chart.members, boundary, columns)
            put(residual + columns, force, columns < space.width)
        size = tl.maximum(size, tl.max(tl.abs(force)))
        zero += tl.sum(force * 0)  # but NaN for a force that is not finite, which must reach the gradients
    # Two steps, as the inverse of a subnormal size would overflow.
    mix(space, residual, 1 / tl.sqrt(nonzero(size)), residual, 0)
    mix(space, residual, 1 / tl.sqrt(nonzero(size)), residual, 0)
    return size + zero, by_curvature


@triton.jit
def _differentiate(chart, face, pull, given, outgoing):
    """Write the gradients of Φ for the points and radii. Gives those for the curvature and the scale."""
    members = chart.members
    space = members.space
    dtype: tl.constexpr = chart.base.epsilon.dtype
    mix(space, members.vectors.solution, pull.force, members.vectors.solution, 0)
    by_curvature = tl.zeros((), tl.float64)
    by_scale = tl.zeros((), dtype)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        weights = _given_weights(members, given, index)
        chosen = (weights > 0) | (index == pull.boundary)
        distances = tl.load(chart.distances + index, chosen, 0)

        # β. The radius of a hard ball, and the soft objective, need no solve: their β follows from the weights.
        direct = tl.where(pull.objective > 0, weights * distances / pull.objective, (index == pull.boundary).to(dtype))
        shares = pull.by_radius * tl.where(pull.soft, direct, weights)
        shares += pull.force * tl.load(members.lists.shares + index, chosen, 0) * distances
        shares = tl.where(chosen, shares, 0)
        if members.radii.given:
            places = members.slots.start + tl.load(members.lists.places + index, chosen, 0)
            tl.store(outgoing.radii + places, shares / space.scale.to(dtype), chosen)
        # A member with all the weight is the centre, whatever rounding has put between them.
        shares = tl.where(weights < 1, shares, 0)
        by_scale += tl.sum(shares * distances)
        pulls = tl.load(members.lists.weights + index, chosen, 0) / face.total
        by_curvature += _write_tile(chart, index, chosen, pulls, shares / nonzero(distances), outgoing.points)
    return by_curvature, by_scale * (members.unit / space.scale).to(dtype)


@triton.jit
def _write_tile(chart, index, chosen, pulls, shares, gradients):
    """`pulls` is μ, and `shares` is β/d. Gives the tile's part in the curvature's gradient."""
    members = chart.members
    space = members.space
    base = chart.base
    dtype: tl.constexpr = base.epsilon.dtype
    factors = tl.load(members.lists.factors + index, chosen, 1).to(dtype)
    separations = tl.zeros(index.shape, dtype)
    squares = tl.zeros(index.shape, dtype)
    offset_w = tl.zeros(index.shape, dtype)
    offset_y = tl.zeros(index.shape, dtype)
    y_w = tl.zeros(index.shape, dtype)
    for start in range(0, space.width, space.columns.shape[0]):
        y, offsets, w = _tile(chart, index, chosen, factors, start + space.columns)
        separations += tl.sum(offsets * offsets, 1)
        squares += tl.sum(y * y, 1)
        offset_w += tl.sum(offsets * w, 1)
        offset_y += tl.sum(offsets * y, 1)
        y_w += tl.sum(y * w, 1)
    center_w = dot(space, base.row, members.vectors.solution) * base.factor

    # The chain rule through m, with ∂d/∂m = a/d and ∂a/∂m = κEa², for E = (1 − θ cot θ)/θ².
    # Products of scales may leave float32's range, so these few numbers for each point are in float64.
    unit = members.unit
    scales = tl.load(members.lists.scales + index, chosen, 1)
    distances = tl.load(chart.distances + index, chosen, 0)
    stretches, across = curving(chart, index, chosen)
    m = separations * scales * base.scale / 2
    angle_squares = base.curvature * distances * distances
    v_w = stretches * (scales * offset_w + base.bend * m * center_w)
    bent = pulls * cotangent_defect(angle_squares, across) * v_w
    by_m = stretches * (base.curvature * bent + base.bend * pulls * center_w + shares)
    along_w = scales * pulls * stretches
    along_offset = by_m * scales * base.scale
    by_log_scale = unit * (along_w * offset_w + by_m * m)
    outward = along_w * y_w + along_offset * offset_y
    radial, by_curvature = through_coordinates(space, factors, scales, squares, outward, by_log_scale)

    # At a fixed m, ∂a/∂κ = mEa² and ∂d/∂κ = m d a E(θ/2)/4. The centre's scale depends on κ as well.
    half_defects = cotangent_defect(angle_squares / 4, (stretches + across) / 2)
    direct = unit * (bent + shares * distances * distances * half_defects / 4) + pulls * center_w
    by_curvature += unit * m * (unit * stretches * direct - by_m * base.scale * base.length * base.length / 2)

    along_w = (along_w * factors).to(dtype)
    along_offset = (along_offset * factors).to(dtype)
    places = members.slots.start + tl.load(members.lists.places + index, chosen, 0)
    for start in range(0, space.width, space.columns.shape[0]):
        columns = start + space.columns
        y, offsets, w = _tile(chart, index, chosen, factors, columns)
        tile = along_w[:, None] * w + along_offset[:, None] * offsets + radial.to(dtype)[:, None] * y
        inside = chosen[:, None] & (columns < space.width)[None, :]
        tl.store(rows_at(space, gradients, places)[:, None] + columns[None, :], tile, inside)
    return tl.sum(tl.where(chosen, by_curvature, 0))


@triton.jit
def _tile(chart, index, chosen, factors, columns):
    """y, y − c in units, and w."""
    members = chart.members
    y = load_tile(members.space, rows_of(members, index, chosen), chosen, columns) * factors[:, None]
    center = stored_coordinates(members.space, chart.base, columns) * chart.base.factor
    offsets = tl.where(chosen[:, None], (y - center[None, :]) * chart.base.inverse_unit, 0)
    return y, offsets, tl.load(members.vectors.solution + columns, columns < members.space.width, 0)[None, :]
