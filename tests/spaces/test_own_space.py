"""Algorithm 1 and its certificate on spaces that a user writes, against balls known in closed form."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from torchmeb import BallWarning, Exact, Geodesic, Status
from torchmeb.spaces import GeodesicSpace, enclosing_ball

STEP_SIZES = [
    "auto",
    "harmonic",
    "constant",
    "adaptive",
    0.03,
    0.5,
    0.9,
    1,
    lambda k: (0.8, 0.0, 0.05)[k % 3],
]
TRIANGLE = [(0.0, 0.0), (6.0, 0.0), (3.0, 4.0)]  # acute, with circumradius 25/8


class Flat(GeodesicSpace):
    max_curvature = 0

    def distance(self, x, y):
        return math.dist(x, y)

    def geodesic(self, x, y, t):
        return tuple(a + t * (b - a) for a, b in zip(x, y, strict=True))


class Sphere(GeodesicSpace):
    def __init__(self, size=1.0):
        self.size, self.max_curvature = size, size**-2

    def distance(self, x, y):
        return 2 * self.size * math.atan2(math.hypot(*(x - y)), math.hypot(*(x + y)))

    def geodesic(self, x, y, t):
        angle = self.distance(x, y) / self.size
        point = math.sin((1 - t) * angle) * x + math.sin(t * angle) * y
        return point / math.hypot(*point)


def cap_points(radius, seed, dimension=2):
    """Random points of a cap, with a regular simplex on its rim: the cap is their smallest ball."""
    rng = np.random.default_rng(seed)
    simplex = np.linalg.svd(np.ones((1, dimension + 1)))[2][1:].T
    directions = np.concatenate([simplex, rng.normal(size=(4, dimension))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    angles = radius * np.concatenate([np.ones(dimension + 1), rng.uniform(0, 0.7, 4)])[:, None]
    return list(rng.permutation(np.hstack([np.sin(angles) * directions, np.cos(angles)])))


def assert_brackets(ball, optimal_radius):
    assert ball.radius - ball.gap <= optimal_radius <= ball.radius


@pytest.mark.parametrize("step_size", STEP_SIZES)
@pytest.mark.parametrize("steps", [1, 2, 7, 300])
def test_the_gap_is_true_in_flat_space_for_any_steps(step_size, steps):
    ball = enclosing_ball([(3.0, 1.0), *TRIANGLE], Flat(), solver=Geodesic(steps, step_size))
    assert_brackets(ball, 25 / 8)
    assert (ball.steps, ball.status) == (steps, Status.OK)


@pytest.mark.parametrize("step_size", STEP_SIZES)
@pytest.mark.parametrize(("radius", "dimension"), [(0.01, 2), (0.9, 2), (1.1, 8)])
def test_the_gap_is_true_on_a_sphere_for_any_steps(step_size, radius, dimension):
    for steps in (1, 5, 300):
        points = cap_points(radius, steps, dimension)
        assert_brackets(enclosing_ball(points, Sphere(), solver=Geodesic(steps, step_size)), radius)


def test_the_certificate_on_a_sphere_is_the_sum_from_lemma_1():
    points, path = cap_points(0.8, seed=0), []
    ball = enclosing_ball(points, Sphere(), solver=Geodesic(400, 0.03), callback=lambda x, _: path.append(x))
    squares = np.arccos(np.array(path[:-1]) @ np.array(points).T).max(axis=1) ** 2
    bound = (0.03 * 0.97 * squares).sum() / (1 + 400 * 0.03 / 0.97)
    assert ball.radius - ball.gap == pytest.approx(math.sqrt(bound), rel=1e-9)


@pytest.mark.parametrize("steps", [10, 100, 1000])
def test_the_default_steps_meet_the_bounds_of_both_theorems(steps):
    flat = enclosing_ball(TRIANGLE, Flat(), solver=Geodesic(steps))
    assert flat.radius**2 - (25 / 8) ** 2 <= 4 * 6**2 / (steps + 1)

    points = cap_points(0.8, seed=1)
    diameter = max(math.acos(x @ y) for x, y in itertools.combinations(points, 2))
    curved = enclosing_ball(points, Sphere(), solver=Geodesic(steps))
    assert curved.radius**2 - 0.8**2 <= 2 * math.sqrt(2) * diameter**2 / math.sqrt(steps + 1)


@pytest.mark.parametrize(("curvature", "fraction"), [(-1, 1.0), (0, 1.0), (1e-4, 1 / math.sqrt(2 * 8))])
def test_the_step_rule_fits_the_curvature_bound(curvature, fraction):
    line, path = Flat(), []
    line.max_curvature = curvature
    enclosing_ball([(0.0,), (1.0,)], line, solver=Geodesic(7), callback=lambda x, _: path.append(x))
    assert len(path) == 8
    assert path[1][0] == pytest.approx(fraction)


def test_the_best_iterate_is_returned_with_the_weights_that_make_it():
    path = []
    ball = enclosing_ball(TRIANGLE, Flat(), solver=Geodesic(40, 0.3), callback=lambda x, _: path.append(x))
    radii = [max(math.dist(x, point) for point in TRIANGLE) for x in path]
    assert min(radii) < radii[-1]
    assert ball.center == path[np.argmin(radii)]
    assert min(radii) <= ball.radius == pytest.approx(min(radii), rel=1e-13)
    np.testing.assert_allclose(np.array(ball.weights) @ TRIANGLE, ball.center)
    assert sum(ball.weights) == pytest.approx(1)


@pytest.mark.parametrize(
    ("points", "space", "radius"), [(TRIANGLE, Flat(), 25 / 8), (cap_points(0.7, seed=2), Sphere(), 0.7)]
)
def test_tol_stops_at_the_first_gap_that_meets_it(points, space, radius):
    gaps = []
    solver = Geodesic(10**9, tol=0.01)
    ball = enclosing_ball(points, space, solver=solver, callback=lambda _, best: gaps.append(best.gap))
    assert gaps[-1] == ball.gap <= 0.01 < gaps[-2]
    assert ball.status == Status.OK
    assert_brackets(ball, radius)


def test_a_missed_tol_warns_at_the_callers_line():
    with pytest.warns(BallWarning, match="Raise steps or tol") as caught:
        ball = enclosing_ball(TRIANGLE, Flat(), solver=Geodesic(5, tol=1e-6))
    assert caught[0].filename == __file__
    assert (ball.steps, ball.status) == (5, Status.STEP_LIMIT)
    assert_brackets(ball, 25 / 8)


@pytest.mark.parametrize("size", [1.0, 5.0])
@pytest.mark.parametrize("radius", [0.97, 1.5])  # the rim's triangle has sides of π/2 at radius 0.955
def test_points_that_break_assumption_b_warn_and_keep_a_true_gap(size, radius):
    points = [np.array([0.0, 0.0, 1.0]), *cap_points(radius, seed=3)]
    with pytest.warns(BallWarning, match="Assumption B"):
        ball = enclosing_ball(points, Sphere(size), solver=Geodesic(200))
    assert ball.status == Status.NONCONVEX
    assert_brackets(ball, size * radius)


def scattered_points(count, seed):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(5))
def test_a_local_minimum_is_not_certified(seed):
    points = scattered_points(30, seed)
    best_of_many = np.arccos(scattered_points(5000, seed=99) @ points.T).max(axis=1).min()
    with pytest.warns(BallWarning, match="Assumption B"):
        ball = enclosing_ball(points, Sphere(), solver=Geodesic(300))
    assert ball.radius - ball.gap <= best_of_many


@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
def test_no_scale_overflows_or_vanishes(scale):
    points = [(scale * x, scale * y) for x, y in TRIANGLE]
    ball = enclosing_ball(points, Flat())
    assert_brackets(ball, scale * 25 / 8)
    assert ball.gap < 0.01 * scale


def test_declared_rounding_keeps_the_gap_true_on_a_coarse_grid():
    class Coarse(Flat):
        def rounding_error(self, points):
            return math.ulp(points[0][0])

    # Here floats are 1/8 apart, so short steps go nowhere while the exact-arithmetic bound keeps rising.
    points = [(2.0**49 + x, 2.0**49 + y) for x, y in TRIANGLE]
    ball = enclosing_ball(points, Coarse(), solver=Geodesic(2000, 0.01))
    assert_brackets(ball, 25 / 8)


def test_the_gap_covers_rounding_when_the_centre_is_hit():
    for ends in np.random.default_rng(0).normal(size=(200, 2)).tolist():
        ball = enclosing_ball([(end,) for end in ends], Flat(), solver=Geodesic(1, 0.5))
        optimal = abs(Fraction(ends[0]) - Fraction(ends[1])) / 2
        assert Fraction(ball.radius) - Fraction(ball.gap) <= optimal
        assert max(abs(Fraction(end) - Fraction(ball.center[0])) for end in ends) <= ball.radius
        assert ball.gap < 1e-13 * ball.radius


def test_copies_of_one_point_have_radius_zero():
    ball = enclosing_ball(iter([(1.0, 2.0)] * 3), Flat(), solver=Geodesic(tol=1e-9))
    assert (ball.center, ball.radius, ball.gap, ball.status) == ((1.0, 2.0), 0, 0, Status.OK)


def test_no_gradient_runs_through_the_loop():
    class Tensors(Flat):
        def distance(self, x, y):
            return (x - y).norm()

        def geodesic(self, x, y, t):
            return x.lerp(y, t)

    points = torch.tensor(TRIANGLE, dtype=torch.float64, requires_grad=True)
    ball = enclosing_ball(points, Tensors(), solver=Geodesic(20))
    assert not ball.center.requires_grad
    assert_brackets(ball, 25 / 8)


def test_a_geodesic_that_runs_backwards_is_refused():
    class Backwards(Flat):
        def geodesic(self, x, y, t):
            return super().geodesic(y, x, t)

    with pytest.raises(ValueError, match=r"Backwards\.geodesic.*constant speed"):
        enclosing_ball(TRIANGLE, Backwards())


def test_a_curvature_bound_that_the_run_disproves_is_refused():
    sphere = Sphere()
    sphere.max_curvature = 0
    with pytest.raises(ValueError, match="not a geodesic space of curvature at most 0"):
        enclosing_ball(scattered_points(30, seed=0), sphere)


@pytest.mark.parametrize(
    ("points", "space", "solver", "error", "message"),
    [
        ([], Flat(), None, ValueError, "at least one point"),
        ("genes.nwk", Flat(), None, TypeError, "read_newick"),
        ([(0.0,), (math.nan,)], Flat(), None, ValueError, r"points\[1\].*nan"),
        ([(0.0,), (1.0,), (math.inf,)], Flat(), None, ValueError, r"points\[2\].*inf"),
        (TRIANGLE, Flat, None, TypeError, "instance of a GeodesicSpace"),
        (TRIANGLE, Sphere(math.nan), None, TypeError, "max_curvature must be a number"),
        (TRIANGLE, Flat(), Exact(), ValueError, "Flat has no exact solver"),
        (TRIANGLE, Flat(), "geodesic", TypeError, "solver must be"),
        (TRIANGLE, Flat(), Geodesic(step_size=lambda k: 2), ValueError, r"step_size\(0\)"),
    ],
)
def test_a_bad_request_names_its_cause(points, space, solver, error, message):
    with pytest.raises(error, match=message):
        enclosing_ball(points, space, solver=solver)
