"""Accuracy at the edges of the floating-point range, against mpmath."""

import geoopt
import mpmath
import pytest
import torch
from geometries import (
    GEODESIC,
    LORENTZ,
    POINCARE,
    SPD,
    TORCH,
    double,
    into_ball,
    label,
    onto_hyperboloid,
    randn,
)

import torchmeb
from torchmeb import Exact, Status, enclosing_ball

mp = mpmath.mp.clone()
mp.dps = 60
both_back_ends = pytest.mark.parametrize("solver", [Exact(), TORCH], ids=label)


def on_hyperboloid(point, model):
    values = [mp.mpf(value) for value in point.tolist()]
    square = mp.fsum(value**2 for value in values[model == "lorentz" :])
    if model == "lorentz":
        return [mp.sqrt(1 + square), *values[1:]]
    return [(1 + square) / (1 - square), *[2 * value / (1 - square) for value in values]]


def cosh_distance(x, y):
    return x[0] * y[0] - mp.fdot(x[1:], y[1:])


def circumradius(support):
    """The radius of the ball whose centre is a positive mix of these points, with all on its boundary."""
    weights = mp.lu_solve(
        mp.matrix([[cosh_distance(x, y) for x in support] for y in support]), mp.ones(len(support), 1)
    )
    assert min(weights) > 0
    return mp.acosh(1 / mp.sqrt(sum(weights)))


@both_back_ends
@pytest.mark.parametrize("model", ["poincare", "lorentz"])
@pytest.mark.parametrize("radius", [1e-6, 1e-3, 1, 5, 10, 15])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-11), (torch.float32, 2e-5)], ids=str)
def test_hyperbolic_balls_of_any_size(model, radius, dtype, accuracy, solver):
    directions = torch.nn.functional.normalize(randn(30, 4), dim=-1)
    lengths = radius * (1 - torch.linspace(0, 0.2, 30).double())[:, None]
    if model == "poincare":
        manifold, points = geoopt.Stereographic(-1.0), (directions * (lengths / 2).tanh()).to(dtype)
    else:
        manifold, points = geoopt.Lorentz(1.0), onto_hyperboloid(1)(directions * lengths.sinh()).to(dtype)
    ball = enclosing_ball(points, manifold, solver=solver)
    center, exact = on_hyperboloid(ball.center, model), [on_hyperboloid(point, model) for point in points]
    assert max(mp.acosh(cosh_distance(center, point)) for point in exact) <= ball.radius.item()
    lower = circumradius([exact[i] for i in ball.weights.nonzero().flatten()])
    assert mp.mpf(ball.radius.item()) - ball.gap.item() <= lower
    assert ball.gap <= accuracy * ball.radius


@both_back_ends
def test_the_poincare_and_lorentz_models_agree(solver):
    spatial = 20 * randn(16, 30, 5) + 15
    lorentz = enclosing_ball(onto_hyperboloid(1)(spatial), geoopt.Lorentz(1.0), solver=solver)
    poincare = enclosing_ball(into_ball(1)(spatial), geoopt.Stereographic(-1.0), solver=solver)
    expected = (into_ball(1)(lorentz.center[:, 1:]), lorentz.radius, lorentz.weights)
    torch.testing.assert_close((poincare.center, poincare.radius, poincare.weights), expected, rtol=0, atol=1e-10)


def test_distance_does_not_saturate_near_the_boundary():
    x, y = double([1 - 2**-40, 0]), double([0, 2**-45 - 1])
    expected = mp.acosh(cosh_distance(on_hyperboloid(x, "poincare"), on_hyperboloid(y, "poincare")))
    assert torchmeb.distance(x, y, geoopt.Stereographic(-1.0)).item() == pytest.approx(float(expected), rel=1e-13)


@both_back_ends
def test_the_gap_admits_a_centre_that_float32_cannot_hold(solver):
    ball = enclosing_ball(torch.tensor([[2.0**24], [2.0**24 + 2]]), solver=solver)
    assert ball.radius.item() == pytest.approx(2, rel=1e-6)
    assert ball.gap.item() == pytest.approx(1, rel=1e-5)
    assert ball.radius - ball.gap <= 1


def affine_distance(x, y):
    inverse = mp.inverse(mp.cholesky(mp.matrix(x.tolist())))
    values = mp.eigsy(inverse * mp.matrix(y.tolist()) * inverse.T, eigvals_only=True)
    return mp.sqrt(mp.fsum(mp.log(value) ** 2 for value in values))


def with_spectrum(logs, seed=0):
    axes = torch.linalg.qr(randn(*logs.shape, logs.shape[-1], seed=seed)).Q
    matrices = axes * logs.exp().unsqueeze(-2) @ axes.mT
    return (matrices + matrices.mT) / 2


@pytest.mark.parametrize(("condition", "accuracy"), [(1e4, 1e-10), (1e7, 1e-7), (1e10, 1e-4)])
def test_wide_and_ill_conditioned_matrices(condition, accuracy):
    logs = torch.linspace(-0.5, 0.5, 5).double() * double(condition).log() + 4 * randn(8, 1)
    points = with_spectrum(logs)
    ball = enclosing_ball(points, SPD.manifold())
    assert ball.radius > 12
    assert ball.status == Status.OK
    assert ball.gap <= accuracy * ball.radius
    assert max(affine_distance(ball.center, point) for point in points) <= ball.radius.item()
    # A pair's optimum is half its distance.
    pair = enclosing_ball(points[:2], SPD.manifold())
    assert pair.radius.item() - pair.gap.item() <= affine_distance(*points[:2]) / 2 <= pair.radius.item()


@pytest.mark.parametrize("case", [POINCARE, LORENTZ, SPD], ids=label)
@pytest.mark.parametrize("solver", [Exact(), TORCH, GEODESIC], ids=label)
def test_autocast_and_fast_matmul_do_not_lower_the_precision(case, solver):
    points, manifold = case.sample(8, 200).float().requires_grad_(), case.manifold().float()

    def solve():
        ball = enclosing_ball(points, manifold, solver=solver)
        return ball.radius, torch.autograd.grad(ball.radius.sum(), points)[0]

    expected = solve()
    torch.set_float32_matmul_precision("medium")
    try:
        torch.testing.assert_close(solve(), expected, rtol=1e-5, atol=1e-3)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    with torch.autocast("cpu"):
        torch.testing.assert_close(solve(), expected, rtol=0, atol=0)


@both_back_ends
def test_points_that_half_precision_rounds_onto_the_boundary_are_ordinary(solver):
    points = torch.tensor([[0.9996, 0], [0, 0.5], [-0.9996, 0]]).bfloat16().requires_grad_()
    assert points[0, 0] == 1
    ball = enclosing_ball(points, geoopt.PoincareBall(), solver=solver)
    assert ball.radius.item() == pytest.approx(2 * double(1 - 2**-9).atanh().item(), rel=1e-5)
    assert torch.autograd.grad(ball.radius, points)[0].isfinite().all()
    with pytest.raises(ValueError, match="off the manifold"):
        enclosing_ball(points.float(), geoopt.Stereographic(-1.0), solver=solver)


@both_back_ends
@pytest.mark.parametrize("ends", [(1e15, 1.03e15), (1e15, 1e18), (1e5, 1e5 + 1e-7)])
def test_far_lorentz_points_that_share_a_direction_stay_inside(ends, solver):
    ball = enclosing_ball(onto_hyperboloid(1)(double(ends)[:, None]), geoopt.Lorentz(1.0), solver=solver, check=False)
    center, (near, far) = mp.asinh(ball.center[1].item()), map(mp.asinh, ends)
    assert max(center - near, far - center) <= ball.radius.item()
    assert ball.radius.item() - ball.gap.item() <= (far - near) / 2


@pytest.mark.parametrize(
    "manifold", [SPD.manifold(), geoopt.SymmetricPositiveDefinite("LEM"), torchmeb.BuresWasserstein()]
)
def test_matrices_one_bit_apart_have_a_radius(manifold):
    points = double([[[1, 0], [0, 1]], [[1 + 2**-52, 0], [0, 1]]])
    assert 2**-52 <= enclosing_ball(points, manifold).radius < 1e-12


def test_long_sums_do_not_break_the_soft_certificate():
    ball = enclosing_ball(double([[0], [0.7]]).repeat_interleave(50_000, 0), nu=1)
    center = mp.mpf(ball.center.item())
    assert mp.sqrt((center**2 + (0.7 - center) ** 2) / 2) - ball.gap.item() <= mp.mpf(0.7) / 2
    assert ball.gap > 0


@pytest.mark.parametrize("solver", [Exact(), TORCH, GEODESIC], ids=label)
def test_subnormal_distances_keep_their_bounds(solver):
    points = (1e-32 + 1e-39 * randn(200, 2, 3)).float()
    ball = enclosing_ball(points, solver=solver)
    assert ((points.double() - ball.center[:, None]).norm(dim=-1) <= ball.radius[:, None]).all()
    assert (ball.radius.double() - ball.gap <= (points[:, 0] - points[:, 1].double()).norm(dim=-1) / 2).all()


def test_algorithm_one_allows_for_steps_that_rounding_swallows():
    points = (7e-33 + 2e-39 * randn(300, 6, 3)).float()
    ball = enclosing_ball(points, geoopt.Stereographic(-1.0), solver=torchmeb.Geodesic(100))
    assert (ball.radius.double() - ball.gap <= 2 * enclosing_ball(points.double()).radius).all()


@pytest.mark.parametrize("options", [{"solver": TORCH}, {"nu": 0.5}], ids=["torch", "nu"])
def test_neighbours_near_the_pole_of_a_projection(options):
    points = 17 + randn(300, 1, 1) + 1e-12 * randn(300, 2, 1)
    ball = enclosing_ball(points, geoopt.Stereographic(1.0), **options)
    for (x, y), radius, gap in zip(points[..., 0].tolist(), ball.radius.tolist(), ball.gap.tolist(), strict=True):
        assert mp.mpf(radius) - gap <= abs(mp.atan(x) - mp.atan(y)) <= radius


def test_gradients_stay_finite_beyond_the_digits_of_the_poincare_ball():
    points = onto_hyperboloid(1)(1e17 * randn(100, 1, 3) * double([[1], [1.3]])).requires_grad_()
    ball = enclosing_ball(points, geoopt.Lorentz(1.0), check=False)
    assert torch.autograd.grad(ball.center.sum() + ball.radius.sum(), points)[0].isfinite().all()
