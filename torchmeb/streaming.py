"""The ball of more points than fit in memory."""

import dataclasses
import math
import numbers
import warnings
from typing import NamedTuple

import geoopt
import torch
import torch.distributed as dist
from torch import Tensor

from torchmeb._frontend import checking, inputs
from torchmeb._numerics.dtypes import without_autocast
from torchmeb._scale.batches import Batches, Stream, fingerprints
from torchmeb._scale.candidates import Gauge, agreed, common_settings
from torchmeb._scale.ranks import Ranks
from torchmeb.ball import Ball, BallWarning, Status
from torchmeb.functional import enclosing_ball
from torchmeb.geometry.recognition import describe, is_foreign
from torchmeb.solvers.options import Exact, Geodesic


def streaming_ball(
    batches: Batches,
    manifold: geoopt.Manifold | None = None,
    *,
    solver: Exact | None = None,
    max_passes: int = 20,
    progress: bool = False,
    sync_dist: bool = False,
    group: "dist.ProcessGroup | None" = None,
    check: bool = True,
) -> Ball:
    """The smallest ball around all the points of a stream, in memory that does not grow with their number.

    It reads the stream at least twice, under `torch.no_grad()`. The order and the batching may change between
    passes. If the points themselves do, it raises `ValueError`.

    Args:
        batches: Anything that can be iterated again, such as a `DataLoader`, or a function that returns a
            fresh iterator. A batch is `(n, *point_shape)`, or a tuple or list that starts with such a tensor.
        manifold: As for `enclosing_ball`. It must be one that has `Exact`.
        solver: `Exact(...)`. Its `tol` bounds the gap of the whole stream.
        max_passes: The most passes, at least 2. A ball that needs more has status `STEP_LIMIT`.
        progress: Show a progress bar for each pass, on rank 0.
        sync_dist: Enclose the streams of all ranks, which must call this together.
        group: The process group for `sync_dist`. `None` is the default group.
        check: As for `enclosing_ball`.

    Returns:
        One ball, without gradients. `steps` counts the passes. `weights` is empty, since one for each point
        would grow with the stream.

    Examples:
        >>> ball = streaming_ball(torch.arange(11.0).unsqueeze(-1).split(4))
        >>> ball.center, ball.radius, ball.steps
        (tensor([5.]), tensor(5.0000), tensor(2))
    """
    if group is not None and not sync_dist:
        raise ValueError("group cannot be combined with sync_dist=False. Pass sync_dist=True, or no group.")
    ranks = Ranks(group, enabled=sync_dist)
    with ranks.jointly(), torch.no_grad():
        _require_options(solver, max_passes)
        search = _Search(ranks, Stream(batches, manifold), solver or Exact(), progress, check)
        ranks.share("streaming_ball", max_passes=max_passes, check=check)
        ball, passes, finished = search.run(max_passes)

    if check:
        _warn_if_uncertified(ball, finished, search.reserve.gauge)
    steps = passes * (ball.status < Status.EMPTY)
    return dataclasses.replace(ball, weights=ball.weights.new_empty(0), steps=steps)


def _warn_if_uncertified(ball: Ball, finished: bool, gauge: Gauge) -> None:
    if finished or ball.status != Status.STEP_LIMIT:
        checking.report(ball, gauge.problem, ball.center, None, None, [])
        return
    warnings.warn(
        "The ball has status STEP_LIMIT: it encloses the stream, but is not yet the smallest. "
        "Raise max_passes, or the solver's tol.",
        BallWarning,
        stacklevel=3,
    )


def _require_options(solver: Exact | None, max_passes: int) -> None:
    inputs.require_options(None, solver)
    if isinstance(solver, Geodesic):
        raise ValueError(
            "Geodesic cannot be combined with streaming_ball: each step would be a pass. Use Exact(tol=...)."
        )
    if not isinstance(max_passes, numbers.Integral):
        raise TypeError(f"max_passes must be an integer, not {max_passes!r}.")
    if max_passes < 2:
        raise ValueError(f"max_passes must be at least 2, to find a ball and to verify it, not {max_passes}.")


class _Reserve:
    """A bounded choice of the points seen so far, and a ball that held them all when it was solved."""

    ball: Ball
    reaches: Tensor
    support: Tensor
    limit: float
    """A point that reaches beyond it changes the ball."""
    floor: float
    """A point that reaches beyond it is among the furthest."""
    ceiling: int
    """A point whose key is below it is in the sample."""

    def __init__(self, like: Tensor, manifold: geoopt.Manifold | None, solver: Exact) -> None:
        if is_foreign(describe(manifold)[0]):
            raise ValueError(
                "streaming_ball cannot be combined with this manifold, whose curvature torchmeb does not know. "
                "Use enclosing_ball on points that fit in memory."
            )
        self.manifold, self.gauge = manifold, Gauge(like, manifold, solver)
        self.spare = min(max(self.gauge.rows // 8, 32), 2048)
        self.restart(like, Ranks(enabled=False))

    def restart(self, points: Tensor, ranks: Ranks) -> None:
        """Start again from `points`, which all of `ranks` hold."""
        self.points, self.keys = points, fingerprints(points)
        self._solve(ranks)

    def reaches_of(self, points: Tensor) -> Tensor:
        return self.gauge.reaches(self.ball.center.unsqueeze(0), points)

    def absorb(self, points: Tensor, keys: Tensor, reaches: Tensor) -> None:
        new = ((reaches > self.floor) | (keys < self.ceiling)).nonzero().squeeze(-1)
        new = new[~torch.isin(keys[new], self.keys)]
        if len(new) == 0:
            return
        self.points, self.keys = torch.cat([self.points, points[new]]), torch.cat([self.keys, keys[new]])
        self.reaches = torch.cat([self.reaches, reaches[new]])
        self.support = torch.cat([self.support, self.support.new_zeros(len(new))])
        if reaches.max() > self.limit:
            self._solve(Ranks(enabled=False))
        else:
            self._trim()

    def _solve(self, ranks: Ranks) -> None:
        ball = enclosing_ball(self.points, self.manifold, solver=self.gauge.solver, check=False)
        if ball.status == Status.NONCONVEX and self.ball.status < Status.EMPTY:
            # That is a local minimum, and the centre so far may lie in a better one.
            grown = self.gauge.widened(self.ball, self.reaches_of(self.points).max())
            if grown.radius < ball.radius:
                ball = dataclasses.replace(grown, weights=ball.weights, status=ball.status)
        self.ball = agreed(ranks, ball)
        self.support = self.ball.weights > 0
        self.floor, self.ceiling = -math.inf, torch.iinfo(torch.int64).max
        if self.ball.status >= Status.EMPTY:
            self.reaches, self.limit = self.points.new_zeros(0, dtype=self.gauge.dtype), -math.inf
            return
        self.reaches = self.reaches_of(self.points)
        self.limit = float(self.gauge.limit(self.ball, self.reaches.max()))
        self._trim()

    def _trim(self) -> None:
        # The support comes first, so that it survives among its duplicates.
        order = (~self.support).argsort(stable=True)
        keys, by_key = self.keys[order].sort(stable=True)
        distinct = order[by_key][torch.cat([keys.new_ones(1, dtype=torch.bool), keys[1:] != keys[:-1]])]
        count = self.spare + 4 * int(self.support.sum())
        by_reach = distinct[self.reaches[distinct].argsort(descending=True)]
        # The furthest points are the likely support. On a sphere they alone may fit a cap on the wrong side,
        # which the nearest points and a uniform sample, the lowest keys, rule out.
        keep = self.support.clone()
        for chosen in (by_reach[:count], by_reach[-8:], distinct[:count]):
            keep[chosen] = True
        if len(distinct) >= count:
            self.floor = float(self.reaches[by_reach[count - 1]])
            self.ceiling = int(self.keys[distinct[count - 1]])
        self.points, self.keys = self.points[keep], self.keys[keep]
        self.reaches, self.support = self.reaches[keep], self.support[keep]


class _Pass(NamedTuple):
    """What one rank saw."""

    size: int
    checksum: int
    reach: float
    outside: bool
    """Whether a point lay outside the ball that the pass began with."""
    invalid: bool


class _Search:
    """Passes that grow the ball as they go. One that leaves it unchanged has certified it."""

    reserve: _Reserve

    def __init__(self, ranks: Ranks, stream: Stream, solver: Exact, progress: bool, check: bool) -> None:
        self.ranks, self.stream, self.solver, self.check = ranks, stream, solver, check
        self.progress = progress and ranks.rank == 0

    def run(self, max_passes: int) -> tuple[Ball, int, bool]:
        """The ball, the passes taken, and whether the last of them found no point outside."""
        first, total, last = None, None, False
        for number in range(1, max_passes + 1):
            own = self._read(number, total, grow=not last)
            if number == 1:
                self._agree_on_points()
            reserve, total = self.reserve, own.size
            offer = reserve.points.cpu() if own.outside and not last else None
            passes, offers = zip(*self.ranks.share("a pass", (own, offer)), strict=True)
            if any(seen.invalid for seen in passes):
                spoiled = reserve.points.new_full((1, *reserve.points.shape[1:]), math.nan)
                return enclosing_ball(spoiled, reserve.manifold, check=False), number, True
            census = sum(seen.size for seen in passes), sum(seen.checksum for seen in passes) % 2**64
            first = first or census
            _require_same_points(first, census, number)
            outside = any(seen.outside for seen in passes)
            if last or (number > 1 and not outside):
                break
            if outside:
                with without_autocast(reserve.points.device):
                    parts = [offer.to(reserve.points.device) for offer in offers if offer is not None]
                    reserve.restart(torch.cat(parts), self.ranks)
            # Without convexity, more passes need not settle.
            last = number + 1 == max_passes or bool(reserve.ball.status == Status.NONCONVEX)
        reach = reserve.reaches.new_tensor(max(seen.reach for seen in passes))
        ball = reserve.gauge.widened(reserve.ball, reach)
        if outside and self.solver.tol is None and ball.status == Status.OK:
            ball.status.fill_(Status.STEP_LIMIT)
        return ball, number, not outside

    def _read(self, number: int, total: int | None, grow: bool) -> _Pass:
        from tqdm.auto import tqdm  # slow to import in a notebook

        size, checksum, reach, outside = 0, 0, 0.0, False
        with tqdm(
            desc=f"pass {number}", total=total, unit=" points", unit_scale=True, disable=not self.progress
        ) as bar:
            for points in self.stream.chunks():
                reserve = self._reserve_for(points)
                valid = reserve.gauge.contains(points)
                if not valid.all():
                    if self.check:
                        place = int((~valid).nonzero()[0])
                        raise ValueError(_explain_invalid(points[place], size + place, reserve.gauge))
                    return _Pass(size, checksum, reach, False, True)
                keys, reaches = fingerprints(points), reserve.reaches_of(points)
                furthest = float(reaches.max())
                size, checksum = size + len(points), (checksum + int(keys.sum())) % 2**64
                reach, outside = max(reach, furthest), outside or furthest > reserve.limit
                if grow and outside:
                    with without_autocast(points.device):  # not around the batches, which may want it
                        reserve.absorb(points, keys, reaches)
                bar.update(len(points))
        return _Pass(size, checksum, reach, outside, False)

    def _reserve_for(self, points: Tensor) -> _Reserve:
        if not hasattr(self, "reserve"):
            self.reserve = _Reserve(points[:0].clone(), self.stream.manifold, self.solver)
        return self.reserve

    def _agree_on_points(self) -> None:
        """A rank without a batch learns from the others what a point is."""
        own = self.stream.like
        likes = self.ranks.share("the kind of point", None if own is None else own.cpu())
        if all(like is None for like in likes):
            raise ValueError(
                "batches gave no batch, so the shape of a point is unknown. For an EMPTY ball, give one batch "
                "of no points."
            )
        if own is None:
            own = next(like for like in likes if like is not None).to(self.ranks.device)
        self._reserve_for(own)
        settings = common_settings(self.stream.manifold, self.solver)
        self.ranks.share("the geometry", the_point_shape=tuple(own.shape[1:]), dtype=own.dtype, **settings)


def _require_same_points(first: tuple[int, int], census: tuple[int, int], number: int) -> None:
    if census[0] != first[0]:
        raise ValueError(
            f"The data changed between passes: pass 1 gave {first[0]:,} points, and pass {number} gave "
            f"{census[0]:,}. batches must start afresh each time it is iterated, and give the same points."
        )
    if census != first:
        raise ValueError(
            f"The data changed between passes: pass {number} gave other points than pass 1. Turn off random "
            "augmentation, dropout, sampling with replacement, and drop_last with shuffle. If a model computes "
            "the points, turn off shuffle too, since its rounding can depend on the batch."
        )


def _explain_invalid(point: Tensor, place: int, gauge: Gauge) -> str:
    cause = "holds a NaN or an infinity. Remove it."
    if point.isfinite().all():
        cause = f"is off the manifold. {gauge.geometry.requirement}"
    return f"Point {place:,} of the stream {cause} With check=False, the ball is NaN."
