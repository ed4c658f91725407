"""Cube complexes against trees, BHV space, taut strings in the plane and a mesh."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import dijkstra

from torchmeb import Geodesic, Status
from torchmeb.spaces import BHVSpace, CubeComplex, EdgePoint, MetricTree, enclosing_ball, parse_newick


class UnitTree:
    """A random tree in both forms. Direction k is the edge above vertex k, and the root is −1."""

    def __init__(self, size, rng):
        self.size, self.rng = size, rng
        self.parents = [rng.randrange(-1, k) for k in range(size)]
        self.metric = MetricTree((k, parent, 1) for k, parent in enumerate(self.parents))
        self.before = [(parent, k) for k, parent in enumerate(self.parents) if parent >= 0]
        self.conflicts = [
            (i, j) for i, j in itertools.combinations(range(size), 2) if self.parents[i] == self.parents[j]
        ]

    def point(self):
        edge, offset = self.rng.randrange(self.size), self.rng.random()
        x, above = [0.0] * self.size, self.parents[edge]
        x[edge] = offset
        while above >= 0:
            x[above], above = 1.0, self.parents[above]
        return x, EdgePoint(self.parents[edge], edge, offset)


def random_complex(size, rng):
    pairs = list(itertools.combinations(range(size), 2))
    rng.shuffle(pairs)
    before, conflicts = pairs[:size], pairs[size : 2 * size]
    return CubeComplex(size, before, conflicts)


def random_point(space, size, rng):
    x = [0.0] * size
    for index in rng.choices(range(size), k=4 * size):
        raised = [
            *x[:index],
            max(x[index], rng.choice([1.0, 1.0, rng.random(), 10 ** rng.uniform(-17, 0)])),
            *x[index + 1 :],
        ]
        x = raised if raised in space else x
    return x


def test_the_ball_in_a_tree_is_handler_s():
    tree = UnitTree(15, random.Random(0))
    points, places = zip(*(tree.point() for _ in range(6)), strict=True)
    ball = enclosing_ball(points, CubeComplex(15, tree.before, tree.conflicts), solver=Geodesic(tol=0.01))
    assert ball.radius - ball.gap <= enclosing_ball(places, tree.metric).radius <= ball.radius + 1e-12


def test_a_product_of_trees_obeys_pythagoras():
    rng = random.Random(1)
    first, second = UnitTree(8, rng), UnitTree(9, rng)
    space = CubeComplex(
        17,
        first.before + [(8 + i, 8 + j) for i, j in second.before],
        first.conflicts + [(8 + i, 8 + j) for i, j in second.conflicts],
    )
    for _ in range(40):
        (x1, a1), (y1, b1), (x2, a2), (y2, b2) = first.point(), first.point(), second.point(), second.point()
        expected = math.hypot(first.metric.distance(a1, b1), second.metric.distance(a2, b2))
        assert space.distance(x1 + x2, y1 + y2) == pytest.approx(expected, rel=1e-14)


def test_a_patch_of_bhv_space_has_owen_and_provan_s_geodesics():
    rng, taxa = random.Random(2), "ABCDEFGH"
    clades = [frozenset(clade) for k in range(2, 8) for clade in itertools.combinations(taxa, k)]
    numbers = {clade: k for k, clade in enumerate(clades)}
    conflicts = [(numbers[a], numbers[b]) for a, b in itertools.combinations(clades, 2) if a & b and a - b and b - a]
    space, bhv = CubeComplex(len(clades), conflicts=conflicts), BHVSpace()

    def tree():
        x, parts = [0.0] * len(clades), [(frozenset(taxon), f"{taxon}:1") for taxon in taxa]
        while len(parts) > 2:
            # Neighbours are joined, so that two trees share enough for their geodesic to be no cone path.
            k = rng.randrange(len(parts) - 1)
            (a, left), (b, right) = parts[k : k + 2]
            x[numbers[a | b]] = length = rng.random()
            parts[k : k + 2] = [(a | b, f"({left},{right}):{length}")]
        return x, parse_newick(f"[&R] ({parts[0][1]},{parts[1][1]});")[0]

    for _ in range(25):
        (x, a), (y, b), (z, c), t = tree(), tree(), tree(), rng.random()
        assert space.distance(x, y) == pytest.approx(bhv.distance(a, b), rel=1e-13)
        between = space.distance(space.geodesic(x, y, t), z)
        assert between == pytest.approx(bhv.distance(bhv.geodesic(a, b, t), c), abs=1e-7)


def test_a_staircase_corridor_has_the_length_of_a_taut_string():
    side, rng = 7, random.Random(3)
    upper, lower = [(1, 2), (2, 4), (5, 5)], [(2, 1), (4, 2), (6, 4)]  # the corners of the two walls
    before = [*itertools.pairwise(range(side)), *itertools.pairwise(range(side, 2 * side))]
    before += [(x - 1, side + y) for x, y in upper] + [(side + y - 1, x) for x, y in lower]
    space = CubeComplex(2 * side, before)

    def lifted(place):
        return (np.array(place)[:, None] - np.arange(side)).clip(0, 1).flatten()

    def visible(p, q):
        """Whether the segment misses each wall, which is an open quadrant."""
        for sign, (x, y) in [(1, corner) for corner in upper] + [(-1, corner) for corner in lower]:
            (u0, v0), (u1, v1) = ((sign * (x - a), sign * (b - y)) for a, b in (p, q))
            crossing = (u0 - v0) * (u1 - v1) < 0 and (u0 * v1 - u1 * v0) / (u0 - v0 - u1 + v1) > 0
            if min(u0, v0) > 0 or min(u1, v1) > 0 or crossing:
                return False
        return True

    places = [(rng.uniform(0, side), rng.uniform(0, side)) for _ in range(30)]
    places = [(0, 0), (0, 2), (2, 0), (7, 7), (7, 4), *[place for place in places if lifted(place) in space]]
    nodes = list(dict.fromkeys(places + upper + lower))
    strings = dijkstra([[math.dist(p, q) * visible(p, q) for q in nodes] for p in nodes])
    for i, j in itertools.combinations(range(len(places)), 2):
        assert space.distance(lifted(nodes[i]), lifted(nodes[j])) == pytest.approx(strings[i, j], rel=1e-13)


def test_paths_on_a_mesh_are_a_little_longer():
    before, conflicts = np.array([(0, 2), (1, 2), (1, 3)]), np.array([(3, 4)])
    space = CubeComplex(5, before, conflicts)

    def inside(x):
        needs = (x[..., before[:, 0]] == 1) | (x[..., before[:, 1]] == 0)
        return needs.all(-1) & (x[..., conflicts].prod(-1) == 0).all(-1)

    mesh = np.array(list(itertools.product(np.linspace(0, 1, 7), repeat=5)))
    mesh = mesh[inside(mesh)]
    offsets = mesh[:, None] - mesh
    # Two points share a cube if their mean is in the complex.
    paths = dijkstra(np.linalg.norm(offsets, axis=-1) * inside((mesh[:, None] + mesh) / 2), indices=[0, 6])
    for start, lengths in zip([0, 6], paths, strict=True):
        for end in range(10, len(mesh), 25):
            distance = space.distance(mesh[start], mesh[end])
            assert distance * (1 - 1e-12) <= lengths[end] <= 1.01 * distance


@pytest.mark.parametrize("seed", range(3))
def test_geodesics_stay_in_a_random_complex_and_keep_their_speed(seed):
    rng = random.Random(seed)
    space = random_complex(20, rng)
    for _ in range(8):
        x, y, t = random_point(space, 20, rng), random_point(space, 20, rng), rng.random()
        length, point = space.distance(x, y), space.geodesic(x, y, t)
        assert space.distance(x, point) == pytest.approx(t * length, abs=1e-9)
        assert space.distance(y, point) == pytest.approx((1 - t) * length, abs=1e-9)
        assert space.geodesic(x, y, 1) == tuple(y)
        assert space.geodesic(x, y, 0) == pytest.approx(x, abs=1e-15)


def test_twenty_points_in_thirty_directions_reach_a_gap_of_one_percent():
    rng = random.Random(4)
    space = random_complex(30, rng)
    points = [random_point(space, 30, rng) for _ in range(20)]
    least = max(space.distance(points[0], point) for point in points) / 2
    ball = enclosing_ball(points, space, solver=Geodesic(tol=0.01 * least))
    assert ball.status == Status.OK
    assert max(space.distance(ball.center, point) for point in points) <= ball.radius


def test_the_gap_allows_for_a_geodesic_that_drifts():
    class Drifting(CubeComplex):
        def _geodesic_and_drift(self, x, y, t):
            (u, v), drift = super()._geodesic_and_drift(x, y, t)
            return ((u, v), drift) if t == 0.25 else ((u, min(v + 0.05, 1)), 0.05)

    ball = enclosing_ball([(0, 0), (1, 0)], Drifting(2), solver=Geodesic(steps=200))
    assert ball.radius - ball.gap <= 0.5 < ball.radius


def test_points_may_be_tensors_or_rows_of_an_array():
    space = CubeComplex(2, conflicts=torch.tensor([[0, 1]]))
    assert space.distance(torch.tensor([0.5, 0]), np.array([0, 1])) == 1.5
    assert enclosing_ball(np.eye(2), space, solver=Geodesic(tol=0.01)).radius == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, [(0, 1), (1, 2), (2, 3), (3, 1)]), "cycle: 1 before 2 before 3 before 1"),
        ((2, [(1, 1)]), r"\(1, 1\), a cycle"),
        ((2, [], [(0, 2)]), r"conflicts has the pair \(0, 2\).* 0 to 1"),
        ((2, [(-1, 0)]), "numbered from 0"),
        ((2, (0, 1)), r"pairs of integers, as in \[\(0, 1\)\]"),
        ((2.0,), "size is the number"),
    ],
)
def test_a_bad_complex_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        CubeComplex(*arguments)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((0.5, 0.25, 0), r"x\[0\] = 0.5 and x\[1\] = 0.25 .*\(0, 1\) is in before"),
        ((1, 0.5, 0.5), r"\(1, 2\) is in conflicts"),
        ((1.5, 0, 0), r"x\[0\] = 1.5 .*\[0, 1\]"),
        ((0, 0, math.nan), r"x\[2\] = nan"),
        ((0, 0), "is 3 numbers"),
        (None, "is 3 numbers"),
    ],
)
def test_a_point_outside_the_complex_is_named(point, message):
    space = CubeComplex(3, before=[(0, 1)], conflicts=[(1, 2)])
    assert point not in space
    with pytest.raises(ValueError, match=r"points\[1\].*" + message):
        enclosing_ball([(0, 0, 0), point], space)
