"""Placing and moving a centre. It is always a stored point of the model, so its rounding is part of every step."""

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import count_of, put
from torchmeb.solvers.triton.kernels.distances import base_at, stored_coordinates
from torchmeb.solvers.triton.kernels.members import rows_of
from torchmeb.solvers.triton.kernels.space import FLAT, LORENTZ, SPHERE, STEREOGRAPHIC, load_tile
from torchmeb.solvers.triton.kernels.vectors import dot, mix


@triton.jit
def move_to_member(members, center, member):
    """Bit for bit, unless half precision had put it on the boundary."""
    space = members.space
    factor = tl.where(space.model == STEREOGRAPHIC, tl.load(members.lists.factors + member), 1)
    mix(space, center, 0, rows_of(members, member, True), factor.to(center.dtype.element_ty))


@triton.jit
def valid_base(members, center, substitute, dtype: tl.constexpr):
    """The centre as a base. Within rounding of the boundary a step can leave the space: then a member stands in."""
    base = base_at(members.space, center, members.unit, dtype)
    if ~base.valid:
        move_to_member(members, center, substitute)
        base = base_at(members.space, center, members.unit, dtype)
    return base


@triton.jit
def move_to_centroid(members, center):
    """The mean in the ambient model, brought back onto the manifold. It minimises Σ cosh d, a soft maximum."""
    space = members.space
    dtype: tl.constexpr = center.dtype.element_ty
    mass = tl.zeros((), tl.float64)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        mass += tl.sum(tl.load(members.lists.scales + index, index < members.count, 0))

    # The mean m of y by mass, as an offset from the first member; and the variance about m.
    first_row = rows_of(members, members.first, True)
    first_factor = tl.load(members.lists.factors + members.first).to(dtype)
    variance = tl.zeros((), dtype)
    for column in range(0, space.width, space.columns.shape[0]):
        columns = column + space.columns
        origin = tl.load(first_row + columns, columns < space.width, 0) * first_factor
        shift, square = _moments(members, mass, origin, columns)
        put(center + columns, origin + shift, columns < space.width)
        if space.curvature != 0:
            shift, square = _moments(members, mass, origin + shift, columns)
            variance += square

    if space.curvature != 0:
        mean_scale = mass / members.count.to(tl.float64)
        sine_square = space.curvature * mean_scale * mean_scale * variance.to(tl.float64)
        cosine = tl.sqrt(tl.maximum(1 - sine_square, 0))
        divisor = tl.where(space.hyperboloid, cosine, mean_scale - sine_square / (1 + cosine))
        # A point of the sphere may have any length until it is returned.
        mix(space, center, tl.where(space.model == SPHERE, 1, mean_scale / divisor).to(dtype), center, 0)


@triton.jit
def move_along(space, base, step):
    """A retraction: to first order the tangent `step`, and a long one is damped as asinh or atan would."""
    square = base.curvature * dot(space, step, step)
    root = tl.sqrt(1 + tl.abs(square))
    shrink = tl.where(square > 0, 1 / root, 1)
    versine = shrink * square / (1 + root)
    stride = shrink / base.inverse_unit
    keep = tl.full((), 1, square.dtype)
    if space.model == SPHERE:
        keep = base.factor * shrink
    elif space.model != FLAT:
        # In the ambient model the point goes to (1 − versine)·point + shrink·step. Its scale follows its height.
        rise = -shrink * base.bend * base.factor * dot(space, base.row, step)
        if space.hyperboloid:
            keep = 1 + (rise - versine)
        else:
            scale = base.scale + (rise * base.scale - versine * (base.scale - 1))
            keep = 1 - versine / scale
            stride = stride / scale
    mix(space, base.row, keep, step, stride)


@triton.jit
def complete(members, center):
    """Make the centre one that can be returned: valid, of length 1 on a sphere, and with its x₀ on a hyperboloid.

    A centre at the first member stays that very point.
    """
    space = members.space
    base = valid_base(members, center, members.first, tl.float64)
    first_row = rows_of(members, members.first, True)
    differences = 0
    for start in range(0, space.width, space.columns.shape[0]):
        columns = start + space.columns
        differences += count_of(
            stored_coordinates(space, base, columns) != tl.load(first_row + columns, columns < space.width, 0)
        )
    if (space.model == SPHERE) & (differences > 0):
        mix(space, center, base.factor.to(center.dtype.element_ty), center, 0)
    if space.model == LORENTZ:
        height = ((base.scale - 1) / tl.sqrt(-space.curvature)).to(center.dtype.element_ty)
        put(center - 1, tl.where(differences > 0, height, tl.load(first_row - 1)), True)


@triton.jit
def _moments(members, mass, origin, columns):
    """The mean of y − origin by mass in these columns, and of its square."""
    mean = tl.zeros(origin.shape, origin.dtype)
    square = tl.zeros((), origin.dtype)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        chosen = index < members.count
        tile = load_tile(members.space, rows_of(members, index, chosen), chosen, columns)
        offsets = tile * tl.load(members.lists.factors + index, chosen, 0).to(origin.dtype)[:, None] - origin[None, :]
        weighted = offsets * (tl.load(members.lists.scales + index, chosen, 0) / mass).to(origin.dtype)[:, None]
        mean += tl.sum(weighted, 0)
        square += tl.sum(weighted * offsets)
    return mean, square
