"""Modules that keep fitted balls in buffers."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torchmeb._frontend.inputs import as_points, manifold_of
from torchmeb._numerics.dtypes import widest_dtype
from torchmeb._numerics.tensors import select
from torchmeb.ball import Ball
from torchmeb.functional import distance
from torchmeb.geometry import point_ndim
from torchmeb.nn._base import BallModule, is_present


def follow_curvature(points: Tensor, manifold: geoopt.Manifold | None) -> Tensor:
    """Stored points, with those that a learnable curvature has since left behind put back on the manifold."""
    if manifold is None or not any(parameter.requires_grad for parameter in manifold.parameters()):
        return points
    left_behind = distance(points, points, manifold).isnan()
    # In float32 geoopt projects far into the Poincaré ball.
    projected = manifold.projx(points.to(widest_dtype(points.device))).to(points.dtype)
    return select(left_behind, projected, points)


class FittedModule(BallModule):
    """Its buffers are empty until a fit or a state dict gives them their shape."""

    # torch writes this into each state dict's metadata. Raise it when the buffers' meaning changes, and
    # convert the older versions in `_load_from_state_dict`.
    _version = 1

    center: Tensor

    @property
    def fitted(self) -> bool:
        """Whether the module holds a centre, from `fit` or from a state dict."""
        return self.center.numel() > 0

    def _store(self, **tensors: Tensor) -> None:
        # A buffer made in inference mode, as in Lightning's validation, could never join a backward pass.
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self.register_buffer(name, tensor.detach().clone())

    def _own_points(self, points: Tensor) -> Tensor:
        """`points` as a tensor. Buffers cannot remember a manifold that only the points named."""
        named = manifold_of(points, self.manifold)
        if self.manifold is None and named is not None and type(named) is not geoopt.Euclidean:
            raise ValueError(
                f"The points lie on {named}, but this {type(self).__name__} is Euclidean. "
                "Pass the manifold to its constructor."
            )
        return as_points(points)

    def _solve_one_set(self, points: Tensor) -> Ball:
        with self._jointly():
            points = self._own_points(points)
            if points.ndim != 1 + point_ndim(self.manifold):
                raise ValueError(
                    f"fit takes one set of points, (N, *point_shape), not {tuple(points.shape)}. "
                    "Flatten any batch dimensions."
                )
            return self._require_points(self._solve(points))

    def _require_points(self, ball: Ball) -> Ball:
        if not is_present(ball).any():
            raise ValueError(f"{type(self).__name__}.fit needs at least one point, and got none.")
        return ball

    def _stored_center(self) -> Tensor:
        if not self.fitted:
            raise RuntimeError(f"This {type(self).__name__} has no ball yet. Call fit, or load a state dict, first.")
        return follow_curvature(self.center, self.manifold)

    def _require_point_shape(self, points: Tensor, center: Tensor) -> None:
        # Broadcasting would accept a dimension of size 1.
        ndim = point_ndim(self.manifold)
        if points.shape[-ndim:] != center.shape[-ndim:]:
            raise ValueError(
                f"Each point must have the centre's shape {tuple(center.shape[-ndim:])}, "
                f"but points is {tuple(points.shape)}."
            )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        if local_metadata.get("version", 1) > self._version:
            raise RuntimeError(
                f"This state dict of {type(self).__name__} comes from a later torchmeb. Upgrade torchmeb."
            )
        for name, buffer in list(self.named_buffers(recurse=False)):
            saved = state_dict.get(prefix + name)
            if isinstance(saved, Tensor):
                # Rounding a float64 ball to a fresh module's float32 would leave fitted points outside.
                dtype = torch.promote_types(buffer.dtype, saved.dtype)
                self._store(**{name: buffer.new_empty(saved.shape, dtype=dtype)})
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)
