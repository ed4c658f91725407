"""Losses that shape embeddings through the balls of their labels."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb._frontend.implied import Manifold
from torchmeb._frontend.tables import distance_table, paired_distances
from torchmeb._numerics.modes import has_values
from torchmeb.ball import Ball
from torchmeb.nn._base import BallModule, as_labelled, is_present
from torchmeb.nn._labels import Groups, Labelling, as_labels
from torchmeb.nn._reduction import Reduction, checked_reduction, reduce
from torchmeb.nn._svdd import SVDDLoss as SVDDLoss  # users' pickles name it here
from torchmeb.solvers.options import Solver


class _LabelledBalls(NamedTuple):
    ball: Ball
    groups: Groups


class _LabelLoss(BallModule):
    """A loss on the balls of a minibatch's labels."""

    def __init__(
        self,
        manifold: Manifold | None,
        num_classes: int | None,
        ignore_index: int,
        reduction: Reduction,
        nu: float | None,
        solver: Solver | None,
        check: bool,
        sync_dist: bool,
    ) -> None:
        super().__init__(manifold, nu, solver, check, sync_dist)
        self.num_classes = num_classes
        self.ignore_index = ignore_index
        self.reduction = checked_reduction(reduction)
        self._labelling().validate()

    def _labelling(self) -> Labelling:
        return Labelling(self.num_classes, self.ignore_index, self.check)

    def _balls(self, points: Any, labels: Any, manifold: Any, objective: bool = False) -> _LabelledBalls:
        points, labels = as_labelled(points, labels, manifold)
        groups = self._labelling().compact(labels, self._ranks(points))
        return _LabelledBalls(self._solve_labels(points, groups, manifold, objective), groups)

    def _listed_groups(self, ball: Ball, groups: Groups) -> Tensor:
        """The groups that `reduction="none"` lists: one for each class, which is −1 if it is absent, or each label."""
        if self.num_classes is not None:
            classes = torch.arange(self.num_classes, device=groups.labels.device)
            return self._labelling().find(classes, groups).to(ball.radius.device)
        if not has_values(ball.status):
            raise ValueError('Under compile or vmap, reduction="none" needs num_classes to fix its shape.')
        return is_present(ball).nonzero().squeeze(-1)


class RadiusLoss(_LabelLoss):
    """Compactness: the radius of each set, or of each label's points.

    With `nu` it is the root of the soft objective R² + Σ max(0, dᵢ² − R²)/(νn), which pulls on the furthest
    νn points. That runs from the radius at small `nu` to the root mean square distance from the mean at 1.

    Args:
        manifold: As for `enclosing_ball`. `None` takes a `ManifoldTensor`'s own, and else Euclidean space.
        num_classes: If given, labels run from 0 to `num_classes - 1`, and an accelerator never waits for
            their values. Otherwise they are any integers.
        ignore_index: Points with this label join no ball.
        reduction: `"mean"` or `"sum"` over the sets that have a point, and 0 if none has. `"none"` gives
            `(*batch,)`. With labels it gives one value for each label in the batch, in ascending order, or
            with `num_classes` one for each class, 0 where it is absent.
        nu: The largest share of each set that may lie outside its ball.
        solver: As for `MinimalEnclosingBall`.
        check: `True` raises on invalid points, and names them. The default gives a NaN loss, and on a CPU
            warns once if the points were finite.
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
        manifold: Manifold | None = None,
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

    def forward(
        self,
        points: Tensor,
        labels: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        manifold: Manifold | None = None,
    ) -> Tensor:
        """Compute the loss.

        Args:
            points: `(*batch, n, *point_shape)`, or with labels `(N, *point_shape)`.
            labels: `(N,)`.
            mask: Without labels, `(*batch, n)`: true where a point is present.
            manifold: Stands in for the module's own in this call, as for a curvature that each step computes.
        """
        with self._jointly(points):
            manifold = self._manifold_for(points, manifold)
            if labels is None:
                return self._of_sets(points, mask, manifold)
            if mask is not None:
                raise ValueError("Pass labels or mask, not both. Give the masked points the label ignore_index.")
            return self._of_labels(points, labels, manifold)

    def _of_sets(self, points: Tensor, mask: Tensor | None, manifold: Any) -> Tensor:
        ball = self._solve(points, manifold, mask, objective=True)
        loss = reduce(ball.radius, is_present(ball), self.reduction)
        self._explain_nan(loss, points, manifold, mask)
        return loss

    def _of_labels(self, points: Tensor, labels: Tensor, manifold: Any) -> Tensor:
        ball, groups = self._balls(points, labels, manifold, objective=True)
        if self.reduction == "none":
            listed = self._listed_groups(ball, groups)
            loss = torch.where(listed >= 0, ball.radius[listed], 0)
        elif self.reduction == "mean" and groups.all_present:  # the usual step, in one operation for five
            loss = ball.radius.mean()
        else:
            loss = reduce(ball.radius, is_present(ball), self.reduction)
        self._explain_nan(loss, points, manifold, groups.membership)
        return loss


class SeparationLoss(_LabelLoss):
    """Keeps the labels' balls apart: max(0, rᵢ + rⱼ + margin − d(cᵢ, cⱼ)) for each pair of labels.

    Time and memory grow with the square of the number of labels in the batch. Where shapes must be static, that
    is the smaller of `num_classes` and the number of points.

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
        manifold: Manifold | None = None,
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

    def forward(self, points: Tensor, labels: Tensor, *, manifold: Manifold | None = None) -> Tensor:
        """Compute the loss.

        Args:
            points: `(N, *point_shape)`.
            labels: `(N,)`.
            manifold: As for `RadiusLoss`.
        """
        with self._jointly(points):
            manifold = self._manifold_for(points, manifold)
            ball, groups = self._balls(points, labels, manifold)
        present = is_present(ball)
        counted = (present.unsqueeze(-1) & present).triu(diagonal=1)
        # A margin of −∞ silences the other entries, but not a NaN: a total shows an invalid ball that is in no pair.
        margins = ball.radius.new_full(counted.shape, -torch.inf).masked_fill(counted, 0) + self.margin
        between = distance_table(ball.center, ball.center, manifold)
        overlap = (ball.radius.unsqueeze(-1) + ball.radius + margins - between).relu()
        if self.reduction == "none":
            listed = self._listed_groups(ball, groups)
            first, second = listed[torch.triu_indices(len(listed), len(listed), offset=1, device=listed.device)]
            loss = torch.where((first >= 0) & (second >= 0) & counted[first, second], overlap[first, second], 0)
        else:
            loss = reduce(overlap, counted, self.reduction)
        self._explain_nan(loss, points, manifold, groups.membership)
        return loss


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
        manifold: Manifold | None = None,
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

    def forward(self, points: Tensor, labels: Tensor, pairs: Tensor, *, manifold: Manifold | None = None) -> Tensor:
        """Compute the loss.

        Args:
            points: `(N, *point_shape)`.
            labels: `(N,)`.
            pairs: `(P, 2)`. Each row is a child's label, then its parent's. With `num_classes`, each must be a
                class or `ignore_index`, as in `labels`.
            manifold: As for `RadiusLoss`.
        """
        with self._jointly(points):
            manifold = self._manifold_for(points, manifold)
            ball, groups = self._balls(points, labels, manifold)
            pairs = as_labels(pairs, "pairs")
            if pairs.ndim != 2 or pairs.shape[1] != 2:
                raise ValueError(f"pairs must be (P, 2), rows of (child, parent), not {tuple(pairs.shape)}.")
            _, stray = self._labelling().within_classes(pairs, "In pairs, label")
        place = self._labelling().find(pairs.to(groups.labels.device), groups).to(ball.radius.device)
        counted = ((place >= 0) & is_present(ball)[place]).all(-1)
        place = place.clamp(min=0)
        child, parent = _rows(ball.center, place).unbind(1)
        child_radius, parent_radius = _rows(ball.radius, place).unbind(1)
        protrusion = (paired_distances(child, parent, manifold) + child_radius + self.margin - parent_radius).relu()
        protrusion = torch.where(counted, protrusion, 0)
        if stray is not None:
            protrusion = torch.where(stray.any(-1).to(protrusion.device), torch.nan, protrusion)
        loss = reduce(protrusion, counted, self.reduction)
        if self.reduction != "none":  # a total shows an invalid ball even if it is in no pair
            radii = ball.radius.sum()
            loss = torch.where(radii.isnan(), radii, loss)
        self._explain_nan(loss, points, manifold, groups.membership)
        return loss


def _rows(values: Tensor, places: Tensor) -> Tensor:
    """`values[places]`, whose backward pass would sort on a GPU."""
    return values.index_select(0, places.flatten()).unflatten(0, places.shape)


def _checked_margin(margin: float) -> float:
    if not math.isfinite(margin.detach() if isinstance(margin, Tensor) else margin):
        raise ValueError(f"margin must be finite, not {margin}.")
    return margin
