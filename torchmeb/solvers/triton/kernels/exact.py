"""Exact balls, hard, soft or of balls: three launches, each of one program for each set.

As one kernel they would take several times as long to compile, and more registers than a thread has.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.basics import INFINITY, count_of, from_bits
from torchmeb.solvers.triton.kernels.bounds import bounds_of
from torchmeb.solvers.triton.kernels.center import complete, move_to_centroid, move_to_member, valid_base
from torchmeb.solvers.triton.kernels.chart import draw_chart
from torchmeb.solvers.triton.kernels.distances import base_at
from torchmeb.solvers.triton.kernels.members import budget_of, hand_on, open_members, reopen_members, slots_of
from torchmeb.solvers.triton.kernels.pool import refill, starting_weights
from torchmeb.solvers.triton.kernels.results import (
    OK,
    STEP_LIMIT,
    certificate_of,
    is_explained,
    rounding_of,
    write_ball,
    write_no_ball,
)
from torchmeb.solvers.triton.kernels.rounds import Model, take_round
from torchmeb.solvers.triton.kernels.space import open_space, rows_at

MOST_ROUNDS = tl.constexpr(96)
"""A round moves the centre by up to about one radius of curvature, and float64 reaches 35. The rest is to spare."""
ROUNDS_PER_POOL = tl.constexpr(8)
"""A soft ball gets this many more for each pool's worth of its budget, as only seated members change their weights."""
SETTLED = tl.constexpr(4)
STALLED = tl.constexpr(64)
"""In epsilons of the radius: the errors at which to stop at once, and at which to stop when they no longer halve."""
LEAST_LEVEL = tl.constexpr(0.01)
"""A ball with less θ cot θ is nearly a hemisphere, which this method leaves to the search in `wide_caps`."""
WIDE_ROUNDS = tl.constexpr(8)
"""By this round, a set that a hemisphere holds well has shown it."""


class Progress(NamedTuple):
    """What one round tells the next, beside the centre and the weights."""

    pool: tl.tensor
    kept: tl.tensor
    """The seats whose members stay."""
    lower: tl.tensor
    """The best lower bound so far."""
    error: tl.tensor
    steps: tl.tensor
    rounds: tl.tensor


@triton.jit(do_not_specialize=["model", "n", "width", "resume"])
def prepare_sets(manifold, sets, balls, scratch, model, n, width, resume, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """Check each set, and choose its first centre. To `resume` is to treat a set whose status is OK as done."""
    space = open_space(manifold, model, width, COLUMNS)
    slots = slots_of(sets, tl.program_id(0), n)
    done = tl.load(balls.status + slots.number, resume != 0, STEP_LIMIT) == OK
    tl.debug_barrier()  # every thread reads the status before any writes it
    members = open_members(space, sets, slots, scratch, balls.weights, False, done, ROWS)
    hand_on(members, scratch)
    center = rows_at(space, balls.center, slots.number)
    if members.valid:
        # The first member is the answer if the others are copies of it, or its ball holds them.
        move_to_member(members, center, members.first)
        if draw_chart(members, base_at(space, center, members.unit, center.dtype.element_ty), False).reach > 0:
            move_to_centroid(members, center)
    elif ~done:
        write_no_ball(balls, members, center)


@triton.jit(do_not_specialize=["model", "n", "width", "nu_bits", "tol_bits", "max_steps"])
def search_balls(
    manifold,
    sets,
    balls,
    scratch,
    model,
    n,
    width,
    nu_bits: tl.int64,
    tol_bits: tl.int64,
    max_steps,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SEATS: tl.constexpr,
):
    """Find the centres, and leave the weights in scratch memory. A `nu` or `tol` of 0 is none."""
    progress = _no_progress(tl.arange(0, SEATS), sets.points.dtype.element_ty)
    going = progress.rounds == 0
    while going:
        # Opened once, all its addresses would be worked out ahead, and crowd the tableau out of the registers.
        space = open_space(manifold, model, width, COLUMNS)
        members = reopen_members(space, sets, slots_of(sets, tl.program_id(0), n), scratch, ROWS)
        going = members.valid
        if going:
            center = rows_at(space, balls.center, members.slots.number)
            budget = budget_of(members, from_bits(nu_bits))
            progress, going = _next_round(members, center, budget, from_bits(tol_bits), max_steps, progress)
    tl.store(balls.steps + tl.program_id(0), progress.steps, progress.rounds > 0)


@triton.jit(do_not_specialize=["model", "n", "width", "nu_bits", "tol_bits", "reports_objective"])
def certify_balls(
    manifold,
    sets,
    balls,
    scratch,
    model,
    n,
    width,
    nu_bits: tl.int64,
    tol_bits: tl.int64,
    reports_objective,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Measure the rounded centres in float64. Nothing that is reported rests on the arithmetic of the search."""
    space = open_space(manifold, model, width, COLUMNS)
    members = reopen_members(space, sets, slots_of(sets, tl.program_id(0), n), scratch, ROWS)
    if members.valid:
        center = rows_at(space, balls.center, members.slots.number)
        complete(members, center)
        chart = draw_chart(members, base_at(space, center, members.unit, tl.float64), True)
        found = bounds_of(chart, budget_of(members, from_bits(nu_bits)), True)
        radius = tl.where(reports_objective != 0, found.objective, found.radius)
        certificate = certificate_of(members, radius, found.objective, found.lower)
        tol = from_bits(tol_bits)
        explained = is_explained(members, chart.base, found.objective, certificate.gap)
        closed = tl.where(tol > 0, certificate.gap <= tol, explained) & (found.level >= LEAST_LEVEL)
        write_ball(balls, chart, found.radius, certificate, tl.where(closed, OK, STEP_LIMIT))


@triton.jit
def _no_progress(seats, dtype: tl.constexpr):
    none = tl.zeros((), tl.int32)
    return Progress(seats, seats < 0, tl.zeros((), dtype), tl.full((), INFINITY, dtype), none, none)


@triton.jit
def _next_round(members, center, budget, tol, max_steps, progress):
    """Measure the centre in the points' dtype, and improve it unless it will do. Also says whether it was improved.

    Each round starts from fresh distances, so no rounding error outlives its round.
    """
    dtype: tl.constexpr = center.dtype.element_ty
    seats = tl.arange(0, progress.pool.shape[0])
    pool = progress.pool
    kept = progress.kept
    chart = draw_chart(members, valid_base(members, center, members.first, dtype), False)
    if progress.rounds == 0:
        anchor = starting_weights(chart, budget)
        kept = seats == anchor % seats.shape[0]
        pool = tl.where(kept, anchor, -1)
    found = bounds_of(chart, budget, False)
    lower = tl.maximum(progress.lower, found.lower)

    # The gap alone would not do: along the face, it is of second order in the centre's error.
    gap = found.objective - found.lower
    error = gap + found.drift / tl.maximum(found.level, 1)
    noise = chart.base.epsilon * chart.reach
    stalled = (error <= (noise + rounding_of(members, chart.base) / 8) * STALLED) & (2 * error > progress.error)
    within_tol = (tol > 0) & (2 * gap * members.unit * members.space.scale <= tol)
    settled = (error <= noise * SETTLED) | stalled | within_tol
    wide = (progress.rounds >= WIDE_ROUNDS) & (found.level < LEAST_LEVEL)
    crowded = (members.count > seats.shape[0]) & (count_of(kept) == seats.shape[0])
    most_rounds = (budget / seats.shape[0]).to(tl.int32) * ROUNDS_PER_POOL + MOST_ROUNDS
    hopeless = wide | crowded | ~(error < INFINITY)
    going = ~settled & ~hopeless & (progress.rounds < most_rounds) & (progress.steps < max_steps)

    steps = progress.steps
    if going:
        pool = refill(chart, pool, kept, seats, budget)
        # Far from the optimum a sphere's level may be negative. A floor that sinks keeps the first steps short.
        floor = tl.maximum(tl.exp(-progress.rounds.to(dtype)) / 4, LEAST_LEVEL)
        model = Model(tl.maximum(found.level, floor), lower, budget, found.total)
        kept, pivots = take_round(chart, model, pool, kept, seats, max_steps - steps)
        steps += pivots
    return Progress(pool, kept, lower, error, steps, progress.rounds + 1), going
