"""The routes of the CPU kernels that only large or many-dimensional sets take. None may decline an ordinary set."""

import math

import geoopt
import numpy as np
import pytest
import torch
from backend_log import only_backend
from geometries import TORCH, double, into_ball, onto_hyperboloid, randn
from torch.nn.functional import normalize

from torchmeb import BallWarning, Exact, Geodesic, Hyperbolic, Status, distance, enclosing_ball, grouped_balls

SPACES = {
    "euclidean": (geoopt.Euclidean(1), lambda z: z),
    "poincare": (geoopt.PoincareBall(double(0.7)), into_ball(0.7)),
    "lorentz": (geoopt.Lorentz(double(2.0)), onto_hyperboloid(2)),
    "spatial": (Hyperbolic(0.5, "spatial"), lambda z: z),
    "sphere": (geoopt.Sphere(), lambda z: normalize(torch.cat([z, 3 * torch.ones_like(z[..., :1])], -1), dim=-1)),
}
every_space = pytest.mark.parametrize("space", SPACES)


def with_gradient(points, manifold, **options):
    points = points.clone().requires_grad_()
    ball = enclosing_ball(points, manifold, **options)
    loss = ball.radius.sum() + (ball.center * randn(*ball.center.shape)).sum()
    return ball.center, ball.radius, ball.weights, *torch.autograd.grad(loss, points)


def assert_agrees_with_tensors(points, manifold, **options):
    with only_backend("numba"):
        found = with_gradient(points, manifold, **options)
    torch.testing.assert_close(found, with_gradient(points, manifold, solver=TORCH, **options), rtol=1e-7, atol=1e-8)


@every_space
@pytest.mark.parametrize(("n", "normalised"), [(5, False), (90, True), (170, True), (900, False), (700, True)])
def test_the_gram_route(space, n, normalised):
    manifold, embed = SPACES[space]
    vectors = randn(2, n, 100, seed=n) / 10
    # The offset keeps the origin out of the hull, so that the weights are unique.
    vectors = 2 * (normalize(vectors + 0.04, dim=-1) if normalised else vectors)
    assert_agrees_with_tensors(embed(vectors), manifold, mask=randn(2, n) > -1.5)


def test_a_regular_simplex_rests_on_every_vertex():
    ball = enclosing_ball(torch.eye(300, dtype=torch.float64) + 1e6)
    assert ball.radius.item() == pytest.approx(math.sqrt(299 / 300), abs=1e-9)
    torch.testing.assert_close(ball.weights, torch.full_like(ball.weights, 1 / 300))


def test_the_gram_route_keeps_a_true_gap_when_it_stops_early():
    points = normalize(randn(3, 256, 128), dim=-1)
    exact = enclosing_ball(points, solver=TORCH).radius
    with pytest.warns(BallWarning, match="STEP_LIMIT"):
        limited = enclosing_ball(points, solver=Exact(max_steps=2))
    for ball in (limited, enclosing_ball(points, solver=Exact(tol=1e-3))):
        assert ((ball.radius - ball.gap <= exact) & (exact <= ball.radius + 1e-12)).all()


@every_space
@pytest.mark.parametrize(("n", "width", "nu"), [(3000, 4, 0.2), (600, 20, 0.013), (9, 130, 0.5), (500, 2, 1.0)])
def test_soft_balls_of_many_points_or_coordinates(space, n, width, nu):
    manifold, embed = SPACES[space]
    skewed = (randn(2, n, width, seed=n).exp() - 1) / (2 * width**0.5)
    assert_agrees_with_tensors(embed(skewed), manifold, nu=nu)


@every_space
@pytest.mark.parametrize(("n", "width"), [(3000, 3), (200, 24), (9, 130)])
def test_balls_of_many_balls_or_coordinates(space, n, width):
    manifold, embed = SPACES[space]
    points = embed(randn(2, n, width, seed=n) / width**0.5)
    assert_agrees_with_tensors(points, manifold, radii=randn(2, n, seed=1).abs() / 8)


def test_a_soft_ball_on_a_line_has_a_closed_form():
    # Ten of a hundred points are outside at each end, and the centre is their mean.
    line = randn(100).sort().values
    line[:10] -= 5
    line[90:] += 5
    ball = enclosing_ball(line.unsqueeze(-1), nu=0.2)
    center = torch.cat([line[:10], line[90:]]).mean()
    torch.testing.assert_close((ball.center[0], ball.radius), (center, (line[10:90] - center).abs().max()))


@every_space
@pytest.mark.parametrize("rule", ["auto", "constant", "adaptive", 0.013])
@pytest.mark.parametrize("n", [40, 3000])
def test_algorithm_one_has_the_same_iterates(space, rule, n):
    manifold, embed = SPACES[space]
    points = embed(randn(3, n, 12, seed=n) / 4)
    for radii in (None, randn(3, n).abs() / 8):
        with only_backend("numba"):
            found = enclosing_ball(points, manifold, radii=radii, solver=Geodesic(30, rule))
        expected = enclosing_ball(points, manifold, radii=radii, solver=Geodesic(30, rule, backend="torch"))
        for name in ("center", "radius", "weights", "steps", "status"):
            torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-10)
        # With radii, the two turn the same weights into slightly different multipliers.
        torch.testing.assert_close(found.gap, expected.gap, rtol=1e-8 if radii is None else 1e-2, atol=0)
        assert (found.radius - found.gap <= enclosing_ball(points, manifold, radii=radii).radius).all()


def test_very_many_triangles_have_their_circumradius_or_half_their_longest_side():
    corners = randn(100_000, 3, 2)
    order = torch.randperm(300_000, generator=torch.Generator().manual_seed(0))
    with only_backend("numba"):
        ball = grouped_balls(corners.flatten(0, 1)[order], order // 3)
    edges = corners - corners.roll(1, 1)
    a, b, c = edges.norm(dim=-1).sort().values.unbind(-1)
    twice_area = torch.linalg.det(edges[:, :2]).abs()
    torch.testing.assert_close(ball.radius, torch.where(a**2 + b**2 > c**2, a * b * c / (2 * twice_area), c / 2))


@pytest.mark.parametrize("kind", ["hard", "nu", "radii", "geodesic"])
def test_groups_of_very_different_sizes_are_solved_as_if_alone(kind):
    manifold, embed = SPACES["poincare"]
    sizes = torch.tensor([1, 0, 5000, 2, 40, 0, 1100, 3])
    index = torch.cat([torch.full((7,), -1), torch.arange(8).repeat_interleave(sizes)])
    index = index[torch.randperm(len(index), generator=torch.Generator().manual_seed(0))]
    points, radii = embed(randn(len(index), 5)), randn(len(index)).abs()
    options = {"nu": {"nu": 0.1}, "geodesic": {"solver": Geodesic(20)}}.get(kind, {})
    with only_backend("numba"):
        balls = grouped_balls(points, index, manifold, radii=radii if kind == "radii" else None, **options)
    assert not balls.weights[index < 0].any()
    assert (balls.status[sizes == 0] == Status.EMPTY).all()
    for group in sizes.nonzero().flatten():
        own = index == group
        alone = enclosing_ball(points[own], manifold, radii=radii[own] if kind == "radii" else None, **options)
        found = (balls.center[group], balls.radius[group], balls.weights[own])
        torch.testing.assert_close(found, (alone.center, alone.radius, alone.weights), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("options", [{}, {"nu": 0.3}, {"solver": Geodesic(9)}], ids=["hard", "nu", "geodesic"])
@pytest.mark.parametrize("width", [3, 100])
def test_a_call_owes_nothing_to_the_one_before(options, width):
    points = randn(4, 30, width)
    first = with_gradient(points, None, **options)
    for manifold, other in [
        (None, points * np.nan),
        (Hyperbolic(1.0, "spatial"), points),
        (None, 1e9 * points.flip(1)),
    ]:
        with_gradient(other, manifold, check=False, **options)
        torch.testing.assert_close(with_gradient(points, None, **options), first, rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"nu": 0.2}, {"radii": randn(4, 200).abs() / 20}], ids=["nu", "radii"])
def test_points_all_over_the_sphere_stay_in_the_kernel(options):
    points = normalize(randn(4, 200, 32), dim=-1).requires_grad_()
    with only_backend("numba"):
        ball = enclosing_ball(points, geoopt.Sphere(), check=False, **options)
        (gradient,) = torch.autograd.grad(ball.radius.sum() + ball.center.sum(), points)
    assert (ball.status == Status.NONCONVEX).all()
    assert gradient.isfinite().all()
    reaches = distance(ball.center.unsqueeze(1), points, geoopt.Sphere()) + options.get("radii", 0)
    assert ((reaches > ball.radius.unsqueeze(1)).sum(-1) <= 200 * options.get("nu", 0)).all()


def test_the_lower_bound_holds_where_the_centre_falls_between_floats():
    points = double([[1.0, 1.0], [1 + 2**-52, 1 + 3 * 2**-52]])
    ball = enclosing_ball(points)
    assert ball.radius - ball.gap <= math.sqrt(10) * 2**-53 <= ball.radius
