"""Against cvxpy's conic solvers."""

import cvxpy
import geoopt
import numpy as np
import pytest
import torch
from geometries import positive_definite, randn, soft_objective

import torchmeb
from torchmeb import Geodesic, enclosing_ball

ACCURACY = 2e-7


def minimum(objective, constraints=()):
    return cvxpy.Problem(cvxpy.Minimize(objective), list(constraints)).solve(solver=cvxpy.CLARABEL)


@pytest.mark.parametrize(("n", "width", "nu"), [(50, 2, 0.1), (60, 8, 0.33), (20, 40, 0.2), (1500, 5, 0.3)])
def test_soft_euclidean_balls(n, width, nu):
    points = randn(n, width, seed=n) * (1 + randn(n, 1).abs())
    ball = enclosing_ball(points, nu=nu)
    # With level = R² − ‖c‖², the constraints are linear.
    center, level, array = cvxpy.Variable(width), cvxpy.Variable(), points.numpy()
    excess = cvxpy.pos((array**2).sum(1) - 2 * array @ center - level)
    best = minimum(cvxpy.sum_squares(center) + level + cvxpy.sum(excess) / (nu * n)) ** 0.5
    distances = (points - ball.center).norm(dim=-1).numpy()
    assert soft_objective(distances, nu) == pytest.approx(best, rel=ACCURACY)
    assert (distances > ball.radius.item()).sum() <= nu * n
    assert ball.gap <= 1e-12 * best


def test_nu_of_one_is_the_mean():
    points = randn(3, 50, 4)
    ball = enclosing_ball(points, nu=1)
    torch.testing.assert_close(ball.center, points.mean(1), rtol=0, atol=1e-14)
    assert not ball.radius.any()


def test_a_large_soft_ball_needs_no_table_of_pairs():
    points = randn(20_000, 32)
    ball = enclosing_ball(points, nu=0.1)
    assert 1960 <= ((points - ball.center).norm(dim=-1) > ball.radius).sum() <= 2000
    assert ball.gap <= 1e-12 * ball.radius


@pytest.mark.parametrize("size", [0.1, 1, 10, 1e6])
def test_euclidean_balls_of_balls(size):
    points, radii = randn(30, 4), randn(30, seed=1).abs() * min(size, 1) + (size > 1) * size
    center = cvxpy.Variable((1, 4))
    best = minimum(cvxpy.max(cvxpy.norm(points.numpy() - center, axis=1) + (radii - radii.min()).numpy()))
    ball = enclosing_ball(points, radii=radii)
    assert (ball.radius - radii.min()).item() == pytest.approx(best, rel=ACCURACY)
    assert ball.gap <= 1e-11 * ball.radius


@pytest.mark.parametrize("overhang", [1e-2, 1e-5, 1e-8, 1e-11, 0, -1e-9])
def test_a_ball_that_almost_holds_the_others(overhang):
    points = torch.tensor([[0, 0], [1.5, 0], [0, 1], [-1, -1]]).double()
    ball = enclosing_ball(points, radii=[2, 0.5 + overhang, 0.1, 0.2])
    assert ball.radius.item() == pytest.approx(2 + max(overhang, 0) / 2, rel=1e-13)
    assert ball.gap < 1e-12


@pytest.mark.parametrize(("size", "spread"), [(2, 1), (3, 2), (4, 1)])
def test_bures_wasserstein_balls(size, spread):
    points = positive_definite(size)(spread * randn(6, size * (size + 1) // 2, seed=size))
    center, level, constraints = cvxpy.Variable((size, size), symmetric=True), cvxpy.Variable(), []
    for point in points.numpy():
        coupling = cvxpy.Variable((size, size))
        constraints.append(cvxpy.bmat([[center, coupling], [coupling.T, point]]) >> 0)
        constraints.append(cvxpy.trace(center) + np.trace(point) - 2 * cvxpy.trace(coupling) <= level)
    best = minimum(level, constraints) ** 0.5
    ball = enclosing_ball(points, torchmeb.BuresWasserstein())
    assert ball.radius.item() == pytest.approx(best, rel=ACCURACY)
    assert ball.gap <= 1e-10 * best
    for steps in (1, 10, 300):
        rough = enclosing_ball(points, torchmeb.BuresWasserstein(), solver=Geodesic(steps))
        assert rough.radius - rough.gap <= ball.radius
        assert ball.radius - ball.gap <= rough.radius


def test_bures_wasserstein_is_a_geoopt_manifold():
    manifold = torchmeb.BuresWasserstein()
    x, y = positive_definite(3)(randn(2, 4, 6))
    vector = manifold.logmap(x, y)
    torch.testing.assert_close(manifold.expmap(x, vector), y)
    torch.testing.assert_close(manifold.norm(x, vector), manifold.dist(x, y))
    (gradient,) = torch.autograd.grad(manifold.dist2(x.requires_grad_(), y).sum() / 2, x)
    torch.testing.assert_close(manifold.egrad2rgrad(x, gradient), -vector)
    assert torch.autograd.gradcheck(lambda x: manifold.expmap((x + x.mT) / 2, vector) + manifold.logmap(x, y), x)
    assert manifold.check_point_on_manifold(manifold.projx(-y))
    assert not manifold.check_point_on_manifold(-y)

    point = geoopt.ManifoldParameter(manifold.origin(3, 3, dtype=torch.float64))
    optimiser = geoopt.optim.RiemannianSGD([point], lr=0.25)
    for _ in range(40):
        optimiser.zero_grad()
        manifold.dist2(point, y[0]).backward()
        optimiser.step()
    torch.testing.assert_close(point.data, y[0])


def test_balls_of_balls_on_a_line():
    generator = torch.Generator().manual_seed(0)
    places, radii = torch.randint(-5, 6, (2, 3000, 4), generator=generator).double() / 10
    ball = enclosing_ball(places[..., None] * torch.tensor([0.6, 0.8], dtype=torch.float64), radii=radii.abs())
    expected = ((places + radii.abs()).amax(-1) - (places - radii.abs()).amin(-1)) / 2
    torch.testing.assert_close(ball.radius, expected, rtol=1e-11, atol=1e-14)
