"""One ball for points that are spread over the ranks of a `torch.distributed` process group."""

import dataclasses
import functools
from typing import Any

import geoopt
import torch
import torch.distributed as dist

from torchmeb import functional
from torchmeb._frontend import checking, inputs
from torchmeb._numerics.dtypes import without_autocast
from torchmeb._numerics.modes import is_transformed
from torchmeb._scale import exchange
from torchmeb._scale.candidates import common_settings
from torchmeb._scale.ranks import Ranks, uncompiled
from torchmeb.ball import Ball, Status
from torchmeb.geometry.recognition import describe
from torchmeb.solvers.options import Solver
from torchmeb.solvers.problem import Problem

__all__ = ["enclosing_ball", "grouped_balls"]


def enclosing_ball(
    local_points: Any,
    manifold: geoopt.Manifold | None = None,
    *,
    group: "dist.ProcessGroup | None" = None,
    mask: Any = None,
    radii: Any = None,
    nu: float | None = None,
    solver: Solver | None = None,
    check: bool = True,
) -> Ball:
    """`torchmeb.enclosing_ball` of every rank's points, joined along n, without moving most of them.

    All ranks of the group call it together, and all or none run a backward pass through the result. After
    DDP's averaging, the gradients are those of the mean of the ranks' losses. An error on one rank is raised
    on all. With `nu` or `Geodesic`, and for a `NONCONVEX` set, the points are gathered.

    Args:
        local_points: `(*batch, n, *point_shape)`. Only n may differ between ranks, and it may be 0.
        manifold: As for `torchmeb.enclosing_ball`, with the same curvature on every rank.
        group: `None` is the default process group. Without one, this is the local call.
        mask: `(*batch, n)`, for this rank's points.
        radii: `(*batch, n)`, for this rank's points.
        nu: As for `torchmeb.enclosing_ball`, with n counted over all ranks.
        solver: As for `torchmeb.enclosing_ball`.
        check: As for `torchmeb.enclosing_ball`.

    Returns:
        The same ball on every rank, bit for bit, except that `weights` belongs to this rank's points.
        Across several ranks, `steps` counts the rounds of exchange.

    Examples:
        >>> enclosing_ball(torch.tensor([[0.0], [4.0]])).center
        tensor([2.])
    """
    local = functools.partial(functional.enclosing_ball, mask=mask)
    return _balls(Ranks(group), local, local_points, manifold, radii, nu, solver, check)


def grouped_balls(
    local_points: Any,
    index: Any,
    manifold: geoopt.Manifold | None = None,
    *,
    group: "dist.ProcessGroup | None" = None,
    num_groups: int | None = None,
    radii: Any = None,
    nu: float | None = None,
    solver: Solver | None = None,
    check: bool = True,
) -> Ball:
    """`torchmeb.grouped_balls` of every rank's points, under the rules of this module's `enclosing_ball`.

    Args:
        local_points: `(N, *point_shape)`. N may differ between ranks, and may be 0.
        index: `(N,)` group numbers from 0, or −1 for a point in no group. A rank need not have every group.
        manifold: As for `enclosing_ball`.
        group: The process group, as for `enclosing_ball`.
        num_groups: `None` is the largest index on any rank, plus one.
        radii: `(N,)`, for this rank's points.
        nu: As for `enclosing_ball`.
        solver: As for `enclosing_ball`.
        check: As for `enclosing_ball`.

    Returns:
        `num_groups` balls, the same on every rank, with `(N,)` weights for this rank's points.

    Examples:
        >>> grouped_balls(torch.tensor([[0.0], [9.0], [4.0]]), [0, 1, 0]).radius.round()
        tensor([2., 0.])
    """
    local = functools.partial(functional.grouped_balls, index=index, num_groups=num_groups)
    return _balls(Ranks(group), local, local_points, manifold, radii, nu, solver, check)


def _balls(
    ranks: Ranks,
    local: "functools.partial[Ball]",
    points: Any,
    manifold: geoopt.Manifold | None,
    radii: Any,
    nu: float | None,
    solver: Solver | None,
    check: bool,
) -> Ball:
    local = functools.partial(local, manifold=manifold, radii=radii, nu=nu, solver=solver, check=check)
    if ranks.size == 1:
        return local(points)
    # The number of rounds depends on the data, so a compiled caller must leave its graph.
    ball, problem = uncompiled(_across_ranks)(ranks.follow(points), local, points)
    if check:  # only warnings are left, which need no points
        checking.report(ball, problem, ball.center, None, None, [])
    return ball


def _across_ranks(ranks: Ranks, local: "functools.partial[Ball]", points: Any) -> tuple[Ball, Problem]:
    """`local` is the one-process call, and holds the options."""
    options = local.keywords
    nu, solver, check = options["nu"], options["solver"], options["check"]
    with ranks.jointly():
        manifold = inputs.manifold_of(points, options["manifold"])
        shard = _read_shard(local, points)
        spec, _ = describe(manifold)
        problem = inputs.as_problem(spec, nu, solver, shard.points, shard.radii, None)
        batch = None if "index" in options else shard.ball.radius.shape
        wanted = any(value is not None and value.requires_grad for value in (shard.points, shard.radii))
        replies = ranks.share(
            local.func.__name__,
            (shard.ball.radius.numel(), wanted and torch.is_grad_enabled()),
            the_batch_shape=batch,
            the_point_shape=tuple(shard.points.shape[1:]),
            dtype=shard.points.dtype,
            radii=None if shard.radii is None else shard.radii.dtype,
            num_groups=options.get("num_groups"),
            nu=problem.nu,
            check=check,
            grad_mode=torch.is_grad_enabled(),
            **common_settings(manifold, problem.solver),
        )
        counts, wishes = zip(*replies, strict=True)
        problem = dataclasses.replace(problem, groups=max(counts))
        with without_autocast(shard.points.device):
            ball = exchange.solve(ranks, shard, manifold, problem, any(wishes))
    return ball if batch is None else _shaped_like(shard.ball, ball), problem


def _shaped_like(own: Ball, flat: Ball) -> Ball:
    """The shard's own ball has the caller's batch shape, in every field."""
    return Ball(**{name: value.reshape(getattr(own, name).shape) for name, value in vars(flat).items()})


def _read_shard(local: "functools.partial[Ball]", points: Any) -> exchange.Shard:
    """Solving the shard alone both validates the arguments and finds the first candidates."""
    if is_transformed():
        raise ValueError(
            "Balls across ranks cannot be combined with torch.vmap or torch.func. Use batch dimensions, and backward()."
        )
    with torch.no_grad():
        ball = local(points, check=False)
        if local.keywords["check"] and (ball.status == Status.INVALID).any():
            local(points)  # raises, and names the point
    points, shape = inputs.as_points(points), ball.weights.shape
    mask, radii = local.keywords.get("mask"), local.keywords["radii"]
    if "index" in local.keywords:
        index = inputs.as_index(local.keywords["index"], shape, points)
    else:
        index = torch.arange(shape[:-1].numel(), device=points.device).repeat_interleave(shape[-1])
        if mask is not None:
            index = torch.where(inputs.as_mask(mask, shape, points).flatten(), index, -1)
    radii = None if radii is None else inputs.as_radii(radii, shape, points).flatten()
    return exchange.Shard(points.flatten(0, len(shape) - 1), index, radii, ball)
