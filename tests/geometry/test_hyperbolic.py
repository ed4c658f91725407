"""Hyperbolic space with a curvature of the user's own: `Hyperbolic`, and HypLL's ball."""

import math

import geoopt
import pytest
import torch
from geometries import GEODESIC, TORCH, double, into_ball, label, onto_hyperboloid, randn

from torchmeb import Exact, Hyperbolic, Status, distance, enclosing_ball

MODELS = ["poincare", "lorentz", "spatial"]
every_model = pytest.mark.parametrize("model", MODELS)


def stored(spatial, c, model):
    return {"poincare": into_ball(c), "lorentz": onto_hyperboloid(1 / c), "spatial": lambda z: z}[model](spatial)


@every_model
@pytest.mark.parametrize("solver", [Exact(), TORCH, GEODESIC], ids=label)
def test_the_curvature_keeps_its_graph(model, solver):
    log_c = double(-0.4).requires_grad_()
    c = log_c.exp()
    points = stored(double([[2, 0], [-2, 0], [0.1, 0.3]]), c, model)
    ball = enclosing_ball(points, Hyperbolic(c, model), solver=solver)
    expected = (2 * c.sqrt()).asinh() / c.sqrt()
    assert ball.radius - ball.gap <= expected <= ball.radius
    found = torch.autograd.grad(ball.radius, log_c, retain_graph=True)
    torch.testing.assert_close(found, torch.autograd.grad(expected, log_c))


@every_model
@pytest.mark.parametrize("options", [{}, {"nu": 0.4}, {"radii": randn(9, seed=1).abs()}], ids=["hard", "nu", "radii"])
def test_the_models_agree_with_geoopts_hyperboloid(model, options):
    spatial = 2 * randn(9, 3) + 1
    expected = enclosing_ball(onto_hyperboloid(4)(spatial), geoopt.Lorentz(double(4.0)), **options)
    ball = enclosing_ball(stored(spatial, 0.25, model), Hyperbolic(0.25, model), **options)
    torch.testing.assert_close(ball.radius, expected.radius)
    torch.testing.assert_close(ball.center, stored(expected.center[1:], 0.25, model))


@every_model
def test_gradients_through_the_exponential(model):
    def measures(features, c):
        manifold = Hyperbolic(c, model)
        points = manifold.expmap0(features)
        ball = enclosing_ball(points, manifold)
        return ball.center, ball.radius, distance(points[0], points[1], manifold)

    assert torch.autograd.gradcheck(measures, (randn(4, 2).requires_grad_(), double(0.6).requires_grad_()))


@every_model
def test_the_exponential_travels_the_length_of_its_vector(model):
    manifold = Hyperbolic(0.3, model)
    features = (randn(4, 3) * double([[0], [1e-9], [1], [3]])).requires_grad_()
    points = manifold.expmap0(features)
    # The ball's metric at its origin is twice the Euclidean one.
    expected = features.norm(dim=-1) * (2 if model == "poincare" else 1)
    torch.testing.assert_close(distance(points[0], points, manifold), expected, rtol=1e-12, atol=0)
    slope = torch.autograd.grad(points[0, -3:].sum(), features)[0][0]
    torch.testing.assert_close(slope, torch.ones_like(slope))


@pytest.mark.parametrize("dimension", [3, 40])
def test_second_derivatives_at_the_apex(dimension):
    # The Laplacian of r² is 2 + 2 (d − 1) r coth r, and at the apex the coordinates are normal to second order.
    apex = torch.zeros(dimension, dtype=torch.float64)
    manifold, r = Hyperbolic(1, "spatial"), math.asinh(0.1 * math.sqrt(dimension))
    hessian = torch.autograd.functional.hessian(lambda x: distance(x, apex + 0.1, manifold).square(), apex)
    assert hessian.trace().item() == pytest.approx(2 + 2 * (dimension - 1) * r / math.tanh(r))


def test_long_features_stay_inside_the_ball():
    manifold = Hyperbolic(0.7)
    assert enclosing_ball(manifold.expmap0(100 * randn(50, 64).float()), manifold).status == Status.OK


@every_model
def test_a_curvature_that_has_gone_wrong_gives_no_ball(model):
    points = stored(0.1 * randn(3, 2), 1, model)
    for c in (-0.5, math.nan):
        with pytest.raises(ValueError, match="own curvature"):
            enclosing_ball(points, Hyperbolic(double(c), model))
        assert distance(points[0], points[1], Hyperbolic(double(c), model)).isnan()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((-1.0,), ValueError, "must be positive"),
        (("1",), TypeError, "number or a tensor"),
        ((torch.ones(2),), ValueError, "one floating-point number"),
        ((1.0, "klein"), ValueError, "model must be one of"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        Hyperbolic(*arguments)


def test_a_parameter_is_registered():
    c = torch.nn.Parameter(torch.ones(1))
    assert [parameter is c for parameter in Hyperbolic(c).parameters()] == [True]


@every_model
def test_it_can_be_made_inside_a_compiled_function(model):
    def radius(features, log_c):
        manifold = Hyperbolic(log_c.exp(), model)
        return enclosing_ball(manifold.expmap0(features), manifold, check=False).radius

    inputs = (randn(5, 2), double(0.1).requires_grad_())
    found = torch.compile(radius, fullgraph=True, backend="aot_eager")(*inputs)
    torch.testing.assert_close(torch.autograd.grad(found, inputs[1]), torch.autograd.grad(radius(*inputs), inputs[1]))


def test_hyplls_ball_gives_its_own_distance_and_curvature_gradient():
    hypll = pytest.importorskip("hypll.manifolds.poincare_ball")
    from hypll.tensors import ManifoldTensor

    manifold = hypll.PoincareBall(hypll.Curvature(0.3, requires_grad=True)).double()
    pair = 0.3 * randn(2, 1, 3)
    expected = manifold.dist(*[ManifoldTensor(point, manifold, man_dim=-1) for point in pair]).squeeze()
    found = 2 * enclosing_ball(pair[:, 0], manifold).radius
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*[torch.autograd.grad(value, manifold.c.value) for value in (found, expected)])
