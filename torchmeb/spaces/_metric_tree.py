"""Metric trees: networks without a cycle, whose points lie on vertices or inside edges."""

import dataclasses
import math
import sys
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from torchmeb.spaces._space import GeodesicSpace, require_fraction


class _Place(NamedTuple):
    vertex: int
    """At the point, or next below it."""
    depth: Fraction
    """The point's own distance from the root."""


@dataclasses.dataclass(frozen=True)
class EdgePoint:
    """The point of a `MetricTree` at the distance `offset` from the vertex `start`, on its edge to `end`."""

    start: Hashable
    end: Hashable
    offset: float


class MetricTree(GeodesicSpace[Hashable]):
    """A tree with the path-length metric, a Hadamard space. A point is a vertex or an `EdgePoint`.

    A distance or a geodesic costs O(log vertices), however deep the tree is.

    Args:
        edges: `(vertex, vertex, length)` triples. A vertex is any hashable value. A length may be zero.

    Raises:
        ValueError: The edges hold a cycle, form a forest, or have a negative or non-finite length.

    Examples:
        >>> tree = MetricTree([("a", "b", 2), ("b", "c", 4)])
        >>> tree.distance("a", EdgePoint("c", "b", 1))
        5.0
        >>> tree.geodesic("a", "c", 0.5)
        EdgePoint(start='b', end='c', offset=1.0)
    """

    max_curvature = 0.0

    def __init__(self, edges: Iterable[tuple[Hashable, Hashable, float]]) -> None:
        neighbors = _neighbors(edges)
        # Vertices are numbered breadth first from the root, so an ancestor's number is the smaller.
        self._vertices = [next(iter(neighbors))]
        self._numbers = {self._vertices[0]: 0}
        self._parents, self._jumps, self._levels = [0], [0], [0]
        levels = self._levels
        # Exact, because in floats a short edge far from the root would be lost in its depth.
        self._depths = [Fraction(0)]
        for number, vertex in enumerate(self._vertices):
            # Skew-binary jump pointers: one for each vertex, and any ancestor in O(log n) moves.
            near = self._jumps[number]
            far = self._jumps[near]
            jump = far if levels[number] - levels[near] == levels[near] - levels[far] else number
            for child, length in neighbors[vertex].items():
                if child not in self._numbers:
                    self._numbers[child] = len(self._vertices)
                    self._vertices.append(child)
                    self._parents.append(number)
                    self._jumps.append(jump)
                    self._depths.append(self._depths[number] + Fraction(length))
                    levels.append(levels[number] + 1)
                elif self._numbers[child] != self._parents[number]:
                    raise ValueError(_cycle_message(vertex, child))
        for vertex in neighbors:
            if vertex not in self._numbers:
                raise ValueError(
                    f"The edges form a forest: no path joins {self._vertices[0]!r} to {vertex!r}. "
                    "Join the parts, or build one tree for each."
                )

    def distance(self, x: Hashable, y: Hashable, /) -> float:
        """The length of the path from `x` to `y`, correctly rounded."""
        start, end = self._place(x), self._place(y)
        return float(start.depth + end.depth - 2 * self._turning_depth(start, end))

    def geodesic(self, x: Hashable, y: Hashable, t: float, /) -> Hashable:
        """The point at the fraction `t` of that path: a vertex, or an `EdgePoint` from the nearer vertex."""
        require_fraction(t)
        start, end = self._place(x), self._place(y)
        turn = self._turning_depth(start, end)
        ascent, descent = start.depth - turn, end.depth - turn
        travelled = Fraction(float(t)) * (ascent + descent)
        if travelled <= ascent:
            return self._point_above(start.vertex, start.depth - travelled)
        return self._point_above(end.vertex, turn + travelled - ascent)

    def rounding_error(self, points: Sequence[Hashable], /) -> float:
        """Only offsets are rounded, and a new one exceeds those of `points` by at most the set's width."""
        offsets = (float(point.offset) for point in points if isinstance(point, EdgePoint))
        return sys.float_info.epsilon * max(offsets, default=0.0)

    def _number(self, vertex: Hashable) -> int:
        try:
            return self._numbers[vertex]
        except (KeyError, TypeError):
            raise ValueError(
                f"{vertex!r} is not a vertex of the tree. A point is a vertex, such as "
                f"{self._vertices[0]!r}, or an EdgePoint(start, end, offset)."
            ) from None

    def _place(self, point: Hashable) -> _Place:
        if not isinstance(point, EdgePoint):
            number = self._number(point)
            return _Place(number, self._depths[number])
        start, end = self._number(point.start), self._number(point.end)
        upper, lower = sorted((start, end))
        if upper == lower or self._parents[lower] != upper:
            raise ValueError(f"The tree has no edge between {point.start!r} and {point.end!r}.")
        length, offset = float(self._depths[lower] - self._depths[upper]), float(point.offset)
        if not 0 <= offset <= length:
            raise ValueError(f"{point} is off its edge: the offset must lie in [0, {length}].")
        return _Place(lower, self._depths[start] + Fraction(offset if start == upper else -offset))

    def _turning_depth(self, start: _Place, end: _Place) -> Fraction:
        """The depth of the highest point on the path between two places."""
        parents, jumps, levels = self._parents, self._jumps, self._levels
        upper, lower = sorted((start.vertex, end.vertex))
        while levels[lower] > levels[upper]:
            lower = jumps[lower] if levels[jumps[lower]] >= levels[upper] else parents[lower]
        while lower != upper:
            moves = parents if jumps[lower] == jumps[upper] else jumps
            lower, upper = moves[lower], moves[upper]
        return min(self._depths[upper], start.depth, end.depth)

    def _point_above(self, lower: int, depth: Fraction) -> Hashable:
        """The point at `depth` on the path from the vertex `lower` to the root."""
        parents, jumps, depths = self._parents, self._jumps, self._depths
        while depths[parents[lower]] > depth:
            lower = jumps[lower] if depths[jumps[lower]] > depth else parents[lower]
        near, far = sorted((lower, parents[lower]), key=lambda number: abs(depths[number] - depth))
        offset = float(abs(depths[near] - depth))
        return EdgePoint(self._vertices[near], self._vertices[far], offset) if offset else self._vertices[near]


def _neighbors(edges: Iterable[tuple[Hashable, Hashable, float]]) -> dict[Hashable, dict[Hashable, float]]:
    neighbors: dict[Hashable, dict[Hashable, float]] = {}
    total = 0.0
    for edge in edges:
        try:
            start, end, length = edge
            length = float(length)
        except (TypeError, ValueError):
            raise ValueError(f"An edge must be (vertex, vertex, length), not {edge!r}.") from None
        if length < 0:
            raise ValueError(f"The edge {edge!r} has a negative length. Lengths must be zero or more.")
        total += length
        if not math.isfinite(total):
            raise ValueError(f"At the edge {edge!r} the total length is {total}. Lengths must be finite.")
        if start == end or end in neighbors.get(start, ()):
            raise ValueError(_cycle_message(start, end))
        neighbors.setdefault(start, {})[end] = length
        neighbors.setdefault(end, {})[start] = length
    if not neighbors:
        raise ValueError("edges is empty, and a metric tree needs at least one edge.")
    return neighbors


def _cycle_message(start: Hashable, end: Hashable) -> str:
    return (
        f"The edge between {start!r} and {end!r} closes a cycle, and a tree has none. "
        "List each edge once, and remove one edge of each cycle."
    )
