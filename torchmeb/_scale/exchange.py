"""The balls of groups that are spread over ranks, found by exchanging candidates for their support."""

import dataclasses
import itertools
import math

import geoopt
import torch
from torch import Tensor

from torchmeb._numerics.tensors import select
from torchmeb._scale.candidates import Gauge, agreed
from torchmeb._scale.ranks import Ranks
from torchmeb.ball import Ball, Status
from torchmeb.functional import grouped_balls
from torchmeb.solvers.options import Exact
from torchmeb.solvers.problem import Problem

_PLACES = 2**40
"""A candidate's key is its rank times this, plus its place in the shard."""


@dataclasses.dataclass(frozen=True)
class Shard:
    """One rank's points, flat, and their own balls."""

    points: Tensor
    index: Tensor
    """The group of each point, or −1."""
    radii: Tensor | None
    ball: Ball


def solve(ranks: Ranks, shard: Shard, manifold: geoopt.Manifold | None, problem: Problem, differentiable: bool) -> Ball:
    """`problem.groups` balls, with weights for this rank's points and the rounds as their steps."""
    assert problem.groups is not None
    pool = _Pool(ranks, shard, problem.groups, differentiable)
    if problem.nu is None and isinstance(problem.solver, Exact):
        ball, rounds = _by_candidates(pool, manifold, Gauge(shard.points, manifold, problem.solver))
    else:  # a soft ball rests on νn points, and Algorithm 1's path on all of them
        pool.exchange(pool.unsent)
        ball, rounds = pool.solve(manifold, problem), 1

    weights = ball.weights.new_zeros(len(shard.points))
    weights[pool.places] = ball.weights[pool.own]
    weights.masked_fill_(pool.spread(ball.status == Status.INVALID), math.nan)
    return dataclasses.replace(ball, weights=weights, steps=rounds * (ball.status < Status.EMPTY))


class _Pool:
    """The candidates that every rank holds, in the order of the shards joined by rank.

    Its `columns` are their keys, groups and points, and their radii if there are any.
    """

    def __init__(self, ranks: Ranks, shard: Shard, count: int, differentiable: bool) -> None:
        self.ranks, self.shard, self.count, self.differentiable = ranks, shard, count, differentiable
        self.unsent = shard.index >= 0
        self.data = [shard.points] if shard.radii is None else [shard.points, shard.radii]
        self.columns: list[Tensor] = [shard.index[:0], shard.index[:0], *[v.detach()[:0] for v in self.data]]

    @property
    def index(self) -> Tensor:
        return self.columns[1]

    @property
    def own(self) -> Tensor:
        return self.columns[0] // _PLACES == self.ranks.rank

    @property
    def places(self) -> Tensor:
        return self.columns[0][self.own] % _PLACES

    def spread(self, values: Tensor) -> Tensor:
        """Each local point's entry of per-group `values`, and zero for a point in no group."""
        return torch.cat([values, values.new_zeros(1)])[self.shard.index]

    def exchange(self, offered: Tensor, spoiled: Tensor | None = None) -> bool:
        """Add the points that the ranks offer, and say whether there were any. `spoiled` ones travel as NaN."""
        places = offered.nonzero().squeeze(-1)
        self.unsent = self.unsent & ~offered
        points, *radii = (value.detach()[places] for value in self.data)
        if spoiled is not None:
            points = select(~spoiled[places], points, math.nan)
        offer = [self.ranks.rank * _PLACES + places, self.shard.index[places], points, *radii]
        offers = self.ranks.share("candidates", [value.cpu() for value in offer] if len(places) else None)
        offers = [[value.to(points.device) for value in offer] for offer in offers if offer is not None]
        columns = [torch.cat(column) for column in zip(self.columns, *offers, strict=True)]
        order = columns[0].argsort()
        self.columns = [column[order] for column in columns]
        return bool(offers)

    def solve(self, manifold: geoopt.Manifold | None, problem: Problem) -> Ball:
        data = self.columns[2:]
        if self.differentiable:
            data = self.ranks.attach(data, [value[self.places] for value in self.data], self.own)
        ball = grouped_balls(
            data[0],
            self.index,
            manifold,
            num_groups=self.count,
            radii=data[1] if len(data) > 1 else None,
            nu=problem.nu,
            solver=problem.solver,
            check=False,
        )
        return agreed(self.ranks, ball)


def _by_candidates(pool: _Pool, manifold: geoopt.Manifold | None, gauge: Gauge) -> tuple[Ball, int]:
    shard, problem = pool.shard, dataclasses.replace(gauge.problem, solver=gauge.solver)
    # The weights of an invalid set are NaN. One of its points is enough to make it invalid on every rank.
    weights = shard.ball.weights.flatten()
    spoiled = _leading(weights.isnan(), torch.zeros_like(weights), shard.index, torch.ones_like(shard.index))
    pool.exchange((weights > 0) | spoiled, spoiled)

    for rounds in itertools.count(1):
        ball = pool.solve(manifold, problem)
        solved = ball.status < Status.EMPTY
        reaches = _reaches(gauge, ball, pool.spread(solved), shard.index, *pool.data)
        inner = _reaches(gauge, ball, solved[pool.index], *pool.columns[1:])
        limit = gauge.limit(ball, _largest(inner, pool.index, pool.count))
        # A quota that doubles bounds the rounds by the logarithm of the number of points.
        quota = torch.bincount(pool.index[ball.weights > 0], minlength=pool.count) << min(rounds, 30)
        outside = pool.unsent & (reaches > pool.spread(limit))
        offered = _leading(outside, reaches, shard.index, pool.spread(quota))
        # Without convexity no small support decides the ball, and only all the points give one process's.
        if not pool.exchange(offered | (pool.unsent & pool.spread(ball.status == Status.NONCONVEX))):
            break
    largest = pool.ranks.concatenate(_largest(reaches, shard.index, pool.count).unsqueeze(-1))
    return gauge.widened(ball, largest.amax(-1)), rounds


def _reaches(
    gauge: Gauge, ball: Ball, chosen: Tensor, index: Tensor, points: Tensor, radii: Tensor | None = None
) -> Tensor:
    """Zero for the points that are not `chosen`, which may hold anything."""
    part = slice(None) if chosen.all() else chosen
    reaches = points.new_zeros(len(points), dtype=gauge.dtype)
    own = None if radii is None else radii.detach()[part]
    reaches[part] = gauge.reaches(ball.center, points.detach()[part], index[part], own)
    return reaches


def _largest(reaches: Tensor, index: Tensor, count: int) -> Tensor:
    return reaches.new_zeros(count + 1).scatter_reduce_(0, index + 1, reaches, "amax")[1:]


def _leading(eligible: Tensor, scores: Tensor, index: Tensor, quota: Tensor) -> Tensor:
    """Of each group's eligible points, the `quota` with the highest scores. All four are per point."""
    places = eligible.nonzero().squeeze(-1)
    places = places[scores[places].argsort(descending=True, stable=True)]
    groups, order = index[places].sort(stable=True)
    places = places[order]
    standing = torch.arange(len(places), device=index.device) - torch.searchsorted(groups, groups)
    return torch.zeros_like(eligible).index_fill_(0, places[standing < quota[places]], True)
