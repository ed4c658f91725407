"""Each remedy that `streaming_ball` offers gives the ball of the points that were meant."""

import math

import pytest
import torch
from geometries import HalfPlane

from torchmeb import Exact, Geodesic, Status, enclosing_ball, streaming_ball

POINTS = torch.tensor([[0.0, 1.0], [2.0, 2.0], [6.0, 9.0]])
RECORDS = [{"name": point[None]} for point in POINTS]
MIXED = [POINTS[:1], POINTS[1:].double()]
SPOILED = torch.cat([POINTS, torch.full((1, 2), math.nan)])
REMEDIES = {
    "a function that makes the iterator": ({"batches": iter([POINTS])}, {"batches": lambda: iter([POINTS])}),
    r'batch\["name"\]': ({"batches": RECORDS}, {"batches": lambda: (batch["name"] for batch in RECORDS)}),
    r"pass \[array\]": ({"batches": POINTS}, {"batches": [POINTS]}),
    "Convert them to one": ({"batches": MIXED}, {"batches": [batch.double() for batch in MIXED]}),
    "Remove it": ({"batches": [SPOILED]}, {"batches": [SPOILED[:3]]}),
    r"Use Exact\(tol": ({"solver": Geodesic()}, {"solver": Exact(tol=1e-5)}),
    "Pass sync_dist=True": ({"group": object()}, {"sync_dist": True}),
}


@pytest.mark.parametrize("remedy", REMEDIES)
def test_the_remedy_gives_the_right_ball(remedy):
    wrong, right = REMEDIES[remedy]
    with pytest.raises((TypeError, ValueError), match=remedy):
        streaming_ball(**{"batches": [POINTS], **wrong})
    assert streaming_ball(**{"batches": [POINTS], **right}).radius.item() == pytest.approx(5, abs=1e-5)


def test_one_batch_of_no_points_gives_an_empty_ball():
    with pytest.raises(ValueError, match="one batch of no points"):
        streaming_ball([])
    assert streaming_ball([POINTS[:0]]).status == Status.EMPTY


def test_a_manifold_of_one_s_own_is_solved_in_memory():
    points = torch.tensor([[0.0, 1.0], [0.0, math.e**2]], dtype=torch.float64)
    with pytest.raises(ValueError, match="Use enclosing_ball"):
        streaming_ball([points], HalfPlane())
    ball = enclosing_ball(points, HalfPlane())
    assert 0.99 < ball.radius - ball.gap <= 1 <= ball.radius < 1.01
