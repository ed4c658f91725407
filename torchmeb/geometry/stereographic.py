"""The stereographic model of any curvature κ: the Poincaré ball, and the projected sphere.

A code is the point y followed by its conformal factor s = 2/(1 + κ‖y‖²).
"""

import math

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm, separation
from torchmeb._numerics.tensors import combine, dot, nonzero, select, take
from torchmeb.geometry.base import Chart, Model
from torchmeb.geometry.constant_curvature import Curved, CurvedChart


class Stereographic(Curved):
    requirement = (
        "Points must be finite and, at curvature -c, have a norm below 1/√c: "
        "map into the ball with manifold.expmap0 or manifold.projx."
    )
    model = Model.STEREOGRAPHIC
    curvature: Tensor

    def __init__(self, shape: tuple[int, ...], precision: float, curvature: Tensor) -> None:
        self.shape, self.precision, self.curvature = shape, precision, curvature

    @property
    def hadamard(self) -> bool | Tensor:  # type: ignore[override]
        return self.curvature <= 0

    @property
    def width(self) -> int:
        return self.shape[0] + 1

    def contains(self, points: Tensor) -> Tensor:
        return self.checked(points)[1]

    def checked(self, points: Tensor) -> tuple[Tensor, Tensor]:
        codes = self.encode(points)
        return codes, codes[..., -1] > 0

    def origin(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.shape)

    def encode(self, points: Tensor) -> Tensor:
        return self.with_scale(self._off_the_boundary(points))

    def with_scale(self, coordinates: Tensor) -> Tensor:
        margin = self._margin(coordinates)
        return torch.cat([coordinates, 2 / torch.where(margin > 0, margin, torch.nan)], -1)

    def decode(self, codes: Tensor) -> Tensor:
        return codes[..., :-1]

    def split(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        return codes[..., :-1], codes[..., -1:]

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return StereographicChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        return epsilon(codes) * codes[..., -1] * separation(codes.new_zeros(()), codes[..., :-1])

    def barycenter(self, weights: Tensor, codes: Tensor) -> Tensor:
        coordinates, scales = self.split(codes)
        masses = weights * scales.squeeze(-1)
        total = masses.sum(-1, keepdim=True)
        anchor = take(coordinates, masses.argmax(-1))
        offsets = coordinates - anchor.unsqueeze(-2)
        shift = combine(masses / total, offsets)
        spread = norm((masses * total).sqrt() * norm(offsets - shift.unsqueeze(-2))).unsqueeze(-1)
        square = self.curvature * spread * spread  # sin²(√κ r) at the optimum
        pull = square / (1 + (1 - square).sqrt())
        center = anchor + (shift + (anchor + shift) * (pull / (total - pull)))
        return torch.where(spread == 0, take(codes, masses.argmax(-1)), self.with_scale(center))

    def exp(self, base: Tensor, step: Tensor) -> Tensor:
        start, scale = self.split(base)
        if torch.is_grad_enabled():  # only ever at step 0. Far out, y alone would not give the scale back
            return torch.cat([start + step / scale, scale * (1 - self.curvature * dot(start, step))], -1)
        half = self.half_tangent(step)
        # Möbius addition, as an offset from the start and with its denominator as a sum of squares.
        length = norm(half).unsqueeze(-1)
        bent = half - (self.curvature * length * length) * start
        shrink = torch.where(length == 0, 1.0, norm(bent).unsqueeze(-1) / nonzero(length))
        end = start + (2 / scale) * bent / shrink.square()
        if self.hadamard is not True:  # from near the pole, the offset would cancel the start
            keep = 1 - self.curvature * (2 * dot(start, half) + length * length)
            end = torch.where(scale < 1, (keep * start + (2 / scale) * half) / shrink.square(), end)
        end = self.with_scale(end)
        return torch.where(length == 0, base, end)

    def sines(self, base: Tensor, codes: Tensor, versine: Tensor) -> Tensor:
        near = super().sines(base, codes, versine)
        if self.hadamard is True:
            return near
        # The same vectors, without terms that grow as the base nears the pole. Between close points, these cancel.
        (start, scale), (ends, scales) = self.split(base), self.split(codes)
        start, ends = scale * start, scales * ends
        far = ends + start * (1 - scales - self.curvature * dot(start, ends) / scale)
        return torch.where((scale < 0.25) & (versine > scale), far, near)

    def antipodal_chord(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.to_sphere(first) + self.to_sphere(second), dim=-1)

    def any_direction(self, base: Tensor) -> Tensor:
        axis = torch.arange(base.shape[-1] - 1, device=base.device) == 0
        return axis.to(base.dtype).expand(len(base), -1)

    def to_sphere(self, codes: Tensor) -> Tensor:
        """The points as unit vectors, for κ > 0."""
        coordinates, scales = self.split(codes)
        root = torch.where(self.curvature > 0, self.curvature, 1.0).sqrt()
        return torch.cat([root * scales * coordinates, scales - 1], -1)

    def from_sphere(self, vectors: Tensor) -> Tensor:
        """The inverse of `to_sphere`. The pole is at infinity, so a point within rounding stands for it."""
        side, height = vectors[..., :-1], vectors[..., -1:]
        rounding = max(epsilon(side), min(self.precision, torch.finfo(torch.float32).eps))
        at_pole = (norm(side).unsqueeze(-1) < rounding) & (height < 0)
        side = torch.where(at_pole, rounding * self.any_direction(vectors), side)
        scale = torch.where(height < 0, dot(side, side) / (1 - height), 1 + height)
        return self.with_scale(side / (scale * self.curvature.sqrt()))

    def _margin(self, coordinates: Tensor) -> Tensor:
        """1 + κ‖y‖², which cancels near the boundary of the ball.

        Each factor is split into parts on two grids, where sums and products are exact, and a tiny tail.
        That nearly doubles the mantissa without a wider dtype.
        """
        coarse, fine = exact_grids(coordinates)
        unit = torch.exp2(torch.ceil(torch.log2(self.curvature.detach().abs().clamp(min=2.0**-40)) / 2 - 0.5))
        curvature = self.curvature / (unit * unit)

        def split(values: Tensor, grid: float) -> tuple[Tensor, Tensor]:
            head = (values.detach() / grid).round_().mul_(grid)
            return head, values - head

        # The large arrays are in units of the coarse grid, which saves passes over them.
        coordinates = coordinates * (unit / coarse)
        high = coordinates.detach().round()
        rest = coordinates - high
        middle = (rest.detach() * (coarse / fine)).round_()
        tail = torch.addcmul(rest * rest, high, rest.sub(middle, alpha=fine / coarse), value=2).sum(-1, keepdim=True)
        square_high, square_rest = split(dot(high, high) * coarse**2, coarse)
        square_middle, square_low = split(square_rest + dot(high, middle) * (2 * coarse * fine), fine)
        tail = square_low + tail * coarse**2
        curvature_high, curvature_low = split(curvature, coarse)
        exact = (1 + curvature_high * square_high) + curvature_high * square_middle + curvature_low * square_high
        return exact + (curvature_low * square_middle + curvature * tail)

    def _off_the_boundary(self, points: Tensor) -> Tensor:
        """Half precision rounds trained embeddings onto the boundary. Put those half a rounding inside."""
        if self.precision <= torch.finfo(torch.float32).eps:
            return points
        reach = -self.curvature * dot(points, points)
        rounded = (self._margin(points.detach()) <= 0) & (reach < 1 + 2 * self.precision)
        return torch.where(
            rounded, points * (1 - self.precision / 4) * torch.where(rounded, reach, 1.0).rsqrt(), points
        )


class PoincareBall(Stereographic):
    """Negative curvature by construction, which spares the spherical branches."""

    hadamard = True

    def geodesic(self, start: Tensor, end: Tensor, length: Tensor, fraction: Tensor) -> Tensor:
        """A mix of the two points on the hyperboloid. Its weights sum to less than 1, so errors fade."""
        (here, here_scale), (there, there_scale) = self.split(start), self.split(end)
        angle = (length * (-self.curvature).sqrt()).clamp(min=epsilon(length)).unsqueeze(-1)
        done, sine = angle * fraction.unsqueeze(-1), angle.sinh()
        behind, ahead = (angle - done).sinh() / sine, done.sinh() / sine
        scale = 1 + behind * (here_scale - 1) + ahead * (there_scale - 1)
        moved = here.lerp(there, ahead * there_scale / scale).addcmul_(here, (behind + ahead - 1) / scale)
        return select(length > 0, torch.cat([moved, scale], -1), start)


class StereographicChart(CurvedChart):
    def errors(self) -> Tensor:
        # The coordinates are the caller's own. Only the tail of the conformal factor is rounded.
        # A norm that underflows is harmless here, as that tail is then far below the relative error.
        base, ends = (c[..., -1] * torch.linalg.vector_norm(c[..., :-1], dim=-1) for c in (self.base, self.codes))
        share = 2 * exact_grids(base)[1] * math.sqrt(self.base.shape[-1]) * epsilon(base)
        return self.arithmetic_errors() + share * (base.unsqueeze(-1) + ends)


def exact_grids(values: Tensor) -> tuple[float, float]:
    """Squares on the first grid have exact sums, and so have their cross terms with the second."""
    return (2.0**-11, 2.0**-19) if values.dtype == torch.float32 else (2.0**-25, 2.0**-44)
