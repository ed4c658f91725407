"""The unit sphere, or its intersection with a subspace."""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import combine, dot, pinned, take
from torchmeb.geometry.base import Model, membership_tolerance
from torchmeb.geometry.constant_curvature import Curved


class Sphere(Curved):
    requirement = "Points must be unit vectors (in the sphere's subspace, if it has one): use manifold.projx."
    model = Model.SPHERE
    curvature = 1.0
    hadamard = False

    def __init__(self, shape: tuple[int, ...], precision: float, projector: Tensor | None = None) -> None:
        if shape[0] < 2:
            raise ValueError("Points on a sphere need at least 2 coordinates.")
        if projector is not None and projector.shape != shape * 2:
            raise ValueError(
                f"The sphere's projector has shape {tuple(projector.shape)}, but the points have "
                f"{shape[0]} coordinates. Use one subspace, of the points' own space."
            )
        self.shape, self.precision, self.projector = shape, precision, projector

    def contains(self, points: Tensor) -> Tensor:
        departure = (torch.linalg.vector_norm(points, dim=-1) - 1).abs()
        if self.projector is not None:
            departure = departure + torch.linalg.vector_norm(points - points @ self.projector, dim=-1)
        return departure <= membership_tolerance(self.precision)

    def origin(self, like: Tensor) -> Tensor:
        if self.projector is None:
            return (torch.arange(self.shape[0], device=like.device) == 0).to(like.dtype)
        return self.encode(self.projector.index_select(0, self.projector.diagonal().argmax(0, True))[0])

    def encode(self, points: Tensor) -> Tensor:
        return points / torch.linalg.vector_norm(points, dim=-1, keepdim=True)

    def resolution(self, codes: Tensor) -> Tensor:
        return codes.new_full(codes.shape[:-1], epsilon(codes))

    def barycenter(self, weights: Tensor, codes: Tensor) -> Tensor:
        anchor = take(codes, weights.argmax(-1))
        offset = combine(weights, codes - anchor.unsqueeze(-2))
        return self._moved(anchor, anchor + offset, offset)

    def antipodal_chord(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vector_norm(first + second, dim=-1)

    def any_direction(self, base: Tensor) -> Tensor:
        base = base.detach()
        room = (1 if self.projector is None else self.projector.diagonal()) - base.square()
        axis = torch.zeros_like(base).scatter(-1, room.argmax(-1, keepdim=True), 1.0)
        if self.projector is not None:
            axis = axis @ self.projector
        return self.encode(axis - dot(axis, base) * base)

    def exp(self, base: Tensor, step: Tensor) -> Tensor:
        half = self.half_tangent(step - dot(step, base) * base)
        return self._moved(base, (1 - dot(half, half)) * base + 2 * half, step)

    def _moved(self, start: Tensor, end: Tensor, step: Tensor) -> Tensor:
        """`end` normalised. A point that has not moved keeps its last bit, so its distance stays 0."""
        end = self.encode(end)
        still = (step == 0).all(-1, keepdim=True)
        return torch.where(still, pinned(end, start), end)
