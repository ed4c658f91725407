"""How the points and balls of each geometry appear on a pair of axes."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmeb.geometry.base import Geometry
from torchmeb.geometry.euclidean import Euclidean
from torchmeb.geometry.scaled import unscaled
from torchmeb.geometry.sphere import Sphere
from torchmeb.geometry.stereographic import Stereographic

_BACKGROUND = {"color": "0.75", "linewidth": 0.6, "zorder": 0}


def unit_circle() -> Tensor:
    angles = torch.linspace(0, 2 * math.pi, 241, dtype=torch.float64, device="cpu")
    return torch.stack([angles.cos(), angles.sin()], -1)


class View:
    """A geometry whose points are drawn as dots."""

    projection: str | None = None

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, scale = unscaled(geometry)
        self.scale = float(scale)

    def coordinates(self, points: Tensor) -> Tensor:
        return points

    def draw_points(self, ax: Any, points: Tensor, **style: Any) -> None:
        ax.plot(*self.coordinates(points).T.numpy(), linestyle="none", **style)

    def draw_path(self, ax: Any, iterates: Tensor, **style: Any) -> None:
        """Join the iterates by geodesics."""
        codes = self.geometry.encode(iterates)
        starts, ends = codes[:-1], codes[1:]
        lengths = self.geometry.distance(starts, ends)
        stages = [self.geometry.geodesic(starts, ends, lengths, torch.full_like(lengths, k / 16)) for k in range(16)]
        path = self.geometry.decode(torch.cat([torch.stack(stages, 1).flatten(0, 1), codes[-1:]]))
        ax.plot(*self.coordinates(path).T.numpy(), **style)

    def draw_boundary(self, ax: Any, center: Tensor, radius: float, **style: Any) -> None:
        raise NotImplementedError

    def draw_space(self, ax: Any, center: Tensor) -> None:
        ax.set_aspect("equal")


class PlaneView(View):
    """The plane, and the conformal models of curved planes, in all of which a ball's edge is a circle."""

    def coordinates(self, points: Tensor) -> Tensor:
        # The code of a point on the hyperboloid starts with its place in the Poincaré disc.
        return self.geometry.encode(points)[..., :2]

    def draw_boundary(self, ax: Any, center: Tensor, radius: float, **style: Any) -> None:
        place = self.coordinates(center)
        outward = place / place.norm() if place.any() else place.new_tensor([1.0, 0.0])
        base = self.geometry.encode(center).expand(2, -1)
        steps = radius / self.scale * torch.stack([outward, -outward])
        far, near = self.geometry.chart(base, base.unsqueeze(1)).exp(steps)[:, :2]
        circle = ((far + near) / 2 + (far - near).norm() / 2 * unit_circle()).T.numpy()
        ax.plot(*circle, **style)
        # On a projected sphere, a ball that holds the pole is the outside of its circle.
        if (far - near) @ outward >= 0:
            ax.fill(*circle, color=style["color"], alpha=0.1, linewidth=0)

    def draw_space(self, ax: Any, center: Tensor) -> None:
        super().draw_space(ax, center)
        if isinstance(self.geometry, Stereographic) and self.geometry.curvature < 0:
            ax.plot(*(unit_circle() * (-self.geometry.curvature).rsqrt()).T.numpy(), color="0.3", linewidth=1)
            ax.set_axis_off()


class SphereView(View):
    projection = "3d"

    def draw_boundary(self, ax: Any, center: Tensor, radius: float, **style: Any) -> None:
        tangents = torch.linalg.svd(center[None]).Vh[1:]
        angle = radius / self.scale
        ax.plot(*(math.cos(angle) * center + math.sin(angle) * unit_circle() @ tangents).T.numpy(), **style)

    def draw_space(self, ax: Any, center: Tensor) -> None:
        cos, sin = unit_circle().T.numpy()
        for k in range(12):
            along, across = math.cos(k * math.pi / 12), math.sin(k * math.pi / 12)
            ax.plot(along * cos, across * cos, sin, alpha=0.5, **_BACKGROUND)
            ax.plot(across * cos, across * sin, along, alpha=0.5, **_BACKGROUND)
        x, y, z = center.tolist()
        ax.view_init(elev=math.degrees(math.atan2(z, math.hypot(x, y))) - 15, azim=math.degrees(math.atan2(y, x)))
        ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), proj_type="ortho")
        ax.set_box_aspect((1, 1, 1), zoom=1.56)
        ax.set_axis_off()


class EllipseView(View):
    """A 2 × 2 SPD matrix A is the ellipse xᵀA⁻¹x = 1."""

    def draw_points(self, ax: Any, points: Tensor, **style: Any) -> None:
        ellipses = unit_circle() @ torch.linalg.cholesky(points).mT
        # One line, broken by NaN, is one entry in a legend.
        broken = torch.nn.functional.pad(ellipses, (0, 0, 0, 1), value=math.nan)
        ax.plot(*broken.flatten(0, 1).T.numpy(), **(style | {"marker": "none"}))

    def draw_path(self, ax: Any, iterates: Tensor, **style: Any) -> None:
        self.draw_points(ax, iterates, **(style | {"linewidth": 0.4}))

    def draw_boundary(self, ax: Any, center: Tensor, radius: float, **style: Any) -> None:
        """The edge of a ball of matrices is no curve, but the support lies on it."""


def choose_view(geometry: Geometry) -> View:
    plain, _ = unscaled(geometry)
    if isinstance(plain, Sphere) and plain.shape == (3,):
        return SphereView(geometry)
    if (isinstance(plain, Euclidean) and plain.shape == (2,)) or (
        isinstance(plain, Stereographic) and plain.width == 3
    ):
        return PlaneView(geometry)
    if plain.known and not isinstance(plain, Euclidean) and plain.shape == (2, 2):
        return EllipseView(geometry)
    raise ValueError(
        f"Points of shape {plain.shape} on this manifold cannot be drawn. draw_ball shows the plane, the "
        "two-dimensional Poincaré, stereographic and Lorentz models, the sphere in 3D and 2 × 2 SPD matrices."
    )
