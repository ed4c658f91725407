"""The balls of groups that are spread over ranks, found by exchanging candidates for their support."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torchmeb._frontend import solving
from torchmeb._numerics.tensors import select
from torchmeb._scale.candidates import Gauge, agreed, is_solved
from torchmeb._scale.ranks import Ranks
from torchmeb.ball import Ball, Status
from torchmeb.solvers.options import Exact
from torchmeb.solvers.problem import Problem

_PLACES = 2**40
"""A candidate's key is its rank times this, plus its place in the shard."""
_MOST_DOUBLINGS = 30
"""Of a round's quota: more than any shard needs, and far from overflow."""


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
    return dataclasses.replace(ball, weights=weights, steps=rounds * is_solved(ball))


class _Candidates(NamedTuple):
    keys: Tensor
    groups: Tensor
    points: Tensor
    radii: Tensor | None

    def to(self, device: torch.device | str) -> "_Candidates":
        return _Candidates._make(None if column is None else column.to(device) for column in self)

    @classmethod
    def merged(cls, parts: Sequence["_Candidates"]) -> "_Candidates":
        order = torch.cat([part.keys for part in parts]).argsort()
        return cls._make(None if column[0] is None else torch.cat(column)[order] for column in zip(*parts, strict=True))


class _Pool:
    """The candidates that every rank holds, in the order of the shards joined by rank."""

    def __init__(self, ranks: Ranks, shard: Shard, count: int, differentiable: bool) -> None:
        self.ranks = ranks
        self.shard = shard
        self.count = count
        self.differentiable = differentiable
        self.unsent = shard.index >= 0
        self.candidates = self._from_shard(shard.index[:0])

    @property
    def own(self) -> Tensor:
        return self.candidates.keys // _PLACES == self.ranks.rank

    @property
    def places(self) -> Tensor:
        return self.candidates.keys[self.own] % _PLACES

    def spread(self, values: Tensor) -> Tensor:
        """Each local point's entry of per-group `values`, and zero for a point in no group."""
        return torch.cat([values, values.new_zeros(1)])[self.shard.index]

    def exchange(self, offered: Tensor, spoiled: Tensor | None = None) -> bool:
        """Add the points that the ranks offer, and say whether there were any. `spoiled` ones travel as NaN."""
        places = offered.nonzero().squeeze(-1)
        self.unsent = self.unsent & ~offered
        own = self._from_shard(places)
        if spoiled is not None:
            own = own._replace(points=select(~spoiled[places], own.points, math.nan))
        replies = self.ranks.share("candidates", own.to("cpu") if len(places) else None)
        offers = [offer.to(own.points.device) for offer in replies if offer is not None]
        self.candidates = _Candidates.merged([self.candidates, *offers])
        return bool(offers)

    def solve(self, manifold: geoopt.Manifold | None, problem: Problem) -> Ball:
        candidates = self._attached() if self.differentiable else self.candidates
        options = solving.Options(problem.nu, problem.solver, check=False, reports_objective=problem.reports_objective)
        ball = solving.grouped(candidates.points, candidates.groups, manifold, self.count, candidates.radii, options)
        return agreed(self.ranks, ball)

    def _from_shard(self, places: Tensor) -> _Candidates:
        shard = self.shard
        radii = None if shard.radii is None else shard.radii.detach()[places]
        return _Candidates(
            self.ranks.rank * _PLACES + places, shard.index[places], shard.points.detach()[places], radii
        )

    def _attached(self) -> _Candidates:
        """The candidates as functions of this rank's points and radii."""
        names = ["points"] if self.shard.radii is None else ["points", "radii"]
        wholes = [getattr(self.candidates, name) for name in names]
        owns = [getattr(self.shard, name)[self.places] for name in names]
        attached = self.ranks.attach(wholes, owns, self.own)
        return self.candidates._replace(**dict(zip(names, attached, strict=True)))


def _by_candidates(pool: _Pool, manifold: geoopt.Manifold | None, gauge: Gauge) -> tuple[Ball, int]:
    shard, problem = pool.shard, dataclasses.replace(gauge.problem, solver=gauge.solver)
    # The weights of an invalid set are NaN. One of its points is enough to make it invalid on every rank.
    weights = shard.ball.weights.flatten()
    spoiled = _leading(weights.isnan(), torch.zeros_like(weights), shard.index, torch.ones_like(shard.index))
    pool.exchange((weights > 0) | spoiled, spoiled)

    for rounds in itertools.count(1):
        ball = pool.solve(manifold, problem)
        solved = is_solved(ball)
        reaches = _reaches(gauge, ball, pool.spread(solved), shard.index, shard.points, shard.radii)
        held = pool.candidates
        inner = _reaches(gauge, ball, solved[held.groups], held.groups, held.points, held.radii)
        limit = gauge.limit(ball, _largest(inner, held.groups, pool.count))
        # A quota that doubles bounds the rounds by the logarithm of the number of points.
        quota = torch.bincount(held.groups[ball.weights > 0], minlength=pool.count) << min(rounds, _MOST_DOUBLINGS)
        outside = pool.unsent & (reaches > pool.spread(limit))
        offered = _leading(outside, reaches, shard.index, pool.spread(quota))
        # Without convexity no small support decides the ball, and only all the points give one process's.
        if not pool.exchange(offered | (pool.unsent & pool.spread(ball.status == Status.NONCONVEX))):
            break
    largest = pool.ranks.concatenate(_largest(reaches, shard.index, pool.count).unsqueeze(-1))
    return gauge.widened(ball, largest.amax(-1)), rounds


def _reaches(gauge: Gauge, ball: Ball, chosen: Tensor, index: Tensor, points: Tensor, radii: Tensor | None) -> Tensor:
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
