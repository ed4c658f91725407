"""Sets with many points nearly equally far from the centre, whose weights the CPU kernels change in bulk."""

import math

import cvxpy
import geoopt
import pytest
import torch
from backend_log import only_backend
from geometries import randn
from torch.nn.functional import normalize

from torchmeb import BallWarning, Exact, Status, distance, enclosing_ball


def cloud(family, n, width):
    points = randn(n, width, seed=n)
    if family == "clusters":
        return (points / 4 + randn(5, width)[torch.arange(n) % 5]) / math.sqrt(width)
    shell = normalize(points, dim=-1)
    rounded = shell.float().double()
    return {"shell": shell, "rounded shell": rounded, "repeats": rounded[torch.arange(n) % (n // 3)]}[family]


def assert_optimal(points, manifold, ball, caps):
    """The KKT conditions, which suffice where the curvature is not positive."""
    weights = ball.weights
    distances = manifold.dist(ball.center, points)
    assert ball.status == Status.OK
    assert weights.sum().item() == pytest.approx(1, abs=1e-12)
    assert ((weights >= 0) & (weights <= caps * (1 + 1e-15))).all()
    is_below_cap = weights < caps * (1 - 1e-15)
    assert distances[is_below_cap].max() <= distances[weights > 0].min() + 1e-12
    assert (weights @ manifold.logmap(ball.center, points)).norm() < 1e-11
    assert (is_below_cap & (weights > 0)).sum() <= points.shape[-1] + 1


@pytest.mark.parametrize("family", ["shell", "rounded shell", "repeats", "clusters"])
@pytest.mark.parametrize(("n", "width"), [(6000, 8), (900, 100), (190, 100), (150, 200)])
@pytest.mark.parametrize("nu", [None, 0.05, 0.5, "weighted"])
@pytest.mark.parametrize("is_curved", [False, True], ids=["flat", "poincare"])
def test_the_kkt_conditions_hold(family, n, width, nu, is_curved):
    manifold = geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64)) if is_curved else geoopt.Euclidean(1)
    points = manifold.expmap0(cloud(family, n, width)) if is_curved else cloud(family, n, width)
    shares = randn(n, seed=1).exp() if nu == "weighted" else torch.ones(n, dtype=torch.float64)
    options = {"nu": 0.2, "sample_weight": shares} if nu == "weighted" else {"nu": nu}
    with only_backend("numba"):
        ball = enclosing_ball(points, manifold, **options)
    assert_optimal(points, manifold, ball, shares / (shares.sum() * (options["nu"] or 1e-9)))


@pytest.mark.parametrize("family", ["rounded shell", "repeats"])
@pytest.mark.parametrize("n", [120, 200])
def test_balls_with_nearly_equal_radii_have_the_conic_solvers_ball(family, n):
    points, radii = cloud(family, n, 100), 0.3 + randn(n, seed=2) / 1000
    center = cvxpy.Variable(100)
    reaches = cvxpy.norm(points.numpy() - center[None], axis=1) + radii.numpy()
    expected = cvxpy.Problem(cvxpy.Minimize(cvxpy.max(reaches))).solve("CLARABEL")
    with only_backend("numba"):
        ball = enclosing_ball(points, radii=radii)
    assert ball.radius.item() == pytest.approx(expected, abs=1e-7)
    assert ball.gap < 1e-12
    assert (ball.weights > 0).sum() > 32


@pytest.mark.parametrize("family", ["rounded shell", "clusters"])
@pytest.mark.parametrize("layout", ["every other point", "the last fifth"])
def test_a_large_soft_ball_is_right_whatever_its_sample_sees(family, layout):
    points = cloud(family, 20_000, 4)
    places = torch.arange(len(points))
    mask = places % 2 == 0 if layout == "every other point" else places >= 16_000
    with only_backend("numba"):
        ball = enclosing_ball(points.masked_fill(~mask.unsqueeze(-1), math.nan), mask=mask, nu=0.1)
    ball.weights = ball.weights[mask]
    assert_optimal(points[mask], geoopt.Euclidean(1), ball, 1 / (0.1 * mask.sum().item()))


@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("place", [0, 1])  # in the sample, and not
def test_a_large_soft_ball_notices_one_invalid_point(fault, place):
    points = cloud("clusters", 6000, 4)
    points[place, 0] = fault
    assert enclosing_ball(points, nu=0.2, check=False).status == Status.INVALID


@pytest.mark.parametrize("nu", [None, 0.3])
@pytest.mark.parametrize("thickness", [0, 1e-7, 1e-10])
def test_exact_ties_on_a_nearly_flat_shell_stay_in_the_kernel(thickness, nu):
    """Normalised outputs of a LayerNorm lie in a hyperplane, but for rounding."""
    scales = torch.logspace(0, -2, 200, dtype=torch.float64)
    scales[-2:] = thickness
    axes = torch.linalg.qr(randn(200, 200)).Q
    points = normalize(randn(700, 200, seed=1) * scales @ axes, dim=-1)
    with only_backend("numba"):
        ball = enclosing_ball(points, nu=nu)
    assert ball.radius.item() == pytest.approx(1, abs=1e-11)
    assert ball.steps <= 6


@pytest.mark.parametrize("nu", [0.02, 0.2])
def test_thousands_of_copies_of_each_corner_of_a_cube(nu):
    manifold = geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64))
    points, shares = manifold.expmap0((randn(30_000, 4) > 0).double() / 2), randn(30_000, seed=1).exp()
    with only_backend("numba"):
        ball = enclosing_ball(points, manifold, nu=nu, sample_weight=shares)
    assert_optimal(points, manifold, ball, shares / (shares.sum() * nu))
    assert ball.steps < 20


def test_wide_points_all_over_a_sphere_stay_in_the_kernel():
    with only_backend("numba"):
        ball = enclosing_ball(cloud("shell", 600, 100).float(), geoopt.Sphere(), check=False)
    assert ball.status == Status.NONCONVEX


def test_a_set_with_a_large_support_is_solved_as_if_alone():
    points = torch.stack([randn(900, 100) / 10, cloud("rounded shell", 900, 100), randn(900, 100, seed=1)])
    with only_backend("numba"):
        together, alone = enclosing_ball(points), [enclosing_ball(own) for own in points]
    assert torch.equal(together.center, torch.stack([ball.center for ball in alone]))
    assert torch.equal(together.weights, torch.stack([ball.weights for ball in alone]))


@pytest.fixture
def nearly_a_hemisphere():
    generator = torch.Generator().manual_seed(0)
    return normalize(torch.randn(200, 120, dtype=torch.float64, generator=generator), dim=-1)


def test_a_soft_ball_near_a_hemisphere_takes_few_steps(nearly_a_hemisphere):
    with only_backend("numba"):
        ball = enclosing_ball(nearly_a_hemisphere, geoopt.Sphere(), nu=0.3)
    assert ball.radius.item() == pytest.approx(1.5556972875, abs=1e-9)
    assert ball.steps < 20
    assert (distance(ball.center, nearly_a_hemisphere, geoopt.Sphere()) > ball.radius).sum() <= 60


def test_running_out_of_steps_beyond_an_equator_is_a_step_limit(nearly_a_hemisphere):
    with pytest.warns(BallWarning, match="STEP_LIMIT"):
        ball = enclosing_ball(nearly_a_hemisphere, geoopt.Sphere(), nu=0.3, solver=Exact(max_steps=1))
    assert ball.status == Status.STEP_LIMIT
