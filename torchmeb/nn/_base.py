"""What every loss and layer shares: the options of a solve, and the two ways to run one."""

import contextlib
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torchmeb import distributed
from torchmeb._frontend.inputs import as_points, manifold_of, require_options
from torchmeb._numerics.modes import has_values
from torchmeb._numerics.tensors import select
from torchmeb._scale.ranks import Ranks
from torchmeb.ball import Ball, Status
from torchmeb.functional import enclosing_ball, grouped_balls
from torchmeb.geometry import point_ndim
from torchmeb.nn._labels import as_labels, find_groups, group_labels
from torchmeb.nn._pickling import register_scaled_reducer
from torchmeb.solvers.options import Solver

register_scaled_reducer()


class LabelledBalls(NamedTuple):
    """One ball for each group of equally labelled points."""

    ball: Ball
    labels: Tensor  # of each group
    membership: Tensor  # the group of each point, or -1


def is_present(ball: Ball) -> Tensor:
    """Which sets have a point. Invalid sets count, so that their NaN is passed on."""
    return ball.status != int(Status.EMPTY)


class BallModule(torch.nn.Module):
    """Holds a manifold and solver options. Every solve goes through `_solve` or `_solve_by_label`."""

    _shown: tuple[str, ...] = ()  # a subclass's own options, for `extra_repr`

    def __init__(
        self, manifold: geoopt.Manifold | None, nu: float | None, solver: Solver | None, check: bool, sync_dist: bool
    ) -> None:
        super().__init__()
        point_ndim(manifold)  # raises if it is no manifold
        require_options(nu, solver)
        # As a submodule, a learnable curvature trains, moves with `.to()` and is in the state dict.
        self.manifold = manifold
        self.nu = nu
        self.solver = solver
        self.check = check
        self.sync_dist = sync_dist

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in (*self._shown, "nu", "solver", "check")}
        options["sync_dist"] = self.sync_dist or None
        return ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)

    def _options(self) -> dict[str, Any]:
        return {"nu": self.nu, "solver": self.solver, "check": self.check}

    def _ranks(self) -> Ranks:
        return Ranks(enabled=self.sync_dist)

    def _jointly(self) -> contextlib.AbstractContextManager:
        """Surrounds every check that precedes a solve, so that one rank never fails while the others wait."""
        return self._ranks().jointly()

    def _solve(self, points: Tensor, mask: Tensor | None = None, radii: Tensor | None = None) -> Ball:
        solve = distributed.enclosing_ball if self.sync_dist else enclosing_ball
        return solve(points, self.manifold, mask=mask, radii=radii, **self._options())

    def _solve_by_label(
        self, points: Tensor, labels: Tensor, num_classes: int | None, ignore_index: int
    ) -> LabelledBalls:
        manifold = manifold_of(points, self.manifold)
        points = as_points(points)
        labels = as_labels(labels, "labels", points.device)
        if points.ndim != 1 + point_ndim(manifold) or labels.shape != points.shape[:1]:
            raise ValueError(
                "With labels, points must be (N, *point_shape) and labels (N,), but they are "
                f"{tuple(points.shape)} and {tuple(labels.shape)}. Flatten any batch dimensions."
            )
        known = group_labels(self._labels_in_use(labels, num_classes, ignore_index), num_classes, ignore_index)
        index = find_groups(labels, known, ignore_index)
        if num_classes is not None:
            stray = (index < 0) & (labels != ignore_index)
            if not has_values(labels):
                # A traced graph cannot raise, and dropping the point would hide the mistake.
                points = select(~stray, points, torch.nan)
                index = index.masked_fill(stray, 0)
            elif stray.any():
                raise ValueError(
                    f"Label {int(labels[stray][0])} is outside 0 to {num_classes - 1}. "
                    f"Raise num_classes, or give the point the label ignore_index={ignore_index}."
                )
        solve = distributed.grouped_balls if self.sync_dist else grouped_balls
        ball = solve(points, index, manifold, num_groups=known.shape[0], **self._options())
        return LabelledBalls(ball, known, index)

    def _labels_in_use(self, labels: Tensor, num_classes: int | None, ignore_index: int) -> Tensor:
        """With `sync_dist`, those of every rank, so that all number their groups alike."""
        ranks = self._ranks()
        if ranks.size == 1:
            return labels
        own = (labels if num_classes is None else labels[:0]).unique().cpu()
        every = ranks.share("the labels", own, num_classes=num_classes, ignore_index=ignore_index)
        return torch.cat(every).to(labels.device)
