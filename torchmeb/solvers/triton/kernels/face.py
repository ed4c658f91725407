"""The linear system on a ball's face, without a matrix, so that a support may have any size.

    H z + Σ βᵢeᵢ = force,    Σ βᵢ = 0,    ⟨eᵢ, z⟩ the same for every free member,

with eᵢ = vᵢ/dᵢ, and H the Hessian of ½ Σ wᵢdᵢ²/Σ wᵢ. Newton's step for a soft ball and the backward pass both need it.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, count_of, nonzero, only_if, put
from torchmeb.solvers.triton.kernels.chart import combine, curving, project
from torchmeb.solvers.triton.kernels.vectors import dot, mix

MOST_STEPS = tl.constexpr(48)
"""H's eigenvalues lie within a factor of the radius of each other. At a radius of 8, this many steps gain 15 digits."""
PASSES_PER_MEMBER = tl.constexpr(4)
"""Exact arithmetic would need one."""


class Face(NamedTuple):
    cap: tl.tensor
    """A member is free if its weight is above 0 and below this."""
    total: tl.tensor
    level: tl.tensor
    """As in `Bounds`."""


@triton.jit
def bend(chart, face, vector, sign, image):
    """Store sign·(H − level)·vector in `image`."""
    members = chart.members
    project(members, vector)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        weights = tl.load(members.lists.weights + index, index < members.count, 0)
        distances = nonzero(tl.load(chart.distances + index, weights > 0, 0))
        _, across = curving(chart, index, weights > 0)
        along = tl.load(members.lists.products + index, weights > 0, 0) / distances
        put(members.lists.products + index, weights * (1 - across) * along / distances, index < members.count)
    combine(members, members.lists.products, sign / face.total, image)


@triton.jit
def solve_on_face(chart, face, accuracy):
    """Projected conjugate gradients. The force is in `residual`; z goes to `solution`, and βᵢ/dᵢ to `shares`."""
    members = chart.members
    space = members.space
    vectors = members.vectors
    free_count = 0
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        free_count += count_of(_is_free(members, face, index))
        put(members.lists.shares + index, 0, index < members.count)
    mix(space, vectors.solution, 0, vectors.solution, 0)

    floor = accuracy * accuracy * dot(space, vectors.residual, vectors.residual)
    previous = tl.full((), INFINITY, floor.dtype)
    steps = 0
    going = floor > 0
    while going:
        if free_count > 1:
            _remove_face(chart, face, free_count, floor)
        square = dot(space, vectors.residual, vectors.residual)
        going = (square > floor) & (steps < MOST_STEPS)
        if going:
            mix(space, vectors.direction, square / previous, vectors.residual, 1)
            if chart.base.curvature != 0:
                bend(chart, face, vectors.direction, 1, vectors.image)
            mix(space, vectors.image, (chart.base.curvature != 0).to(floor.dtype), vectors.direction, face.level)
            # On a hemisphere H vanishes, and the centre has no derivative.
            stiffness = dot(space, vectors.direction, vectors.image)
            going = tl.abs(stiffness) > square * chart.base.epsilon
            length = tl.where(going, square / stiffness, 0)
            mix(space, vectors.solution, 1, vectors.direction, length)
            mix(space, vectors.residual, 1, vectors.image, -length)
        previous = square
        steps += 1


@triton.jit
def _is_free(members, face, index):
    weights = tl.load(members.lists.weights + index, index < members.count, 0)
    return (weights > 0) & (weights < face.cap)


@triton.jit
def _remove_face(chart, face, free_count, floor):
    """Take from the residual, and add to `shares`, the Σ βᵢeᵢ nearest to it: least squares by conjugate gradients."""
    members = chart.members
    space = members.space
    lists = members.lists
    vectors = members.vectors
    previous = tl.full((), INFINITY, floor.dtype)
    passes = 0
    going = floor > 0
    while going:
        mean, square = _slopes(chart, face, free_count)
        going = (square > floor) & (passes < free_count * PASSES_PER_MEMBER)
        if going:
            for start in range(0, members.count, members.rows.shape[0]):
                index = start + members.rows
                free = _is_free(members, face, index)
                slopes = tl.where(free, tl.load(lists.products + index, free, 0) - mean, 0)
                search = tl.load(lists.search + index, only_if(passes > 0, free), 0) * (square / previous)
                search += slopes / nonzero(tl.load(chart.distances + index, free, 0))
                put(lists.search + index, search, index < members.count)
            stiffness = combine(members, lists.search, 1, vectors.image)
            # The exact minimum along this direction, so that rounding can never make the residual grow.
            length = dot(space, vectors.residual, vectors.image) / nonzero(stiffness)
            mix(space, vectors.residual, 1, vectors.image, -length)
            for start in range(0, members.count, members.rows.shape[0]):
                index = start + members.rows
                chosen = index < members.count
                change = length * tl.load(lists.search + index, chosen, 0)
                put(lists.shares + index, tl.load(lists.shares + index, chosen, 0) + change, chosen)
        previous = square
        passes += 1


@triton.jit
def _slopes(chart, face, free_count):
    """Store ⟨eᵢ, residual⟩ for the free members. Gives their mean, and the sum of squares about it.

    They are stored less a first estimate of the mean. Its rounding would otherwise break Σ βᵢ = 0 as they level out.
    """
    members = chart.members
    project(members, members.vectors.residual)
    estimate = tl.zeros((), chart.base.epsilon.dtype)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        free = _is_free(members, face, index)
        slopes = tl.load(members.lists.products + index, free, 0) / nonzero(tl.load(chart.distances + index, free, 0))
        put(members.lists.products + index, slopes, free)
        estimate += tl.sum(slopes) / free_count.to(estimate.dtype)
    total = tl.zeros((), estimate.dtype)
    square = tl.zeros((), estimate.dtype)
    for start in range(0, members.count, members.rows.shape[0]):
        index = start + members.rows
        free = _is_free(members, face, index)
        slopes = tl.where(free, tl.load(members.lists.products + index, free, 0) - estimate, 0)
        put(members.lists.products + index, slopes, free)
        total += tl.sum(slopes)
        square += tl.sum(slopes * slopes)
    mean = total / free_count.to(total.dtype)
    return mean, square - mean * total
