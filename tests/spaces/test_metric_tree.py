"""Metric trees, against Dijkstra's algorithm on the graph with the points inserted as vertices."""

import itertools
import math

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from torchmeb import BallWarning, Exact, Geodesic, Status
from torchmeb.spaces import EdgePoint, MetricTree, enclosing_ball

FORK = [("a", "b", 1), ("b", "c", 2), ("b", "d", 4)]


def random_edges(rng, size, reach):
    """Each vertex hangs from one of the `reach` before it, so a small reach makes a deep tree."""
    edges = [(child, int(rng.integers(max(0, child - reach), child)), rng.random()) for child in range(1, size)]
    return [edges[index] for index in rng.permutation(len(edges))]


def random_points(rng, edges, count):
    points = []
    for index in rng.integers(len(edges), size=count):
        start, end, length = edges[index]
        offset = length * rng.random()
        points.append([start, EdgePoint(start, end, offset), EdgePoint(end, start, offset)][rng.integers(3)])
    return points


def graph_distances(edges, points):
    chains = {(start, end): [(0.0, start), (length, end)] for start, end, length in edges}
    size, nodes = len(edges) + 1, []
    for point in points:
        if not isinstance(point, EdgePoint):
            nodes.append(point)
            continue
        if (point.start, point.end) in chains:
            chains[point.start, point.end].append((point.offset, size))
        else:
            chain = chains[point.end, point.start]
            chain.append((chain[1][0] - point.offset, size))
        nodes.append(size)
        size += 1
    pairs = [pair for chain in chains.values() for pair in itertools.pairwise(sorted(chain))]
    lengths, starts, ends = zip(*((far - near, a, b) for (near, a), (far, b) in pairs), strict=True)
    graph = coo_array((lengths, (starts, ends)), shape=(size, size))
    return dijkstra(graph, directed=False, indices=nodes)[:, nodes]


@pytest.fixture(params=[(2, 1), (6, 3), (200, 1), (200, 3), (200, 200)], ids=str)
def case(request):
    rng = np.random.default_rng(request.param)
    edges = random_edges(rng, *request.param)
    return edges, MetricTree(edges), random_points(rng, edges, 25)


def test_distances_are_shortest_paths(case):
    edges, tree, points = case
    distances = [[tree.distance(x, y) for y in points] for x in points]
    np.testing.assert_allclose(distances, graph_distances(edges, points), rtol=0, atol=1e-12)


@pytest.mark.parametrize("t", [0, 0.1, 0.5, 0.83, 1])
def test_a_geodesic_point_divides_the_path(case, t):
    edges, tree, points = case
    for x, y in itertools.pairwise(points):
        distances = graph_distances(edges, [x, y, tree.geodesic(x, y, t)])
        np.testing.assert_allclose(distances[2, :2], distances[0, 1] * np.array([t, 1 - t]), atol=1e-12)


def test_handlers_ball_has_half_the_diameter(case):
    edges, tree, points = case
    ball = enclosing_ball(points, tree)
    distances = graph_distances(edges, [*points, ball.center])
    assert ball.radius == pytest.approx(distances.max() / 2, rel=1e-13)
    assert distances[-1].max() <= ball.radius
    assert 0 <= ball.gap < 1e-13 * ball.radius
    assert distances[-1, :-1] @ ball.weights == pytest.approx(ball.radius)


@pytest.mark.parametrize("step_size", ["auto", "adaptive", "constant"])
def test_algorithm_1_converges_to_handlers_centre(case, step_size):
    _, tree, points = case
    exact = enclosing_ball(points, tree)
    ball = enclosing_ball(points, tree, solver=Geodesic(10**6, step_size, tol=0.02 * exact.radius))
    assert ball.radius - ball.gap <= exact.radius
    # In a tree the radius grows by just the distance from the centre.
    assert tree.distance(ball.center, exact.center) <= ball.gap <= 0.02 * exact.radius


def test_a_path_of_100_000_vertices():
    tree = MetricTree((vertex, vertex + 1, 0.5) for vertex in range(99_999))
    ball = enclosing_ball(range(0, 100_000, 3), tree)
    assert ball.center in (EdgePoint(49_999, 50_000, 0.25), EdgePoint(50_000, 49_999, 0.25))
    assert ball.radius == pytest.approx(99_999 / 4, rel=1e-13)


def test_short_edges_far_from_the_first_vertex_keep_their_accuracy():
    tree = MetricTree([("far", "hub", 1e30), ("hub", "a", 1e-30), ("hub", "b", 3e-30)])
    ball = enclosing_ball(["a", "b"], tree)
    assert ball.radius == pytest.approx(2e-30, rel=1e-13, abs=0)
    assert ball.gap < 1e-43


def test_a_centre_between_neighbouring_floats_has_a_true_gap():
    tree, offset = MetricTree([("a", "b", 3)]), math.nextafter(1, 2)
    for solver in (Exact(), Geodesic(50)):
        ball = enclosing_ball([EdgePoint("a", "b", 1), EdgePoint("a", "b", offset)], tree, solver=solver)
        assert ball.radius - ball.gap <= (offset - 1) / 2 < offset - 1 <= ball.radius


def test_zero_lengths_and_tuples_as_vertices():
    tree = MetricTree([((0, 0), (0, 1), 0), ((0, 1), (1, 1), 2), ((0, 0), (1, 0), 2)])
    assert enclosing_ball([(0, 0), (0, 1)], tree).radius == 0
    assert enclosing_ball([(1, 0), (1, 1)], tree).center in ((0, 0), (0, 1))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([*FORK, ("c", "d", 1)], "'c' and 'd' closes a cycle"),
        ([*FORK, ("b", "a", 1)], "'b' and 'a' closes a cycle"),
        ([*FORK, ("c", "c", 0)], "'c' and 'c' closes a cycle"),
        ([*FORK, ("x", "y", 1)], "forest: no path joins 'a' to 'x'"),
        ([*FORK, ("d", "e", -1)], "'d', 'e', -1.* negative length"),
        ([*FORK, ("d", "e", math.nan)], "'d', 'e'.* finite"),
        ([("a", "b", 1e308), ("b", "c", 1e308)], "'b', 'c'.* finite"),
        ([("a", "b")], r"\(vertex, vertex, length\)"),
        ([], "at least one edge"),
    ],
)
def test_edges_that_are_no_tree_are_named(edges, message):
    with pytest.raises(ValueError, match=message):
        MetricTree(edges)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ("z", "'z' is not a vertex"),
        (["a", "b", 0.5], "not a vertex.*EdgePoint"),
        (EdgePoint("a", "c", 0.5), "no edge between 'a' and 'c'"),
        (EdgePoint("a", "a", 0), "no edge"),
        (EdgePoint("a", "b", 1.5), r"must lie in \[0, 1.0\]"),
        (EdgePoint("a", "b", math.nan), "off its edge"),
    ],
)
def test_a_point_off_the_tree_is_named(point, message):
    with pytest.raises(ValueError, match=r"points\[1\].*" + message):
        enclosing_ball(["a", point], MetricTree(FORK))


def test_no_option_is_ignored():
    tree = MetricTree(FORK)
    for solver in (Exact(max_steps=5), Exact(backend="torch"), Geodesic(backend="numba")):
        with pytest.raises(ValueError, match="does not apply"):
            enclosing_ball(["a", "c"], tree, solver=solver)
    with pytest.raises(ValueError, match="no iterates"):
        enclosing_ball(["a", "c"], tree, callback=print)
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        tree.geodesic("a", "c", 1.5)
    with pytest.warns(BallWarning, match="rounding"):
        assert enclosing_ball(["a", "c"], tree, solver=Exact(tol=1e-30)).status == Status.STEP_LIMIT
