"""A detector of outliers, with one ball."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._frontend.implied import Manifold
from torchmeb._numerics.dtypes import round_up
from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.nn import _conformal as conformal
from torchmeb.nn._fitted import FittedModule, require_point_shape
from torchmeb.solvers.options import Solver


class BallDetector(FittedModule):
    """Fits one ball to normal data, then scores new points by how far outside it they lie.

    Args:
        manifold: As for `enclosing_ball`, but `None` is always Euclidean space.
        point_shape: As for `BallClassifier`.
        nu: The largest share of the fitted points that may be flagged. `None` flags none of them. New points
            are flagged more often: to bound that, use `calibrate`.
        solver: As for `MinimalEnclosingBall`.
        check: As for `MinimalEnclosingBall`. It covers `fit`; an invalid query gets a NaN score.
        sync_dist: As for `MinimalEnclosingBall`. It covers `fit` and `calibrate`; queries stay local.

    Attributes:
        center: `point_shape`, a buffer.
        radius: A scalar buffer, which `calibrate` replaces.

    Examples:
        >>> detector = BallDetector()
        >>> ball = detector.fit(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]))
        >>> queries = torch.tensor([[0.0, 0.5], [0.0, 3.5]])
        >>> detector(queries), detector.is_outlier(queries)
        (tensor([-0.5000,  2.5000]), tensor([False,  True]))
    """

    _shown = ("point_shape",)
    radius: Tensor

    def __init__(
        self,
        manifold: Manifold | None = None,
        *,
        point_shape: Sequence[int] | int | None = None,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = True,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        self._allocate(point_shape)

    @torch.no_grad()
    def fit(self, points: Tensor) -> Ball:
        """Replace the stored ball by that of `points`, `(N, *point_shape)`. This drops any calibration.

        Returns:
            The ball, with its gap and status.
        """
        ball = self._solve_one_set(points)
        self._store(center=ball.center, radius=ball.radius)
        return ball

    @torch.no_grad()
    def calibrate(self, points: Tensor, alpha: float) -> None:
        """Resize the ball, so that a new normal point is flagged with probability at most `alpha`.

        The probability is also over the calibration points. Those must be drawn as new normal points will be,
        and have had no part in `fit` or in training the encoder.

        Args:
            points: `(N, *point_shape)`, all normal.
            alpha: In (0, 1). It needs at least 1/alpha − 1 points.
        """
        with self._jointly(points):
            distances = self._distances(points)
            if distances.dim() != 1:
                raise ValueError(
                    f"calibrate takes one set of points, (N, *point_shape), not a batch of {tuple(distances.shape)}. "
                    "Flatten any batch dimensions."
                )
            radius = conformal.threshold(distances, alpha, self._ranks(points))
        self._store(radius=round_up(radius, self.radius.dtype))

    def forward(self, points: Tensor) -> Tensor:
        """Score `points`, `(*batch, *point_shape)`: the distance to the centre minus the radius."""
        return self._distances(points) - self.radius

    def is_outlier(self, points: Tensor) -> Tensor:
        """Flag the points outside the ball, and with them any that are NaN or off the manifold."""
        return ~(self(points) <= 0)

    def _distances(self, points: Any) -> Tensor:
        points = self._own_points(points, self.manifold)
        center = self._stored_center(self.manifold)
        require_point_shape(points, center.shape)
        distances = distance(points, center, self.manifold)
        self._explain_nan(distances, points, self.manifold, center=center)
        return distances

    def _blank_buffers(self) -> dict[str, Tensor]:
        return {"center": self._blank(of_points=True), "radius": self._blank()}
