"""The hyperboloid x₀² − ‖x‖² = k, of curvature −1/k, computed in the Poincaré ball.

A point is its spatial part x. Far out, x₀ carries no further digits, so it is only checked.
"""

import torch
from torch import Tensor

from torchmeb._numerics.norms import norm
from torchmeb.geometry.base import Chart, Geometry, Model, membership_tolerance
from torchmeb.geometry.constant_curvature import CurvedChart
from torchmeb.geometry.stereographic import PoincareBall


class Lorentz(PoincareBall):
    requirement = "Points must satisfy x₀ = √(k + x₁² + ... + xₙ²): use manifold.projx."
    model = Model.LORENTZ

    def __init__(self, shape: tuple[int, ...], precision: float, k: Tensor) -> None:
        if shape[0] < 2:
            raise ValueError("Points on the hyperboloid need at least 2 coordinates, the first being x₀.")
        super().__init__(shape, precision, -1 / k)
        self.apex = k.sqrt()

    @property
    def width(self) -> int:
        return self.shape[0]

    def contains(self, points: Tensor) -> Tensor:
        departure = points[..., :1] / self._height(points[..., 1:]) - 1
        return departure.squeeze(-1).abs() <= membership_tolerance(self.precision)

    checked = Geometry.checked

    def origin(self, like: Tensor) -> Tensor:
        return torch.cat([self.apex.reshape(1), like.new_zeros(self.shape[0] - 1)])

    def encode(self, points: Tensor) -> Tensor:
        scale = 1 + self._height(points[..., 1:]) / self.apex
        return torch.cat([points[..., 1:] / scale, scale], -1)

    def decode(self, codes: Tensor) -> Tensor:
        spatial = codes[..., :-1] * codes[..., -1:]
        return torch.cat([self._height(spatial), spatial], -1)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return LorentzChart(self, base, codes)

    def _height(self, spatial: Tensor) -> Tensor:
        return torch.hypot(self.apex, norm(spatial).unsqueeze(-1))


class LorentzChart(CurvedChart):
    geometry: Lorentz

    def errors(self) -> Tensor:
        # Encoding rounds y but keeps s accurate, so the base's scale alone magnifies the rounding.
        moved = 6 * self.geometry.resolution(self.base).unsqueeze(-1)
        # Some 33 units out (12 in float32), y no longer tells depths apart. The scales still bound what is lost.
        apex = self.geometry.apex
        depths = apex * (self.codes[..., -1].log() - self.base[..., -1:].log()).abs()
        return self.arithmetic_errors() + moved + depths * (4 * moved > apex)
