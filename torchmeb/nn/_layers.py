"""Layers that find balls, and layers that measure points against them."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.geometry import point_ndim
from torchmeb.nn._base import BallModule, is_present
from torchmeb.nn._fitted import FittedModule
from torchmeb.nn._labels import require_label_options
from torchmeb.solvers.options import Solver


class MinimalEnclosingBall(BallModule):
    """`enclosing_ball` as a module.

    Args:
        manifold: A geoopt manifold. `None` takes a `ManifoldTensor`'s own, and else Euclidean space.
        nu: The largest share of each set that may lie outside its ball. `None` encloses every point.
        solver: `Exact(...)` or `Geodesic(...)`. `None` is the exact solver wherever the geometry has one.
        check: Raise on invalid points, and warn of an uncertified ball. `False` gives NaN for an invalid
            set instead, and is what `torch.compile(fullgraph=True)`, `torch.vmap` and `torch.export` need.
        sync_dist: Join each set with the same set on the other ranks of the default process group, as
            `torchmeb.distributed.enclosing_ball` does. All ranks must then call the module together.

    Examples:
        >>> ball = MinimalEnclosingBall()(torch.tensor([[1.0, 2.0], [4.0, 6.0], [2.0, 4.0]]))
        >>> ball.center, ball.radius
        (tensor([2.5000, 4.0000]), tensor(2.5000))
    """

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = True,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)

    def forward(self, points: Tensor, mask: Tensor | None = None, radii: Tensor | None = None) -> Ball:
        """Find the smallest ball around each set.

        Args:
            points: `(*batch, n, *point_shape)`.
            mask: `(*batch, n)`, true where a point is present.
            radii: `(*batch, n)`. Enclose balls of these radii about the points.
        """
        return self._solve(points, mask, radii)


class BallPool(BallModule):
    """Pools each padded set into the centre and radius of its ball, for the next layer.

    The arguments are those of `MinimalEnclosingBall`, but as a part of a network it passes NaN on by default.

    Examples:
        >>> points = torch.tensor([[[0.0, 0.0], [6.0, 8.0]], [[1.0, 1.0], [9.0, 9.0]]])
        >>> center, radius = BallPool()(points, torch.tensor([[True, True], [True, False]]))
        >>> torch.cat([center, radius[:, None]], dim=-1).round()
        tensor([[3., 4., 5.],
                [1., 1., 0.]])
    """

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)

    def forward(self, points: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Pool the sets.

        Args:
            points: `(*batch, n, *point_shape)`.
            mask: `(*batch, n)`, true where a point is present.

        Returns:
            The centres, `(*batch, *point_shape)`, and the radii, `(*batch,)`. An empty set gives the origin
            and 0.
        """
        ball = self._solve(points, mask)
        return ball.center, ball.radius


class BallClassifier(FittedModule):
    """Classifies by one ball for each class: a logit is the radius minus the distance to the centre.

    So a logit is positive inside the class's ball. A class with no point has the logit -inf.

    Args:
        manifold: A geoopt manifold, or `None` for Euclidean space.
        num_classes: Labels run from 0 to `num_classes - 1`.
        ignore_index: Points with this label join no ball.
        nu: The largest share of each class that may lie outside its ball. At 1 every radius is 0, and this
            is the nearest-mean classifier.
        solver: As for `MinimalEnclosingBall`.
        check: As for `MinimalEnclosingBall`. It covers the points that make the balls; an invalid query
            gets NaN logits.
        sync_dist: As for `MinimalEnclosingBall`. It covers `fit` and a support set; queries stay local.

    Attributes:
        center: `(num_classes, *point_shape)`, a buffer.
        radius: `(num_classes,)`, a buffer. It is -inf for a class with no point.

    Examples:
        >>> classifier = BallClassifier(num_classes=2)
        >>> ball = classifier.fit(torch.tensor([[0.0], [2.0], [5.0], [9.0]]), torch.tensor([0, 0, 1, 1]))
        >>> classifier(torch.tensor([[1.5]]))
        tensor([[ 0.5000, -3.5000]])
    """

    _shown = ("num_classes", "ignore_index")
    radius: Tensor

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        num_classes: int,
        ignore_index: int = -100,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = True,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        if num_classes is None:
            raise ValueError("num_classes must be a positive integer, not None.")
        require_label_options(num_classes, ignore_index)
        self.num_classes = num_classes
        self.ignore_index = ignore_index
        self._store(center=torch.empty(0), radius=torch.empty(0))

    @torch.no_grad()
    def fit(self, points: Tensor, labels: Tensor) -> Ball:
        """Replace the stored balls by those of `points`, `(N, *point_shape)`, and `labels`, `(N,)`.

        Returns:
            The classes' balls, with their gaps and statuses.
        """
        ball = self._require_points(self._solve_classes(points, labels))
        self._store(center=ball.center, radius=_radius_or_absent(ball))
        return ball

    def forward(self, points: Tensor, support: Tensor | None = None, support_labels: Tensor | None = None) -> Tensor:
        """Compute logits, `(*batch, num_classes)`.

        Args:
            points: The queries, `(*batch, *point_shape)`.
            support: A few-shot support set, `(N, *point_shape)`. Its balls are used in place of the stored
                ones, and pass gradients to it.
            support_labels: `(N,)`.
        """
        if support is not None and support_labels is not None:
            ball = self._solve_classes(support, support_labels)
            center, radius = ball.center, _radius_or_absent(ball)
        elif support is None and support_labels is None:
            center, radius = self._stored_center(), self.radius
        else:
            raise ValueError("Pass both support and support_labels, or neither to use the fitted balls.")
        points = self._own_points(points)
        self._require_point_shape(points, center)
        return radius - distance(points.unsqueeze(-1 - point_ndim(self.manifold)), center, self.manifold)

    def _solve_classes(self, points: Tensor, labels: Tensor) -> Ball:
        with self._jointly():
            return self._solve_by_label(self._own_points(points), labels, self.num_classes, self.ignore_index).ball

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        saved = state_dict.get(prefix + "radius")
        if saved is not None and saved.numel() not in (0, self.num_classes):
            raise RuntimeError(
                f"The state dict has {saved.numel()} classes, not {self.num_classes}. "
                f"Build the BallClassifier with num_classes={saved.numel()}."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)


class BallDetector(FittedModule):
    """Fits one ball to normal data, then scores new points by how far outside it they lie.

    Args:
        manifold: A geoopt manifold, or `None` for Euclidean space.
        nu: The largest share of the fitted points that may be flagged. `None` flags none of them.
        solver: As for `MinimalEnclosingBall`.
        check: As for `MinimalEnclosingBall`. It covers `fit`; an invalid query gets a NaN score.
        sync_dist: As for `MinimalEnclosingBall`. It covers `fit`; queries stay local.

    Attributes:
        center: `point_shape`, a buffer.
        radius: A scalar buffer.

    Examples:
        >>> detector = BallDetector()
        >>> ball = detector.fit(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]))
        >>> queries = torch.tensor([[0.0, 0.5], [0.0, 3.5]])
        >>> detector(queries), detector.is_outlier(queries)
        (tensor([-0.5000,  2.5000]), tensor([False,  True]))
    """

    radius: Tensor

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = True,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        self._store(center=torch.empty(0), radius=torch.empty(0))

    @torch.no_grad()
    def fit(self, points: Tensor) -> Ball:
        """Replace the stored ball by that of `points`, `(N, *point_shape)`.

        Returns:
            The ball, with its gap and status.
        """
        ball = self._solve_one_set(points)
        self._store(center=ball.center, radius=ball.radius)
        return ball

    def forward(self, points: Tensor) -> Tensor:
        """Score `points`, `(*batch, *point_shape)`: the distance to the centre minus the radius."""
        points, center = self._own_points(points), self._stored_center()
        self._require_point_shape(points, center)
        return distance(points, center, self.manifold) - self.radius

    def is_outlier(self, points: Tensor) -> Tensor:
        """Flag the points outside the ball, and with them any that are NaN or off the manifold."""
        return ~(self(points) <= 0)


def _radius_or_absent(ball: Ball) -> Tensor:
    return torch.where(is_present(ball), ball.radius, -torch.inf)
