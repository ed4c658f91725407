"""Finite CAT(0) cube complexes, in the coordinates of Ardila, Owen and Sullivant."""

import graphlib
import math
import operator
import sys
from collections.abc import Iterable, Sequence

import numpy as np

from torchmeb.spaces._schedule import best_schedule
from torchmeb.spaces._space import GeodesicSpace, require_fraction
from torchmeb.spaces._tangle import TOLERANCE, Schedule

_Pairs = Iterable[tuple[int, int]]

# Of a coordinate on a geodesic, which is of size 1 however close together the points are.
_ROUNDINGS = 4


class CubeComplex(GeodesicSpace[Sequence[float]]):
    """Unit cubes glued into a Hadamard space. Every finite CAT(0) cube complex can be written in this way.

    A point is `size` numbers in [0, 1] that obey the two kinds of rule, and `point in space` tells whether they do.
    A distance is the length of a path that is proven to be within 1e-10 of the shortest, relatively.

    Args:
        size: The number of directions, counted from 0.
        before: Pairs (i, j): xⱼ may leave 0 only where xᵢ = 1.
        conflicts: Pairs (i, j): xᵢ or xⱼ is 0.

    Raises:
        ValueError: `before` holds a cycle, or a pair names no two directions.

    Examples:
        Three squares in an L, without the one in which x₀ and x₂ are both positive:

        >>> space = CubeComplex(4, conflicts=[(0, 1), (2, 3), (0, 2)])
        >>> space.distance((1, 0, 0, 0), (0, 0, 0.5, 0))
        1.5
        >>> space.geodesic((1, 0, 0, 0), (0, 0, 0.5, 0), 0.5)
        (0.25, 0.0, 0.0, 0.0)
    """

    max_curvature = 0.0

    def __init__(self, size: int, before: _Pairs = (), conflicts: _Pairs = ()) -> None:
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"size is the number of directions, an integer of 1 or more, not {size!r}.")
        self._size = int(size)
        self._before = _read_pairs(before, "before", self._size)
        self._conflicts = _read_pairs(conflicts, "conflicts", self._size)

        # What the rules imply: a direction inherits the needs and the conflicts of those before it.
        steps = _in_order(self._before)
        self._needs = np.zeros((size, size), dtype=bool)
        for earlier, later in steps:
            self._needs[later] |= self._needs[earlier]
            self._needs[later, earlier] = True
        self._excludes = np.zeros_like(self._needs)
        self._excludes[tuple(self._conflicts.T)] = True
        self._excludes |= self._excludes.T
        for rows in (self._excludes, self._excludes.T):
            for earlier, later in steps:
                rows[later] |= rows[earlier]

    def __contains__(self, point: Sequence[float]) -> bool:
        try:
            self._coordinates(point)
        except ValueError:
            return False
        return True

    def distance(self, x: Sequence[float], y: Sequence[float], /) -> float:
        """The length of the geodesic from `x` to `y`."""
        return self._schedule(self._coordinates(x), self._coordinates(y)).upper

    def geodesic(self, x: Sequence[float], y: Sequence[float], t: float, /) -> tuple[float, ...]:
        """The point at the fraction `t` of that geodesic."""
        return self._geodesic_and_drift(x, y, t)[0]

    def rounding_error(self, points: Sequence[Sequence[float]], /) -> float:
        """Geodesics stay in the points' bounding box, so the sum of its sides bounds their length."""
        sides = np.ptp([self._coordinates(point) for point in points], axis=0)
        return float(TOLERANCE * sides.sum()) + _ROUNDINGS * sys.float_info.epsilon * self._size

    def _geodesic_and_drift(self, x: Sequence[float], y: Sequence[float], t: float) -> tuple[tuple[float, ...], float]:
        require_fraction(t)
        t = float(t)
        start = self._coordinates(x)
        end = self._coordinates(y)
        schedule = self._schedule(start, end)
        point = start.tolist()
        for index, begins, ends in zip(np.flatnonzero(start != end), schedule.starts, schedule.ends, strict=True):
            if t >= ends:
                point[index] = float(end[index])
            elif t > begins:
                point[index] += float((end[index] - start[index]) * ((t - begins) / (ends - begins)))
        # By the CAT(0) inequality, a path with the energy E is within √(t(1 − t)(E − d²)) of the geodesic.
        excess = (schedule.upper - schedule.lower) * (schedule.upper + schedule.lower)
        return tuple(point), math.sqrt(t * (1 - t) * excess)

    def _schedule(self, start: np.ndarray, end: np.ndarray) -> Schedule:
        """For the coordinates that differ. Those that rise wait for their needs, and for their rivals to fall."""
        moving = np.flatnonzero(start != end)
        rises = end[moving] > start[moving]
        falls = ~rises
        needs = self._needs[moving][:, moving]
        excludes = self._excludes[moving][:, moving]
        precedes = (
            (np.outer(rises, rises) & needs.T) | (np.outer(falls, falls) & needs) | (np.outer(falls, rises) & excludes)
        )
        return best_schedule(np.abs(end - start)[moving], precedes)

    def _coordinates(self, point: Sequence[float]) -> np.ndarray:
        try:
            x = np.array([float(value) for value in point])
        except (TypeError, ValueError):
            x = np.empty(0)
        if len(x) != self._size or isinstance(point, str):
            raise ValueError(f"A point of this complex is {self._size} numbers in [0, 1], not {point!r}.")

        def outside(reason: str, *directions: int) -> ValueError:
            values = " and ".join(f"x[{index}] = {float(x[index])!r}" for index in directions)
            return ValueError(f"The point with {values} is outside the complex: {reason}.")

        for index in np.flatnonzero(~((x >= 0) & (x <= 1))):
            raise outside("each coordinate must lie in [0, 1]", int(index))
        for i, j in self._before[(x[self._before[:, 0]] < 1) & (x[self._before[:, 1]] > 0)]:
            raise outside(f"({i}, {j}) is in before, so x[{i}] must be exactly 1 or x[{j}] exactly 0", i, j)
        for i, j in self._conflicts[(x[self._conflicts] > 0).all(1)]:
            raise outside(f"({i}, {j}) is in conflicts, so one of them must be exactly 0", i, j)
        return x


def _read_pairs(pairs: _Pairs, name: str, size: int) -> np.ndarray:
    rows = []
    for pair in pairs:
        try:
            i, j = map(operator.index, pair)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold pairs of integers, as in [(0, 1)], but has {pair!r}.") from None
        if not (0 <= i < size and 0 <= j < size):
            raise ValueError(f"{name} has the pair {(i, j)}, but the directions are numbered from 0 to {size - 1}.")
        if i == j:
            raise ValueError(f"{name} has the pair {(i, j)}, a cycle from a direction to itself. Remove it.")
        rows.append((i, j))
    return np.array(rows, dtype=np.intp).reshape(-1, 2)


def _in_order(before: np.ndarray) -> list[tuple[int, int]]:
    """The pairs, with all those that end at a direction ahead of those that start from it."""
    earlier: dict[int, list[int]] = {}
    for i, j in before.tolist():
        earlier.setdefault(j, []).append(i)
    try:
        return [(i, j) for j in graphlib.TopologicalSorter(earlier).static_order() for i in earlier.get(j, ())]
    except graphlib.CycleError as error:
        cycle = " before ".join(map(str, error.args[1]))
        raise ValueError(f"before holds a cycle: {cycle}. Remove one of its pairs.") from None
