import math
import pathlib

import pytest
import torch
from geodesic_lines import assert_equals, on_every_line, place
from geometries import randn

from torchmeb import Ball, Status, enclosing_ball, grouped_balls, nn


def intervals(line):
    """[0, 0.4], an empty ball, and [0.8, 1]."""
    manifold, points = place(line, [0.0, 0.4, 0.8, 1.0])
    return manifold, grouped_balls(points, [0, 0, 2, 2], manifold)


@pytest.mark.parametrize(
    "index", [1, (1, 2), (..., 0), (None, slice(1)), [1, 0], torch.tensor([[True, False, True], [False, False, True]])]
)
def test_indexing_balls_is_indexing_their_sets(index):
    points = randn(2, 3, 5, 4)
    chosen = points.flatten(0, 1)[torch.arange(6).view(2, 3)[index]]
    torch.testing.assert_close(vars(enclosing_ball(points)[index]), vars(enclosing_ball(chosen)))


def test_indexing_never_reaches_the_coordinates():
    with pytest.raises(IndexError):
        enclosing_ball(randn(2, 5, 4))[0, 0]


def test_the_weights_of_groups_stay_whole():
    _, balls = intervals("euclidean")
    assert_equals(balls[1:].radius, [0, 0.1])
    assert_equals(balls[1:].weights, [0.5] * 4)


def test_a_ball_is_true_and_does_not_unpack():
    assert enclosing_ball(randn(0, 5, 4))
    with pytest.raises(TypeError, match="not iterable"):
        _center, _radius = enclosing_ball(randn(2, 5, 4))


def test_to_and_detach():
    ball = enclosing_ball(randn(5, 4).requires_grad_())
    for moved in (ball.to("meta", torch.float32), ball.to(torch.empty(0, device="meta"))):
        assert all(value.is_meta for value in vars(moved).values())
        assert [value.dtype for value in vars(moved).values()] == 4 * [torch.float32] + 2 * [torch.int64]
    assert ball.to(dtype=torch.float32).radius.requires_grad
    assert not any(value.requires_grad for value in vars(ball.detach()).values())
    assert ball.detach().radius == ball.radius
    with pytest.raises(TypeError, match="floating-point"):
        ball.to(torch.int64)


@on_every_line
def test_contains(line):
    manifold, balls = intervals(line)
    _, queries = place(line, [0.0, 0.5, 1.0, math.nan])
    assert balls.contains(queries, manifold).int().tolist() == [[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
    assert balls.contains(queries[:3, None], manifold).int().tolist() == [[1], [0], [1]]
    assert balls[0].contains(queries[0], manifold).tolist() is True


def test_balls_open_under_the_default_load(tmp_path):
    torch.save({"ball": enclosing_ball([[0, 0], [6, 8]])}, tmp_path / "ball.pt")
    stored = pathlib.Path(__file__).parents[1] / "fixtures" / "ball_version_1.pt"
    for ball in (torch.load(tmp_path / "ball.pt")["ball"], torch.load(stored)):
        assert isinstance(ball, Ball)
        assert_equals(ball.center, [3, 4])


@on_every_line
def test_a_ball_of_balls_leaves_out_the_empty_ones(line):
    manifold, points = place(line, [0.6, 0.7, 0.8, 1.0])
    children = grouped_balls(points, [0, 0, 2, 2], manifold)
    assert_equals(enclosing_ball(children, manifold).radius, 0.2)
    assert_equals(enclosing_ball(children, manifold, mask=[False, True, True]).radius, 0.1)
    assert_equals(nn.BallPool(manifold)(children, index=[0, 0, 1])[1], [0.05, 0.1])
    parents = grouped_balls(children, [0, 1, 0], manifold)
    assert_equals(parents.radius, [0.2, 0])
    assert parents.status.tolist() == [Status.OK, Status.EMPTY]


def test_gradients_pass_through_two_levels():
    def outer(points):
        return enclosing_ball(grouped_balls(points, [0, 0, 0, 2, 2, 3, 3])).radius

    assert torch.autograd.gradcheck(outer, randn(7, 2).requires_grad_())


def test_a_ball_takes_no_other_radii():
    with pytest.raises(ValueError, match="its own radii"):
        enclosing_ball(intervals("euclidean")[1], radii=[0, 0, 0])
