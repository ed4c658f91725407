import math

import geoopt
import numpy as np
import pytest
import torch
from geometries import CASES, EUCLIDEAN, EXACT_CASES, POINCARE, SPHERE, HalfPlane, double, label, randn

import torchmeb
from torchmeb import BallWarning, Geodesic, Status, enclosing_ball
from torchmeb.plot._path import trace_geodesic

pytestmark = pytest.mark.usefixtures("on_device")
RULES = ["auto", "harmonic", "constant", "adaptive", 0.05, 1, lambda k: 1 / (k + 2)]


def diameter(case, points):
    return max(case.distances(point, points).max() for point in points)


@pytest.mark.parametrize(
    ("step_size", "formula"),
    [
        ("auto", lambda k: min(1, 2 / (k + 1))),
        ("constant", lambda k: 1 / math.sqrt(2 * 41)),
        (0.3, lambda k: 0.3),
        (lambda k: 1 / (k + 2), lambda k: 1 / (k + 2)),
    ],
)
@pytest.mark.parametrize("case", [case for case in CASES if case.name in ("poincare", "lorentz", "spd")], ids=label)
def test_the_iterates_are_the_papers_and_the_best_is_returned(case, step_size, formula):
    manifold, points = case.manifold(), case.sample(12, seed=1)
    path = [points[0]]
    for k in range(40):
        furthest = points[case.distances(path[-1], points).argmax()]
        path.append(manifold.expmap(path[-1], formula(k) * manifold.logmap(path[-1], furthest)).detach())
    radii = [case.distances(center, points).max() for center in path]
    traced, traced_radii = trace_geodesic(points, manifold, Geodesic(40, step_size))
    torch.testing.assert_close((traced, traced_radii), (torch.stack(path), double(radii)), rtol=1e-6, atol=1e-6)
    ball = enclosing_ball(points, manifold, solver=Geodesic(40, step_size))
    torch.testing.assert_close(ball.center, path[np.argmin(radii)], rtol=1e-6, atol=1e-6)
    assert ball.steps == 40


def test_auto_takes_theorem_twos_step_on_a_sphere():
    points = SPHERE.sample(12)
    auto, constant = (
        enclosing_ball(points, geoopt.Sphere(), solver=Geodesic(30, rule)) for rule in ("auto", "constant")
    )
    assert torch.equal(auto.center, constant.center)


def test_the_adaptive_step_raises_the_bound_most():
    points = EUCLIDEAN.sample(12)
    center, bound = points[0], 0.0
    for iterate in trace_geodesic(points, None, Geodesic(20, "adaptive"))[0]:
        torch.testing.assert_close(iterate, center)
        square, furthest = (points - center).square().sum(-1).max(0)
        step = (1 - bound / square) / 2
        center, bound = center.lerp(points[furthest], step), (1 - step) * (bound + step * square)


@pytest.mark.parametrize("case", [case for case in CASES if case.hadamard], ids=label)
def test_theorem_one(case):
    points = case.sample(10, seed=2)
    best, size = case.optimum(points), diameter(case, points)
    for steps in (1, 10, 100):
        ball = enclosing_ball(points, case.manifold(), solver=Geodesic(steps, "harmonic"))
        assert ball.radius**2 - best**2 <= 4 * size**2 / (steps + 1)


@pytest.mark.parametrize("case", [EUCLIDEAN, POINCARE, SPHERE], ids=label)
def test_theorem_two(case):
    points = case.sample(10, seed=2)
    best, size = case.optimum(points), diameter(case, points)
    assert case.hadamard or size < math.pi / 2
    for steps in (10, 100, 1000):
        ball = enclosing_ball(points, case.manifold(), solver=Geodesic(steps, "constant"))
        assert ball.radius**2 - best**2 <= 2 * 2**0.5 * size**2 / (steps + 1) ** 0.5


@pytest.mark.parametrize("case", CASES, ids=label)
def test_the_gap_is_never_too_small_for_any_rule(case):
    points = case.sample(6, seed=3)
    best = case.optimum(points)
    for rule in RULES:
        for steps in (1, 4, 30):
            ball = enclosing_ball(points, case.manifold(), solver=Geodesic(steps, rule), check=False)
            assert 0 < ball.radius - ball.gap <= best <= ball.radius + 1e-7


@pytest.mark.parametrize("case", EXACT_CASES, ids=label)
def test_each_set_stops_at_its_own_tolerance(case):
    points, solver = case.sample(3, 10, seed=4), Geodesic(5000, tol=0.03)
    ball = enclosing_ball(points, case.manifold(), solver=solver)
    assert (ball.gap <= 0.03).all()
    assert (ball.steps < 2000).all()
    first = ball.steps.argmin()
    alone = enclosing_ball(points[first], case.manifold(), solver=solver)
    torch.testing.assert_close((alone.center, alone.steps), (ball.center[first], ball.steps[first]))


def test_a_missed_tolerance_warns_and_keeps_a_true_gap():
    points = POINCARE.sample(20)
    with pytest.warns(BallWarning, match="STEP_LIMIT.*raise steps"):
        ball = enclosing_ball(points, POINCARE.manifold(), solver=Geodesic(10, tol=1e-9))
    assert (ball.status, ball.steps) == (Status.STEP_LIMIT, 10)
    assert ball.radius - ball.gap <= POINCARE.optimum(points) <= ball.radius


def test_unknown_curvature_gets_only_the_bound_of_any_metric_space():
    class Unknown(HalfPlane):
        curvature_bound = None

    case = CASES[-1]
    points = case.sample(10, seed=1)
    ball = enclosing_ball(points, Unknown())
    assert ball.radius.item() == pytest.approx(case.optimum(points), rel=0.02)
    assert ball.radius - ball.gap <= diameter(case, points) / 2


def test_a_subclass_that_redefines_distance_keeps_its_own():
    class Stretched(geoopt.Euclidean):
        def dist(self, x, y, *, keepdim=False):
            return 3 * super().dist(x, y, keepdim=keepdim)

    assert torchmeb.distance([0, 0], [3, 4], Stretched(ndim=1)) == 15


@pytest.mark.parametrize(
    ("manifold", "missing"), [(geoopt.Stiefel(), "dist or logmap"), (geoopt.UpperHalf(), "logmap")]
)
def test_a_manifold_without_geodesics_is_refused(manifold, missing):
    with pytest.raises(TypeError, match=f"does not implement {missing}"):
        enclosing_ball(randn(4, 2, 2), manifold)


def test_a_step_function_out_of_range_is_refused():
    with pytest.raises(ValueError, match=r"step_size\(0\) returned 2"):
        enclosing_ball(randn(4, 2), solver=Geodesic(step_size=lambda k: 2 / (k + 1)))
