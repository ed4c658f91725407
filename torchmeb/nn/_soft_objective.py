"""The soft objective R² + Σ max(0, dᵢ² − R²)/(νn), which is what a loss with `nu` minimises.

The soft radius R alone would not do: it ignores the points outside, and is 0 at ν = 1.
"""

import geoopt
import torch
from torch import Tensor

from torchmeb._frontend.inputs import as_mask
from torchmeb._numerics.tensors import select
from torchmeb._scale.ranks import Ranks
from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.geometry import point_ndim
from torchmeb.nn._base import LabelledBalls


def of_sets(
    ball: Ball, points: Tensor, mask: Tensor | None, manifold: geoopt.Manifold | None, nu: float, ranks: Ranks
) -> Tensor:
    """The objective of each padded set, at its solved ball."""
    center = ball.center.unsqueeze(ball.radius.ndim)
    squared, mask = _squared_distances(points, center, mask, manifold)
    excess = torch.where(mask, (squared - ball.radius.square().unsqueeze(-1)).relu(), 0)
    return _objective(ball.radius, excess.sum(-1), mask.sum(-1), nu, ranks)


def of_groups(
    groups: LabelledBalls, points: Tensor, manifold: geoopt.Manifold | None, nu: float, ranks: Ranks
) -> Tensor:
    """The objective of each label's points, at their solved ball."""
    ball, member, index = groups.ball, groups.membership >= 0, groups.membership.clamp(min=0)
    squared, _ = _squared_distances(points, ball.center[index], member, manifold)
    excess = torch.where(member, (squared - ball.radius[index].square()).relu(), 0)
    total = torch.zeros_like(ball.radius, dtype=excess.dtype).index_add(0, index, excess)
    count = torch.zeros_like(ball.radius, dtype=torch.long).index_add(0, index, member.long())
    return _objective(ball.radius, total, count, nu, ranks)


def about_center(
    center: Tensor,
    points: Tensor,
    mask: Tensor | None,
    manifold: geoopt.Manifold | None,
    nu: float | None,
    ranks: Ranks,
) -> tuple[Tensor, Tensor]:
    """Each set's objective about a given centre, at the best R, and its number of points.

    That is the mean of the νn largest squared distances, and with no `nu` the largest.
    """
    squared, mask = _squared_distances(points, center, mask, manifold)
    squared, mask = ranks.concatenate(squared), ranks.concatenate(mask)
    count = mask.sum(-1)
    ranked = torch.where(mask, squared, 0).sort(descending=True).values
    counted = (count.to(ranked.dtype) * (nu or 0.0)).clamp(min=1).unsqueeze(-1)
    share = (counted - torch.arange(ranked.shape[-1], device=ranked.device)).clamp(0, 1)
    return (share / counted * ranked).sum(-1), count


def square_root(objective: Tensor) -> Tensor:
    """The root, with a zero gradient at 0, where a set is a single point."""
    zero = objective == 0
    return objective.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _objective(radius: Tensor, excess: Tensor, count: Tensor, nu: float, ranks: Ranks) -> Tensor:
    if ranks.size > 1:
        excess, count = (ranks.concatenate(part.unsqueeze(-1)).sum(-1) for part in (excess, count))
    # Below ν = 1/n the ball is the hard one, and a larger factor would only magnify rounding.
    return radius.square() + excess / (nu * count.to(excess.dtype)).clamp(min=1)


def _squared_distances(
    points: Tensor, center: Tensor, mask: Tensor | None, manifold: geoopt.Manifold | None
) -> tuple[Tensor, Tensor]:
    shape = points.shape[: points.ndim - point_ndim(manifold)]
    if mask is None:
        mask = torch.ones(shape, dtype=torch.bool, device=points.device)
    else:
        mask = as_mask(mask, shape, points)
        # A NaN in a masked slot would reach the centre's gradient. The points keep their dtype, by whose
        # rounding they may be off the manifold.
        points = select(mask, points, center.detach().to(points.dtype))
    return distance(points, center, manifold).square(), mask
