"""What the solvers need from a space, and the checked ways in which they ask for it."""

import abc
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

Point = TypeVar("Point")

# A space that contradicts itself by this fraction of a distance has a mistake in it, not rounding.
MISTAKE = 1e-3
# What a short float64 formula for a distance or a geodesic may lose, in roundings of the set's width.
_ROUNDINGS = 32
# A trial geodesic takes three distances and one point, whose error enters two of them.
_ERRORS_IN_TRIAL = 5


class GeodesicSpace(abc.ABC, Generic[Point]):
    """A complete CAT(κ) space. Subclass it with `max_curvature`, `distance` and `geodesic`.

    A point is any Python object. The methods must not change their arguments.

    Attributes:
        max_curvature: κ. Zero or less declares a Hadamard space. The certificate is as true as this bound.
    """

    max_curvature: float

    @abc.abstractmethod
    def distance(self, x: Point, y: Point, /) -> float:
        """The length of a shortest path from `x` to `y`. Raises `ValueError` if either is not a point."""

    @abc.abstractmethod
    def geodesic(self, x: Point, y: Point, t: float, /) -> Point:
        """The point on that path at the fraction `t`, in [0, 1], of its length from `x`."""

    def rounding_error(self, points: Sequence[Point], /) -> float:
        """A bound, as a distance, on the error of `distance` and `geodesic` among `points`.

        The solvers add 32 float64 roundings of the set's own width to it. Override it where the error is
        larger: in float32, or where coordinates are much larger than the distances between them.
        """
        return 0.0

    def _geodesic_and_drift(self, x: Point, y: Point, t: float) -> tuple[Point, float]:
        """`geodesic`, and how much further than `rounding_error` an iterative method may have put the point."""
        return self.geodesic(x, y, t), 0.0


def furthest(space: GeodesicSpace[Point], origin: Point, points: Sequence[Point]) -> tuple[int, float]:
    """The index of the first point that is furthest from `origin`, and its distance."""
    furthest_index, largest = 0, 0.0
    for index, point in enumerate(points):
        try:
            distance = float(space.distance(origin, point))
        except ValueError as error:
            raise ValueError(f"points[{index}]: {error}") from error
        if not 0 <= distance < math.inf:
            raise ValueError(
                f"points[{index}]: {type(space).__name__}.distance gave {distance} from {origin!r} to "
                f"{point!r}. Distances must be finite and not negative: check the points and the space."
            )
        if distance > largest:
            furthest_index, largest = index, distance
    return furthest_index, largest


def error_bound(space: GeodesicSpace[Point], points: Sequence[Point], width: float) -> float:
    """How wrong one distance or geodesic point may be, in a set within `width` of one of its points."""
    declared = float(space.rounding_error(points))
    if not 0 <= declared < math.inf:
        raise ValueError(f"{type(space).__name__}.rounding_error gave {declared}, but must be finite and not negative.")
    # One point and its copies are their own centre, with no arithmetic to go wrong.
    return declared + _ROUNDINGS * math.ulp(width) if width else 0.0


def check_geodesic(space: GeodesicSpace[Point], x: Point, y: Point, error: float) -> None:
    """Try one geodesic. One that runs backwards or at uneven speed would give a false certificate."""
    length = float(space.distance(x, y))
    quarter = space.geodesic(x, y, 0.25)
    behind, ahead = float(space.distance(x, quarter)), float(space.distance(quarter, y))
    if not abs(behind - length / 4) + abs(ahead - 3 * length / 4) <= MISTAKE * length + _ERRORS_IN_TRIAL * error:
        raise ValueError(
            f"{type(space).__name__}.geodesic(x, y, 0.25) lies {behind:.6g} from x and {ahead:.6g} from y, "
            f"which are {length:.6g} apart. It must follow a shortest path from x at constant speed. "
            "If the cause is rounding, declare it in rounding_error."
        )


def require_fraction(t: float) -> None:
    """Geodesics of these spaces branch, so they have no continuation beyond their ends."""
    if not 0 <= t <= 1:
        raise ValueError(f"t is a fraction of the geodesic and must lie in [0, 1], not {t}.")
