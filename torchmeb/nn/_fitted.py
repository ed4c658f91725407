"""Modules that keep fitted balls in buffers."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeb._frontend import implied, inputs
from torchmeb._frontend.checking import is_readable
from torchmeb._frontend.distances import is_valid, projected
from torchmeb._numerics.modes import has_values
from torchmeb._numerics.tensors import select
from torchmeb.ball import Ball
from torchmeb.geometry import point_ndim
from torchmeb.geometry.manifolds import Hyperbolic
from torchmeb.nn._base import BallModule, is_present

UNSET = math.inf
"""Fills a buffer that has its shape but no value yet. An average with it is never finite, and so never passes
for a ball. Unlike NaN it equals itself, so state dicts can be compared."""


def follow_curvature(points: Tensor, manifold: Any) -> Tensor:
    """Stored points, with those that a learnable curvature has since left behind put back on the manifold."""
    if not _may_move(manifold):
        return points
    valid = is_valid(points, manifold)
    if is_readable(valid) and valid.all():
        return points
    return select(valid, points, projected(points, manifold))


class FittedModule(BallModule):
    """Its buffers are empty until a fit or a state dict gives them their shape, unless `point_shape` has."""

    # torch writes this into each state dict's metadata. Raise it when the buffers' meaning changes, and
    # convert the older versions in `_load_from_state_dict`. Version 2 adds `UNSET` and the classifier's threshold.
    _version = 2

    center: Tensor
    point_shape: tuple[int, ...] | None = None
    _seen_fitted = False  # spares an accelerator a wait in every call

    @property
    def fitted(self) -> bool:
        """Whether the module holds a centre, from `fit` or from a state dict."""
        if self.point_shape is None:
            return self.center.numel() > 0
        # Averaging and DDP write straight into the buffers, so only their values can tell.
        return not self.center.is_meta and bool(self.center.isfinite().any())

    def _blank_buffers(self) -> dict[str, Tensor]:
        """The buffers before any fit."""
        return {"center": torch.empty(0)}

    def _blank(self, *batch: int, of_points: bool = False) -> Tensor:
        if self.point_shape is None:
            return torch.empty(0)
        return torch.full((*batch, *self.point_shape) if of_points else batch, UNSET)

    def _allocate(self, point_shape: Sequence[int] | int | None) -> None:
        if point_shape is not None:
            shape: Any = tuple(point_shape) if isinstance(point_shape, Sequence) else (point_shape,)
            ndim = point_ndim(self.manifold)
            if len(shape) != ndim or not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in shape):
                raise ValueError(
                    f"point_shape must be the shape of one point, which on this manifold is {ndim} positive "
                    f"integer(s), not {point_shape!r}."
                )
            self.point_shape = tuple(int(size) for size in shape)
        self._store(**self._blank_buffers())

    def _store(self, **tensors: Tensor) -> None:
        """A module that was moved to an accelerator stays there. One on the CPU follows its data."""
        # A buffer made in inference mode, as in Lightning's validation, could never join a backward pass.
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                old = self._buffers.get(name)
                device = tensor.device if old is None or old.is_cpu or old.is_meta else old.device
                self.register_buffer(name, inputs.moved(tensor.detach(), device).clone())
        self._seen_fitted = False

    def _own_points(self, points: Any, manifold: Any) -> Tensor:
        """`points` as a tensor. Buffers cannot remember a manifold that only the points named."""
        named = implied.manifold_of(points, manifold)
        if manifold is None and not (implied.is_euclidean(named) and point_ndim(named) == 1):
            raise ValueError(
                f"The points lie on {named}, but this {type(self).__name__} is Euclidean. "
                "Pass the manifold to its constructor."
            )
        return inputs.as_points_on(points, manifold)

    def _solve_one_set(self, points: Any) -> Ball:
        with self._jointly(points):
            points = self._own_points(points, self.manifold)
            if points.ndim != 1 + point_ndim(self.manifold):
                raise ValueError(
                    f"fit takes one set of points, (N, *point_shape), not {tuple(points.shape)}. "
                    "Flatten any batch dimensions."
                )
            self._require_declared_shape(points)
            return self._require_points(self._solve(points, self.manifold))

    def _require_points(self, ball: Ball) -> Ball:
        if not is_present(ball).any():
            raise ValueError(f"{type(self).__name__}.fit needs at least one point, and got none.")
        return ball

    def _require_declared_shape(self, points: Tensor) -> None:
        if self.point_shape is not None and points.shape[1:] != self.point_shape:
            raise ValueError(
                f"This {type(self).__name__} has point_shape={self.point_shape}, but each point has the shape "
                f"{tuple(points.shape[1:])}. Build it with that point_shape."
            )

    def _stored_center(self, manifold: Any) -> Tensor:
        """In a traced graph, buffers that are allocated but unset give NaN."""
        if self.point_shape is None:
            self._require_fit()
        elif has_values(self.center) and not self._seen_fitted:
            self._require_fit()
            self._seen_fitted = True
        return follow_curvature(self.center, manifold)

    def _require_fit(self) -> None:
        if not self.fitted:
            raise RuntimeError(f"This {type(self).__name__} has no ball yet. Call fit, or load a state dict, first.")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        """`state_dict` is torch's own copy of the caller's, and may be changed."""
        if local_metadata.get("version", 1) > self._version:
            raise RuntimeError(
                f"This state dict of {type(self).__name__} comes from a later torchmeb. Upgrade torchmeb."
            )
        if _is_blank(state_dict.get(prefix + "center")):  # either form of "no ball" becomes this module's own
            for name, blank in self._blank_buffers().items():
                state_dict[prefix + name] = blank.to(getattr(self, name))
        for name, buffer in list(self.named_buffers(recurse=False)):
            saved = state_dict.get(prefix + name)
            if isinstance(saved, Tensor):
                # Rounding a float64 ball to a fresh module's float32 would leave fitted points outside.
                dtype = torch.promote_types(buffer.dtype, saved.dtype)
                shape = saved.shape if self.point_shape is None else buffer.shape
                self._store(**{name: buffer.new_full(shape, UNSET, dtype=dtype)})
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)


def require_point_shape(points: Tensor, shape: torch.Size) -> None:
    """Broadcasting would accept a dimension of size 1."""
    if points.dim() < len(shape) or points.shape[points.dim() - len(shape) :] != shape:
        raise ValueError(
            f"Each point must have the centre's shape {tuple(shape)}, but points is {tuple(points.shape)}."
        )


def _may_move(manifold: Any) -> bool:
    """A `Hyperbolic`'s curvature is learnt elsewhere."""
    if manifold is None:
        return False
    return isinstance(manifold, Hyperbolic) or any(parameter.requires_grad for parameter in manifold.parameters())


def _is_blank(center: Any) -> bool:
    return isinstance(center, Tensor) and (
        center.numel() == 0 or (has_values(center) and bool((center == UNSET).all()))
    )
