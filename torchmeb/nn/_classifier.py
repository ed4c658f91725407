"""A classifier with one ball for each class."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchmeb._frontend.checking import is_readable
from torchmeb._frontend.implied import Manifold
from torchmeb._frontend.tables import distance_table
from torchmeb._numerics.modes import has_values
from torchmeb.ball import Ball
from torchmeb.nn import _conformal as conformal
from torchmeb.nn._base import as_labelled, is_present
from torchmeb.nn._fitted import UNSET, FittedModule, require_point_shape
from torchmeb.nn._labels import Labelling
from torchmeb.solvers.options import Solver

Score = Literal["signed", "center"]


class BallClassifier(FittedModule):
    """Classifies by one ball for each class. A class with no point has the logit -inf.

    Args:
        manifold: As for `enclosing_ball`, but `None` is always Euclidean space.
        num_classes: Labels run from 0 to `num_classes - 1`.
        ignore_index: Points with this label join no ball.
        score: With `"signed"`, a logit is the radius minus the distance to the centre, so it is positive inside
            the ball. That favours wide classes. `"center"` is minus the distance alone, and with `nu=0.5` is
            the better choice for accuracy.
        point_shape: The shape of one point. It allocates the buffers at once, as weight averaging and
            `torch.distributed.checkpoint` need.
        nu: The largest share of each class that may lie outside its ball. At 1 every radius is 0, and this
            is the nearest-mean classifier.
        solver: As for `MinimalEnclosingBall`.
        check: As for `MinimalEnclosingBall`. It covers the points that make the balls; an invalid query
            gets NaN logits.
        sync_dist: As for `MinimalEnclosingBall`. It covers `fit` and a support set; queries stay local.

    Attributes:
        center: `(num_classes, *point_shape)`, a buffer.
        radius: `(num_classes,)`, a buffer. It is -inf for a class with no point.
        threshold: A scalar buffer. `predict_set` admits the logits of at least minus this. It is inf until
            `calibrate`.

    Examples:
        >>> classifier = BallClassifier(num_classes=2)
        >>> ball = classifier.fit(torch.tensor([[0.0], [2.0], [5.0], [9.0]]), torch.tensor([0, 0, 1, 1]))
        >>> classifier(torch.tensor([[1.5]]))
        tensor([[ 0.5000, -3.5000]])
    """

    _shown = ("num_classes", "ignore_index", "score", "point_shape")
    radius: Tensor
    threshold: Tensor
    score: Score = "signed"

    def __init__(
        self,
        manifold: Manifold | None = None,
        *,
        num_classes: int,
        ignore_index: int = -100,
        score: Score = "signed",
        point_shape: Sequence[int] | int | None = None,
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = True,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        if num_classes is None:
            raise ValueError("num_classes must be a positive integer, not None.")
        if score not in ("signed", "center"):
            raise ValueError(f'score must be "signed" or "center", not {score!r}.')
        self.num_classes = num_classes
        self.ignore_index = ignore_index
        self.score = score
        self._labelling().validate()
        self._allocate(point_shape)

    @torch.no_grad()
    def fit(self, points: Tensor, labels: Tensor) -> Ball:
        """Replace the stored balls by those of `points`, `(N, *point_shape)`, and `labels`, `(N,)`.

        This drops any calibration.

        Returns:
            The classes' balls, with their gaps and statuses.
        """
        with self._jointly(points):
            points, labels = self._own_labelled(points, labels)
            self._require_declared_shape(points)
            groups = self._labelling().by_class(labels, self._ranks(points))
            ball = self._solve_labels(points, groups, self.manifold)
        self._require_points(ball)
        self._store(center=ball.center, radius=_radius_or_absent(ball), threshold=ball.radius.new_full((), UNSET))
        return ball

    def forward(self, points: Tensor, support: Tensor | None = None, support_labels: Tensor | None = None) -> Tensor:
        """Compute logits, `(*batch, num_classes)`.

        Args:
            points: The queries, `(*batch, *point_shape)`.
            support: A few-shot support set, `(N, *point_shape)`. Its balls are used in place of the stored
                ones, and pass gradients to it.
            support_labels: `(N,)`.
        """
        if support is None and support_labels is None:
            center = self._stored_center(self.manifold)
            # An average of an absent class's -inf with itself is NaN. An invalid class has a NaN centre too.
            logits = self._logits(points, center, torch.where(self.radius.isnan(), -torch.inf, self.radius))
            self._explain_nan(logits, points, self.manifold, center=center)
            return logits
        if support is None or support_labels is None:
            raise ValueError("Pass both support and support_labels, or neither to use the fitted balls.")
        with self._jointly(support):
            support, support_labels = self._own_labelled(support, support_labels)
            groups = self._labelling().by_class(support_labels, self._ranks(support))
            ball = self._solve_labels(support, groups, self.manifold)
        self._explain_nan(ball.radius, support, self.manifold, groups.membership)
        logits = self._logits(points, ball.center, _radius_or_absent(ball))
        if is_readable(logits) and not ball.radius.isnan().any():
            self._explain_nan(logits, points, self.manifold)
        return logits

    @torch.no_grad()
    def calibrate(self, points: Tensor, labels: Tensor, alpha: float) -> None:
        """Set `threshold`, so that `predict_set` holds a new point's class with probability at least 1 − `alpha`.

        The probability is over all classes together, and over the calibration points. Those must be drawn as
        new points will be, and have had no part in `fit` or in training the encoder.

        Args:
            points: `(N, *point_shape)`. With `sync_dist`, those of all ranks count.
            labels: `(N,)`.
            alpha: In (0, 1). It needs at least 1/alpha − 1 points.
        """
        with self._jointly(points):
            points, labels = self._own_labelled(points, labels)
            ranks = self._ranks(points)
            index = self._labelling()._replace(check=True).by_class(labels, ranks).membership.to(points.device)
            counted = index >= 0
            logits = self(points[counted]).gather(-1, index[counted].unsqueeze(-1)).squeeze(-1)
            threshold = conformal.threshold(-logits, alpha, ranks, self.radius.nan_to_num(0, 0, 0).amax())
            if threshold.isinf():
                raise ValueError(
                    f"Too many calibration points for alpha={alpha} belong to classes that have no ball, and that "
                    "no set could cover. Fit points of every class."
                )
        self._store(threshold=threshold)

    def predict_set(self, points: Tensor) -> Tensor:
        """The classes that each query may belong to, as `(*batch, num_classes)` booleans. It needs `calibrate`.

        A set may hold several classes. It is empty for a query that is far from all of them, or invalid.
        A traced graph cannot raise, so without calibration its sets hold every class.
        """
        if has_values(self.threshold) and not self.threshold.isfinite():
            raise RuntimeError(
                "This BallClassifier is not calibrated, or was fitted again since. Call calibrate on held-out points."
            )
        return self(points) >= -self.threshold

    def _labelling(self) -> Labelling:
        return Labelling(self.num_classes, self.ignore_index, self.check)

    def _own_labelled(self, points: Any, labels: Any) -> tuple[Tensor, Tensor]:
        return as_labelled(self._own_points(points, self.manifold), labels, self.manifold)

    def _logits(self, points: Any, center: Tensor, radius: Tensor) -> Tensor:
        points = self._own_points(points, self.manifold)
        shape = center.shape[1:]
        require_point_shape(points, shape)
        batch = points.shape[: points.dim() - len(shape)]
        distances = distance_table(points.reshape((-1, *shape)), center, self.manifold)
        bonus = radius if self.score == "signed" else torch.where(radius == -torch.inf, radius, 0)
        return (bonus - distances).reshape((*batch, len(center)))

    def _blank_buffers(self) -> dict[str, Tensor]:
        return {
            "center": self._blank(self.num_classes, of_points=True),
            "radius": self._blank(self.num_classes),
            "threshold": torch.tensor(UNSET),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "threshold" not in self._buffers:  # pickled before there was calibration
            self._store(threshold=self.radius.new_full((), UNSET))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        saved = state_dict.get(prefix + "radius")
        if saved is not None and saved.numel() not in (0, self.num_classes):
            raise RuntimeError(
                f"The state dict has {saved.numel()} classes, not {self.num_classes}. "
                f"Build the BallClassifier with num_classes={saved.numel()}."
            )
        if saved is not None and local_metadata.get("version", 1) < 2:  # which also covers lost metadata
            state_dict.setdefault(prefix + "threshold", saved.new_full((), UNSET))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)


def _radius_or_absent(ball: Ball) -> Tensor:
    return torch.where(is_present(ball), ball.radius, -torch.inf)
