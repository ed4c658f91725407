"""Losses that shape embeddings through their enclosing balls."""

import math
from typing import Literal

import geoopt
import torch
from torch import Tensor

from torchmeb._frontend.inputs import as_points, manifold_of
from torchmeb._numerics.modes import has_values
from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.geometry import point_ndim
from torchmeb.nn import _soft_objective as soft_objective
from torchmeb.nn._base import BallModule, is_present
from torchmeb.nn._fitted import FittedModule
from torchmeb.nn._labels import as_labels, find_groups, require_label_options
from torchmeb.solvers.options import Solver

Reduction = Literal["mean", "sum", "none"]


class _LabelLoss(BallModule):
    """A loss on the balls of a minibatch's labels."""

    def __init__(
        self,
        manifold: geoopt.Manifold | None,
        num_classes: int | None,
        ignore_index: int,
        reduction: Reduction,
        nu: float | None,
        solver: Solver | None,
        check: bool,
        sync_dist: bool,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        require_label_options(num_classes, ignore_index)
        self.num_classes = num_classes
        self.ignore_index = ignore_index
        self.reduction = _checked_reduction(reduction)

    def _reduce_labels(self, values: Tensor, counted: Tensor) -> Tensor:
        if self.reduction != "none" or self.num_classes is not None:
            return _reduce(values, counted, self.reduction)
        if not has_values(counted):
            raise ValueError('Under compile or vmap, reduction="none" needs num_classes to fix its shape.')
        return values[counted]

    def _pass_nan_on(self, loss: Tensor, ball: Ball) -> Tensor:
        # A total shows an invalid ball even if it is in no pair.
        return loss if self.reduction == "none" else loss + ball.radius.where(ball.radius.isnan(), 0).sum()


class RadiusLoss(_LabelLoss):
    """Compactness: the radius of each set, or of each label's points.

    With `nu` it is the root of the soft objective R² + Σ max(0, dᵢ² − R²)/(νn), which pulls on the furthest
    νn points. That runs from the radius at small `nu` to the root mean square distance from the mean at 1.

    Args:
        manifold: A geoopt manifold. `None` takes a `ManifoldTensor`'s own, and else Euclidean space.
        num_classes: If given, labels run from 0 to `num_classes - 1`, and no shape depends on their values.
            Otherwise they are any integers.
        ignore_index: Points with this label join no ball.
        reduction: `"mean"` or `"sum"` over the sets that have a point, and 0 if none has. `"none"` gives
            `(*batch,)`. With labels it gives one value for each label in the batch, in ascending order, or
            with `num_classes` one for each class, 0 where it is absent.
        nu: The largest share of each set that may lie outside its ball.
        solver: As for `MinimalEnclosingBall`.
        check: `True` raises on invalid points, and names them. The default gives a NaN loss.
        sync_dist: Give every rank of the default process group the loss of the whole batch: each set, or each
            label, is joined over the ranks. All ranks must then call the loss, and its backward, together.

    Examples:
        >>> points = torch.tensor([[0.0], [1.0], [5.0], [8.0], [99.0]])
        >>> RadiusLoss(reduction="none")(points, torch.tensor([7, 7, 40, 40, -100]))
        tensor([0.5000, 1.5000])
    """

    _shown = ("num_classes", "ignore_index", "reduction")

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        num_classes: int | None = None,
        ignore_index: int = -100,
        reduction: Reduction = "mean",
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, num_classes, ignore_index, reduction, nu, solver, check, sync_dist)

    def forward(self, points: Tensor, labels: Tensor | None = None, *, mask: Tensor | None = None) -> Tensor:
        """Compute the loss.

        Args:
            points: `(*batch, n, *point_shape)`, or with labels `(N, *point_shape)`.
            labels: `(N,)`.
            mask: Without labels, `(*batch, n)`: true where a point is present.
        """
        with self._jointly():
            manifold = manifold_of(points, self.manifold)
            if labels is None:
                ball = self._solve(points, mask)
                size = ball.radius
                if self.nu is not None:
                    objective = soft_objective.of_sets(ball, as_points(points), mask, manifold, self.nu, self._ranks())
                    size = soft_objective.square_root(objective)
                return _reduce(size, is_present(ball), self.reduction)

            if mask is not None:
                raise ValueError("Pass labels or mask, not both. Give the masked points the label ignore_index.")
            groups = self._solve_by_label(points, labels, self.num_classes, self.ignore_index)
            size = groups.ball.radius
            if self.nu is not None:
                objective = soft_objective.of_groups(groups, as_points(points), manifold, self.nu, self._ranks())
                size = soft_objective.square_root(objective)
            return self._reduce_labels(size, is_present(groups.ball))


class SeparationLoss(_LabelLoss):
    """Keeps the labels' balls apart: max(0, rᵢ + rⱼ + margin − d(cᵢ, cⱼ)) for each pair of labels.

    Time and memory grow with the square of the number of labels. Under `torch.compile` or `torch.vmap`, give
    `num_classes`, or every point counts as a possible label.

    Args:
        manifold: As for `RadiusLoss`.
        margin: The distance wanted between two balls. A negative margin allows that much overlap.
        num_classes: As for `RadiusLoss`.
        ignore_index: Points with this label join no ball.
        reduction: `"mean"` or `"sum"` over the pairs of labels in the batch, and 0 if there is none. `"none"`
            gives each pair in the order of `torch.pdist`; with `num_classes`, 0 where a class is absent.
        nu: The largest share of each label's points that may lie outside its ball.
        solver: As for `MinimalEnclosingBall`.
        check: As for `RadiusLoss`.
        sync_dist: As for `RadiusLoss`.

    Examples:
        >>> points = torch.tensor([[0.0], [2.0], [2.5], [4.0]])
        >>> SeparationLoss(margin=1.0)(points, torch.tensor([0, 0, 1, 1]))
        tensor(0.5000)
    """

    _shown = ("margin", "num_classes", "ignore_index", "reduction")

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        margin: float = 1.0,
        num_classes: int | None = None,
        ignore_index: int = -100,
        reduction: Reduction = "mean",
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, num_classes, ignore_index, reduction, nu, solver, check, sync_dist)
        self.margin = _checked_margin(margin)

    def forward(self, points: Tensor, labels: Tensor) -> Tensor:
        """Compute the loss of `points`, `(N, *point_shape)`, and `labels`, `(N,)`."""
        with self._jointly():
            ball = self._solve_by_label(points, labels, self.num_classes, self.ignore_index).ball
        count = ball.radius.shape[0]
        first, second = torch.triu_indices(count, count, offset=1, device=ball.radius.device)
        between = distance(ball.center[first], ball.center[second], manifold_of(points, self.manifold))
        overlap = (ball.radius[first] + ball.radius[second] + self.margin - between).relu()
        present = is_present(ball)
        return self._pass_nan_on(self._reduce_labels(overlap, present[first] & present[second]), ball)


class ContainmentLoss(_LabelLoss):
    """Keeps a child's ball in its parent's: max(0, d(c_child, c_parent) + r_child + margin − r_parent).

    A point has one label. To put it in several balls, as a node in those of its ancestors, repeat it.

    Args:
        manifold: As for `RadiusLoss`.
        margin: The room wanted between the child's ball and the edge of its parent's.
        num_classes: As for `RadiusLoss`.
        ignore_index: Points with this label join no ball.
        reduction: `"mean"` or `"sum"` over the pairs whose labels are both in the batch, and 0 if there is
            none. `"none"` gives `(P,)`, with 0 for the other pairs.
        nu: The largest share of each label's points that may lie outside its ball.
        solver: As for `MinimalEnclosingBall`.
        check: As for `RadiusLoss`.
        sync_dist: As for `RadiusLoss`.

    Examples:
        >>> points = torch.tensor([[0.0], [4.0], [3.0], [4.5]])
        >>> ContainmentLoss()(points, torch.tensor([0, 0, 1, 1]), pairs=torch.tensor([[1, 0]]))
        tensor(0.5000)
    """

    _shown = ("margin", "num_classes", "ignore_index", "reduction")

    def __init__(
        self,
        manifold: geoopt.Manifold | None = None,
        *,
        margin: float = 0.0,
        num_classes: int | None = None,
        ignore_index: int = -100,
        reduction: Reduction = "mean",
        nu: float | None = None,
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, num_classes, ignore_index, reduction, nu, solver, check, sync_dist)
        self.margin = _checked_margin(margin)

    def forward(self, points: Tensor, labels: Tensor, pairs: Tensor) -> Tensor:
        """Compute the loss.

        Args:
            points: `(N, *point_shape)`.
            labels: `(N,)`.
            pairs: `(P, 2)`. Each row is a child's label, then its parent's.
        """
        with self._jointly():
            ball, known, _ = self._solve_by_label(points, labels, self.num_classes, self.ignore_index)
            pairs = as_labels(pairs, "pairs", known.device)
            if pairs.ndim != 2 or pairs.shape[1] != 2:
                raise ValueError(f"pairs must be (P, 2), rows of (child, parent), not {tuple(pairs.shape)}.")
        place = find_groups(pairs, known, self.ignore_index)
        counted = ((place >= 0) & is_present(ball)[place]).all(-1)
        child, parent = place.unbind(-1)
        between = distance(ball.center[child], ball.center[parent], manifold_of(points, self.manifold))
        protrusion = (between + ball.radius[child] + self.margin - ball.radius[parent]).relu()
        return self._pass_nan_on(_reduce(protrusion, counted, self.reduction), ball)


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
        manifold: A geoopt manifold, or `None` for Euclidean space.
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
        manifold: geoopt.Manifold | None = None,
        *,
        nu: float | None = 0.1,
        center: Tensor | None = None,
        reduction: Reduction = "mean",
        solver: Solver | None = None,
        check: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        self.reduction = _checked_reduction(reduction)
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

    def forward(self, points: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """Compute the loss.

        Args:
            points: `(*batch, n, *point_shape)`.
            mask: `(*batch, n)`, true where a point is present.
        """
        with self._jointly():
            points = self._own_points(points)
            if self.fitted:
                center = self._stored_center()
                if points.ndim <= center.ndim:
                    raise ValueError(f"points must be (*batch, n, *point_shape), not {tuple(points.shape)}.")
                self._require_point_shape(points, center)
                objective, count = soft_objective.about_center(
                    center, points, mask, self.manifold, self.nu, self._ranks()
                )
                return _reduce(objective, count > 0, self.reduction)

            ball = self._solve(points, mask)
            if self.nu is None:
                objective = ball.radius.square()
            else:
                objective = soft_objective.of_sets(ball, points, mask, self.manifold, self.nu, self._ranks())
            return _reduce(objective, is_present(ball), self.reduction)

    def _checked_center(self, center: Tensor) -> Tensor:
        center = self._own_points(center)
        if center.ndim != point_ndim(self.manifold):
            raise ValueError(f"center must be one point, but its shape is {tuple(center.shape)}.")
        if has_values(center) and distance(center, center, self.manifold).isnan():
            raise ValueError(
                "The centre is not finite, or is off the manifold, so every loss would be NaN. "
                "Freeze it at a valid point, or fit valid points."
            )
        return center


def _reduce(values: Tensor, counted: Tensor, reduction: Reduction) -> Tensor:
    values = torch.where(counted, values, 0)
    if reduction == "none":
        return values
    return values.sum() / counted.sum().clamp(min=1) if reduction == "mean" else values.sum()


def _checked_reduction(reduction: Reduction) -> Reduction:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}.')
    return reduction


def _checked_margin(margin: float) -> float:
    if not math.isfinite(margin):
        raise ValueError(f"margin must be finite, not {margin}.")
    return margin
