"""Algorithm 1 of Goodwin and Lewis, on batches of tensors."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import nonzero, select, take
from torchmeb.geometry.base import Geometry
from torchmeb.solvers.options import Geodesic
from torchmeb.solvers.step_rules import raise_bound, step_rule
from torchmeb.solvers.torch.certificate import lower_bound, reweighted, upper_bound
from torchmeb.solvers.torch.sets import Estimate, Sets

STEPS_PER_CHECK = 8


class Iterate(NamedTuple):
    center: Tensor
    radius: Tensor
    weights: Tensor
    """The share of each point in the steps so far. The next step overwrites it."""
    bound: Tensor
    """√u, a lower bound on the optimal radius where the space is Hadamard."""
    memory: Tensor
    """How many steps' rounding errors are still in u."""


def iterates(geometry: Geometry, sets: Sets, solver: Geodesic) -> Iterator[Iterate]:
    """x⁰, x¹, ... without end, and without reading a value on the host."""
    codes = sets.codes
    absent = torch.where(sets.present, codes.new_zeros(()), -math.inf)
    ranking = geometry.ranking(codes)

    def furthest(center: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        scores = ranking(center) if sets.radii is None else sets.reaches(geometry.distance(center[:, None], codes))
        index = scores.add_(absent).max(-1).indices
        target = take(codes, index)
        distance = geometry.distance(center, target)
        return index, target, distance, distance if sets.radii is None else distance + take(sets.radii, index)

    center = take(codes, sets.first())
    weights = torch.zeros_like(absent).scatter_(-1, sets.first().unsqueeze(-1), 1.0)
    index, target, distance, radius = furthest(center)
    unit = nonzero(radius)  # u is kept in units of the first radius, so that squares stay in range
    bound, memory = torch.zeros_like(radius), torch.zeros_like(radius)
    hadamard = geometry.hadamard
    rule = step_rule(solver, hadamard.to(unit.dtype) if isinstance(hadamard, Tensor) else float(hadamard), unit)
    for k in itertools.count():
        yield Iterate(center, radius, weights, unit * bound.sqrt(), memory)
        square = (radius / unit).square()
        step = torch.zeros_like(radius).add_(rule(k, bound / nonzero(square))).clamp_(0, 1)
        # A ball's furthest point lies on the geodesic to its centre, extended by its radius.
        fraction = step if sets.radii is None else step * radius / nonzero(distance)
        moved = geometry.geodesic(center, target, distance, fraction)
        bound, memory = raise_bound(bound, step, square), (1 - step) * memory + 1
        weights.mul_((1 - step).unsqueeze(-1)).scatter_add_(-1, index.unsqueeze(-1), step.unsqueeze(-1))
        # Within rounding of the boundary a step can leave the space. Its target is always inside.
        center = select(moved.sum(-1).isfinite(), moved, target)
        index, target, distance, radius = furthest(center)


def solve(geometry: Geometry, sets: Sets, solver: Geodesic) -> Estimate:
    walk = iterates(geometry, sets, solver)
    state = next(walk)
    best, least, first = state.center, state.radius, state.radius
    result = None
    for k, state in enumerate(itertools.islice(walk, solver.steps), 1):
        # Both theorems bound the best iterate, not the last.
        better = state.radius < least
        best, least = select(better, state.center, best), torch.where(better, state.radius, least)
        if k == solver.steps or (solver.tol is not None and _is_checkpoint(k)):
            estimate = _certified(geometry, sets, state._replace(center=best), first, k, solver.tol)
            if result is not None:  # a set's result is that of its own first success
                pairs = zip(vars(result).values(), vars(estimate).values(), strict=True)
                estimate = Estimate(*[select(result.finished, old, new) for old, new in pairs])
            result = estimate
            if k < solver.steps and result.finished.all():
                break
    assert result is not None
    return result


def _is_checkpoint(k: int) -> bool:
    """A certificate costs several steps, so checks thin out, to at least 8 for each doubling of k."""
    return k % max(STEPS_PER_CHECK, 1 << max(k.bit_length() - 4, 0)) == 0


def _certified(
    geometry: Geometry, sets: Sets, state: Iterate, first_radius: Tensor, steps: int, tol: float | None
) -> Estimate:
    """The best of three lower bounds: from the weights, from u, and from one far pair of points."""
    # Over many steps the parts of a code drift apart, and the bounds need a true point.
    is_point = (state.center == take(sets.codes, sets.first())).all(-1)
    chart = geometry.chart(select(is_point, state.center, geometry.encode(geometry.decode(state.center))), sets.codes)
    errors = (chart.errors() + geometry.resolution(sets.codes)).amax(-1) + epsilon(state.bound) * state.radius
    lower = ((state.bound - 2 * state.memory * errors) * geometry.hadamard).fmax(
        (first_radius / 2 - errors).clamp(min=0)
    )
    if sets.radii is not None:
        lower = lower.maximum(sets.radii.amax(-1))
    if geometry.hadamard is not True:  # without u, a pair that is further apart is worth another scan
        far = sets.at(sets.reaches(chart.distances).argmax(-1, keepdim=True))
        across = geometry.chart(far.codes.squeeze(1), sets.codes)
        spans = sets.reaches(across.distances - across.errors()).amax(-1, keepdim=True)
        lower = lower.fmax(far.reaches(spans).squeeze(-1) * (0.5 - epsilon(spans)))
    weights = state.weights / state.weights.sum(-1, keepdim=True)
    if geometry.known:
        pulls = reweighted(weights, chart.distances, sets.radii, -1)
        lower = lower.fmax(lower_bound(chart, pulls, sets.radii))

    spread = chart.beyond_equator().any(-1)
    # The margin leaves room for rounding the centre.
    finished = ~spread if tol is None else upper_bound(chart, sets, None)[0] - lower <= 0.99 * tol
    return Estimate(state.center, weights, lower, torch.full_like(spread, steps, dtype=torch.int64), finished, spread)
