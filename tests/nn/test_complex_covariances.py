"""The front end and the layers on Hermitian matrices. X and its conjugate are ln 3 · √2 apart."""

import math

import geoopt
import torch
from geodesic_lines import assert_equals

from torchmeb import distance, enclosing_ball, nn

SPD = geoopt.SymmetricPositiveDefinite()
X = torch.tensor([[2, 1j], [-1j, 2]], dtype=torch.complex128)
PAIR = torch.stack([X, X.conj()])
RADIUS = math.log(3) / math.sqrt(2)
MIDDLE = math.sqrt(3) * torch.eye(2, dtype=torch.float64)


def test_the_ball_keeps_the_phase():
    ball = enclosing_ball(PAIR.numpy(), SPD)
    assert_equals(ball.radius, RADIUS)
    assert_equals(ball.center, MIDDLE)
    assert ball.contains(PAIR, SPD).all()
    assert ball.to(torch.float32).center.dtype == torch.complex64
    assert_equals(distance(MIDDLE, X.conj(), SPD), RADIUS)


def test_the_losses():
    points, labels = torch.cat([PAIR, 2 * PAIR]), [0, 0, 1, 1]
    assert_equals(nn.RadiusLoss(SPD, nu=1.0)(points, labels), RADIUS)
    assert_equals(nn.SeparationLoss(SPD, margin=0.0)(points, labels), 2 * RADIUS - math.sqrt(2) * math.log(2))
    assert_equals(nn.SVDDLoss(SPD, center=X, nu=None)(PAIR), 4 * RADIUS**2)


def test_a_classifier_tells_phases_apart_after_loading():
    fitted, fresh = nn.BallClassifier(SPD, num_classes=2), nn.BallClassifier(SPD, num_classes=2, point_shape=(2, 2))
    fitted.fit(PAIR, [0, 1])
    fresh.load_state_dict(fitted.state_dict())
    assert_equals(fresh(PAIR), [[0, -2 * RADIUS], [-2 * RADIUS, 0]])
    assert_equals(fresh(MIDDLE), [-RADIUS, -RADIUS])
