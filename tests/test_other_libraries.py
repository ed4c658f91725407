"""Against the real HypLL and torch_geometric. The manual's recipes, which run as a test, cover the others."""

import math

import pytest
import torch
from geodesic_lines import assert_equals, place

from torchmeb import Hyperbolic, distance, enclosing_ball, nn

POINTS = place("poincare", [0.0, 0.4, 0.6, 1.0])[1]
LABELS = torch.tensor([0, 0, 1, 1])


@pytest.fixture
def hypll():
    pytest.importorskip("hypll.manifolds.poincare_ball")
    pytest.importorskip("hypll.tensors")
    return pytest.importorskip("hypll")


def unit_ball(hypll):
    spaces = hypll.manifolds.poincare_ball
    return spaces.PoincareBall(spaces.Curvature(0.0, torch.exp, requires_grad=True)).double()


def test_hypll_tensors_name_their_ball_and_their_coordinates(hypll):
    ball, tensors = unit_ball(hypll), hypll.tensors
    rows = tensors.ManifoldTensor(POINTS, ball)
    for points in (
        rows,
        tensors.ManifoldTensor(POINTS.T, ball, man_dim=0),
        tensors.ManifoldParameter(POINTS, ball, -1),
    ):
        assert_equals(enclosing_ball(points).radius, 0.5)
        assert_equals(nn.SeparationLoss()(points, LABELS), 0.8)
        assert_equals(nn.BallPool()(points, index=LABELS)[1], [0.2, 0.2])
    assert_equals(enclosing_ball([rows[0], rows[1]]).radius, 0.2)
    with pytest.raises(ValueError, match="Pass the manifold"):
        nn.BallDetector().fit(rows)


def test_hyplls_curvature_gets_the_gradient_of_its_own_distance(hypll):
    ball = unit_ball(hypll)
    points = hypll.tensors.ManifoldTensor(POINTS, ball)
    theirs = ball.dist(points[1], points[3])
    for ours in (distance(points[1], points[3]), 2 * nn.RadiusLoss()(points, [-100, 0, 0, 0])):
        torch.testing.assert_close(
            *[(value, *torch.autograd.grad(value, ball.c.value, retain_graph=True)) for value in (ours, theirs)]
        )


def test_a_stored_centre_follows_hyplls_curvature(hypll):
    ball = unit_ball(hypll)
    detector = nn.BallDetector(ball)
    detector.fit(POINTS.new_tensor([[0.9, 0.0]]))
    ball.c.value.data.fill_(math.log(4))
    assert_equals(detector(POINTS[0]), math.atanh(1 - 1e-5))


def test_a_curvature_that_is_a_plain_tensor_keeps_its_gradient():
    """x and −x are 2 asinh(√c |x|)/√c apart."""
    log_c, points = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), POINTS.new_tensor([[2, 0], [-2, 0]])
    root = (log_c / 2).exp()
    expected = (2 * root).asinh() / root
    found = nn.RadiusLoss()(points, manifold=Hyperbolic(log_c.exp(), "spatial"))
    torch.testing.assert_close(*[(value, *torch.autograd.grad(value, log_c)) for value in (found, expected)])


def test_the_pool_takes_a_batch_of_graphs():
    data = pytest.importorskip("torch_geometric.data")
    graphs = data.Batch.from_data_list([data.Data(x=POINTS[:3]), data.Data(x=POINTS[3:]), data.Data(x=POINTS[:0])])
    center, radius = nn.BallPool(Hyperbolic(1.0))(graphs.x, index=graphs.batch, num_groups=graphs.num_graphs)
    assert_equals(center, place("poincare", [0.3, 1.0, 0.0])[1])
    assert_equals(radius, [0.3, 0, 0])
