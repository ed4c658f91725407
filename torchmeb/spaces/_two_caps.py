"""The paper's CAT(1) space: two overlapping caps of the unit sphere."""

import math
import sys
from collections.abc import Sequence

from torchmeb.spaces._space import GeodesicSpace, require_fraction

_Vector = tuple[float, float, float]

# The paper's δ, by which it shrinks each cap and moves it outwards.
_PAPER_DELTA = 17 / 200
# Of a unit vector, through normalising it, the sines of an arc, and normalising again.
_ROUNDINGS = 16
# Wide enough for a unit vector on the rim that was rounded to float32.
_TOLERANCE = 1e-6


class TwoCaps(GeodesicSpace[Sequence[float]]):
    """Two equal caps, turned opposite ways about the x-axis from the north pole, with the path metric.

    A point is a unit vector `(x, y, z)`, and `point in space` tells whether a cap holds it. A geodesic is a
    great arc, or two that meet at a corner, where the rims cross. The defaults are the paper's.

    Args:
        radius: Each cap's angular radius, in radians.
        offset: The angle from the pole to each cap's centre. The caps must meet, and stay north of the
            equator. Every set meets Assumption B if `radius + offset` is below π/4.

    Attributes:
        corners: The two points where the rims cross.

    Examples:
        >>> space = TwoCaps()
        >>> west, east = (0.28, -0.352, 0.893138), (0.28, 0.352, 0.893138)
        >>> math.dist(space.geodesic(west, east, 0.5), space.corners[1]) < 1e-12
        True
    """

    max_curvature = 1.0

    def __init__(
        self, radius: float = 5 * math.pi / 36 - _PAPER_DELTA, offset: float = math.pi / 12 + _PAPER_DELTA
    ) -> None:
        if not (0 <= offset <= radius and 0 < radius + offset < math.pi / 2):
            raise ValueError(
                "The caps must meet and stay north of the equator: choose 0 <= offset <= radius and "
                f"0 < radius + offset < π/2, not radius={radius} and offset={offset}."
            )
        self._cap_center = math.sin(offset), math.cos(offset)
        self._rim_height = math.cos(radius + _TOLERANCE)
        x = math.sqrt(math.sin(radius - offset) * math.sin(radius + offset)) / math.cos(offset)
        z = math.cos(radius) / math.cos(offset)
        self.corners = (-x, 0.0, z), (x, 0.0, z)

    def __contains__(self, point: Sequence[float]) -> bool:
        try:
            self._unit_vector(point)
        except ValueError:
            return False
        return True

    def distance(self, x: Sequence[float], y: Sequence[float], /) -> float:
        """The length of the shortest path from `x` to `y` that stays on the caps."""
        start, end = self._unit_vector(x), self._unit_vector(y)
        corner = self._corner_between(start, end)
        return _angle(start, end) if corner is None else _angle(start, corner) + _angle(corner, end)

    def geodesic(self, x: Sequence[float], y: Sequence[float], t: float, /) -> _Vector:
        """The point at the fraction `t` of that path."""
        require_fraction(t)
        start, end = self._unit_vector(x), self._unit_vector(y)
        corner = self._corner_between(start, end)
        if corner is None:
            return _along_arc(start, end, t)
        before, after = _angle(start, corner), _angle(corner, end)
        travelled = t * (before + after)
        if travelled < before:
            return _along_arc(start, corner, travelled / before)
        return _along_arc(corner, end, (travelled - before) / after) if after else corner

    def rounding_error(self, points: Sequence[Sequence[float]], /) -> float:
        """Coordinates are of size 1, however close together the points are."""
        return _ROUNDINGS * sys.float_info.epsilon

    def _unit_vector(self, point: Sequence[float]) -> _Vector:
        try:
            x, y, z = map(float, point)
        except (TypeError, ValueError):
            raise ValueError(f"A point of the caps is three numbers (x, y, z), not {point!r}.") from None
        norm = math.hypot(x, y, z)
        if not abs(norm - 1) <= _TOLERANCE:
            raise ValueError(f"{point!r} has length {norm}. Normalise it: a point is a unit vector.")
        if abs(y) * self._cap_center[0] + z * self._cap_center[1] < self._rim_height * norm:
            raise ValueError(f"{point!r} lies outside both caps. Test points with `point in space`.")
        return x / norm, y / norm, z / norm

    def _corner_between(self, start: _Vector, end: _Vector) -> _Vector | None:
        """The plane y = 0 cuts the space into convex halves, which touch only between the corners."""
        if (start[1] < 0) == (end[1] < 0):
            return None
        # The great arc meets that plane in the direction (x, 0, z).
        share = start[1] / (start[1] - end[1])
        x = start[0] + share * (end[0] - start[0])
        z = start[2] + share * (end[2] - start[2])
        corner = self.corners[x > 0]
        return corner if abs(x) * corner[2] > abs(corner[0]) * z else None


def _angle(start: _Vector, end: _Vector) -> float:
    # Unlike the arc cosine, this keeps its accuracy for close points.
    return 2 * math.atan2(math.dist(start, end), math.hypot(start[0] + end[0], start[1] + end[1], start[2] + end[2]))


def _along_arc(start: _Vector, end: _Vector, t: float) -> _Vector:
    angle = _angle(start, end)
    if angle == 0:
        return start
    keep, take = math.sin((1 - t) * angle), math.sin(t * angle)
    x, y, z = (keep * old + take * new for old, new in zip(start, end, strict=True))
    norm = math.hypot(x, y, z)
    return x / norm, y / norm, z / norm
