"""The two caps, against shortest paths on a mesh that knows only which points the caps hold."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from torchmeb import BallWarning, Geodesic
from torchmeb.spaces import TwoCaps, enclosing_ball

RADIUS, OFFSET = 5 * math.pi / 36 - 17 / 200, math.pi / 12 + 17 / 200
SPACING = 0.007


def on_caps(points):
    centers = np.array([[0, side * math.sin(OFFSET), math.cos(OFFSET)] for side in (-1, 1)])
    return (points @ centers.T).max(axis=-1) >= math.cos(RADIUS) - 1e-12


def unit(points):
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def polar(side, angle, bearing):
    """The point at `angle` from the centre of one cap. Bearing 0 leads away from the other cap."""
    x, y, z = math.sin(angle) * math.sin(bearing), math.sin(angle) * math.cos(bearing), math.cos(angle)
    cos, sin = math.cos(OFFSET), math.sin(OFFSET)
    return np.array([x, side * (y * cos + z * sin), z * cos - y * sin])


@pytest.fixture(scope="module")
def mesh():
    """Nodes, a dozen of them near the rims, and the distances and predecessors from those."""
    grid = np.mgrid[-60:61, -125:126].reshape(2, -1).T * SPACING
    nodes = unit(np.column_stack([grid, np.ones(len(grid))]))
    nodes = nodes[on_caps(nodes)]
    finder = KDTree(nodes)
    starts, ends = finder.query_pairs(5.5 * SPACING, output_type="ndarray").T
    for t in np.linspace(0, 1, 9)[1:-1]:
        inside = on_caps(unit((1 - t) * nodes[starts] + t * nodes[ends]))
        starts, ends = starts[inside], ends[inside]
    lengths = np.arccos((nodes[starts] * nodes[ends]).sum(axis=1))
    graph = coo_array((lengths, (starts, ends)), shape=(len(nodes), len(nodes)))
    sources = finder.query([polar(side, 0.33, turn + side / 5) for side in (-1, 1) for turn in range(6)])[1]
    return nodes, sources, *dijkstra(graph, directed=False, indices=sources, return_predecessors=True)


def test_distances_match_the_mesh(mesh):
    nodes, sources, expected, _ = mesh
    targets = np.arange(0, len(nodes), 29)
    distances = np.array([[TwoCaps().distance(x, y) for y in nodes[targets]] for x in nodes[sources]])
    # Mesh edges are under 0.2 rad apart in direction, and pass a corner within one spacing.
    np.testing.assert_allclose(distances, expected[:, targets], rtol=1 / math.cos(0.1) - 1, atol=SPACING)
    great_arcs = np.arccos((nodes[sources] @ nodes[targets].T).clip(max=1))
    assert (distances - great_arcs > 10 * SPACING).sum() > 100


def test_geodesics_follow_the_mesh_and_stay_on_the_caps(mesh):
    nodes, sources, distances, predecessors = mesh
    space = TwoCaps()
    for row, column in itertools.permutations(range(len(sources)), 2):
        start, end = nodes[sources[row]], nodes[sources[column]]
        node = sources[column]
        while node >= 0:
            t = distances[row, node] / distances[row, sources[column]]
            point = np.array(space.geodesic(start, end, t))
            assert on_caps(point)
            # A mesh path may stray sideways by half the angle between two edges, over half its length.
            assert math.dist(point, nodes[node]) < 0.05 * distances[row, sources[column]] + SPACING
            assert space.distance(start, point) == pytest.approx(t * space.distance(start, end), abs=1e-14)
            node = predecessors[row, node]


def test_the_corners_lie_on_both_rims():
    for corner, side in itertools.product(TwoCaps().corners, (-1, 1)):
        assert math.acos(polar(side, 0, 0) @ corner) == pytest.approx(RADIUS, abs=1e-14)
        assert TwoCaps().geodesic(polar(side, 0.3, 2), corner, 1) == pytest.approx(corner)


def test_distances_are_within_the_declared_rounding():
    def angle(x, y):
        x, y = mpmath.matrix(list(x)), mpmath.matrix(list(y))
        return mpmath.acos(mpmath.fdot(x, y) / mpmath.norm(x) / mpmath.norm(y))

    space, rng = TwoCaps(), np.random.default_rng(0)
    with mpmath.workdps(60):
        height = mpmath.cos(RADIUS) / mpmath.cos(OFFSET)
        corner = [mpmath.sqrt(1 - height**2), 0, height]
        for power in range(1, 16):
            x, near = polar(1, 0.34, 2), polar(1, 0.34 - 10.0**-power * rng.random(), 2)
            hidden = polar(-1, 0.34, 1.5 + rng.random())
            assert abs(space.distance(x, near) - angle(x, near)) <= space.rounding_error([x, near])
            bent = angle(x, corner) + angle(corner, hidden)
            assert abs(space.distance(x, hidden) - bent) <= space.rounding_error([x, hidden])


def test_the_ball_matches_the_best_node_of_the_mesh(mesh):
    nodes, sources, distances, _ = mesh
    chosen = [1, 5, 8, 10]
    ball = enclosing_ball(nodes[sources[chosen]], TwoCaps(), solver=Geodesic(10**6, tol=0.005))
    assert ball.radius == pytest.approx(distances[chosen].max(axis=0).min(), abs=SPACING)


def test_caps_that_only_touch_send_every_path_through_the_pole():
    west, east = unit(np.array([[0.2, -0.3, 1], [0.2, 0.3, 1]]))
    space = TwoCaps(radius=0.3, offset=0.3)
    assert space.distance(west, east) == pytest.approx(2 * math.acos(west[2]))
    assert space.geodesic(west, east, 0.5) == pytest.approx((0, 0, 1))


def test_wide_caps_can_break_assumption_b():
    with pytest.warns(BallWarning, match="Assumption B"):
        enclosing_ball([(0, -0.8, 0.6), (0, 0.8, 0.6)], TwoCaps(radius=0.6, offset=0.5), solver=Geodesic(5))


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((0.28, 0, 0.96), "outside both caps"),
        ((0, 0, 2), "unit vector"),
        ((0, math.nan, 1), "unit vector"),
        ((0, 1), "three numbers"),
    ],
)
def test_a_point_off_the_caps_is_named(point, message):
    assert point not in TwoCaps()
    with pytest.raises(ValueError, match=r"points\[1\].*" + message):
        enclosing_ball([(0, 0, 1), point], TwoCaps())


@pytest.mark.parametrize(("radius", "offset"), [(0.2, 0.3), (1.0, 0.6), (0, 0), (0.3, -0.1), (math.nan, 0.1)])
def test_caps_that_are_no_such_space_are_refused(radius, offset):
    with pytest.raises(ValueError, match="caps must meet"):
        TwoCaps(radius, offset)
