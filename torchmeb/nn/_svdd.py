"""The one-class loss, about a solved or a frozen centre."""

from typing import Any

import torch
from torch import Tensor

from torchmeb._frontend.distances import is_valid
from torchmeb._frontend.implied import Manifold
from torchmeb._frontend.inputs import as_mask
from torchmeb._numerics.modes import has_values
from torchmeb._numerics.tensors import select
from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.geometry import point_ndim
from torchmeb.nn._base import is_present
from torchmeb.nn._fitted import FittedModule, require_point_shape
from torchmeb.nn._reduction import Reduction, checked_reduction, reduce
from torchmeb.solvers.options import Solver


class SVDDLoss(FittedModule):
    """One-class training: the soft objective R² + Σ max(0, dᵢ² − R²)/(νn), at its best R.

    That is the mean of the νn largest squared distances from the centre. The centre is solved for each set,
    unless `center` or `fit` has frozen it.

    Warning:
        An encoder that maps every input to one point has zero loss, and detects nothing. With a solved
        centre, shrinking the weights is enough to get there: hold the embeddings' spread by a
        reconstruction or variance term, or a last batch normalisation with `affine=False`. With a frozen
        centre, use no biases and no bounded activations, and keep the centre away from the origin.

    Args:
        manifold: As for `enclosing_ball`, but `None` is always Euclidean space.
        nu: The largest share of the points that may lie outside the ball. At 1 the loss is the mean squared
            distance, and with `None` the largest.
        center: A frozen centre, `point_shape`. It is kept as a buffer.
        reduction: `"mean"` or `"sum"` over the sets that have a point. `"none"` gives `(*batch,)`.
        solver: As for `MinimalEnclosingBall`.
        check: `True` raises on invalid points in a solve, and names them. The default gives a NaN loss.
        sync_dist: As for `RadiusLoss`. It covers `fit` too.

    Examples:
        >>> points = torch.tensor([[1.0], [2.0], [3.0], [4.0]])
        >>> SVDDLoss(nu=0.5, center=torch.zeros(1))(points)  # (4² + 3²) / 2
        tensor(12.5000)
    """

    _shown = ("reduction",)

    def __init__(
        self,
        manifold: Manifold | None = None,
        *,
        nu: float | None = 0.1,
        center: Tensor | None = None,
        reduction: Reduction = "mean",
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        self.reduction = checked_reduction(reduction)
        self._store(center=torch.empty(0) if center is None else self._checked_center(center))

    @torch.no_grad()
    def fit(self, points: Tensor) -> Ball:
        """Freeze the centre at that of the ball of `points`, `(N, *point_shape)`.

        Returns:
            The ball, with its gap and status.
        """
        ball = self._solve_one_set(points)
        self._store(center=self._checked_center(ball.center))
        return ball

    def forward(self, points: Tensor, *, mask: Tensor | None = None, manifold: Manifold | None = None) -> Tensor:
        """Compute the loss.

        Args:
            points: `(*batch, n, *point_shape)`.
            mask: `(*batch, n)`, true where a point is present.
            manifold: As for `RadiusLoss`.
        """
        manifold = self.manifold if manifold is None else manifold
        with self._jointly(points):
            points = self._own_points(points, manifold)
            center = self._stored_center(manifold) if self.fitted else None
            if center is None:
                ball = self._solve(points, manifold, mask, objective=True)
                loss = reduce(ball.radius.square(), is_present(ball), self.reduction)
            else:
                loss = self._about_center(center, points, mask, manifold)
        self._explain_nan(loss, points, manifold, mask, center)
        return loss

    def _about_center(self, center: Tensor, points: Tensor, mask: Tensor | None, manifold: Any) -> Tensor:
        """At the best R, the objective is the mean of the νn largest squared distances. With no `nu`, the largest."""
        if points.ndim <= center.ndim:
            raise ValueError(f"points must be (*batch, n, *point_shape), not {tuple(points.shape)}.")
        require_point_shape(points, center.shape)
        shape = points.shape[: points.ndim - center.ndim]
        if mask is None:
            mask = torch.ones(shape, dtype=torch.bool, device=points.device)
        else:
            mask = as_mask(mask, shape, points)
            # A NaN in a masked slot would reach the centre's gradient. The points keep their dtype, by whose
            # rounding they may be off the manifold.
            points = select(mask, points, center.detach().to(points.dtype))
        ranks = self._ranks(points)
        squared = ranks.concatenate(distance(points, center, manifold).square())
        mask = ranks.concatenate(mask)

        count = mask.sum(-1)
        ranked = torch.where(mask, squared, 0).sort(descending=True).values
        budget = (count.to(ranked.dtype) * (self.nu or 0.0)).clamp(min=1).unsqueeze(-1)
        share = (budget - torch.arange(ranked.shape[-1], device=ranked.device)).clamp(0, 1)
        return reduce((share / budget * ranked).sum(-1), count > 0, self.reduction)

    def _checked_center(self, center: Tensor) -> Tensor:
        center = self._own_points(center, self.manifold)
        if center.ndim != point_ndim(self.manifold):
            raise ValueError(f"center must be one point, but its shape is {tuple(center.shape)}.")
        if has_values(center) and not is_valid(center, self.manifold):
            raise ValueError(
                "The centre is not finite, or is off the manifold, so every loss would be NaN. "
                "Freeze it at a valid point, or fit valid points."
            )
        return center
