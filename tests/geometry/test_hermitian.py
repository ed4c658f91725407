"""Complex Hermitian covariances, against formulas in complex arithmetic."""

import math

import geoopt
import pytest
import torch
from geometries import randn

import torchmeb
from torchmeb import distance, enclosing_ball


def spectral(function, matrices):
    values, axes = torch.linalg.eigh(matrices)
    return axes * function(values).unsqueeze(-2) @ axes.mH


def affine_distance(x, y):
    whitening = spectral(torch.rsqrt, x)
    return torch.linalg.eigvalsh(whitening @ y @ whitening).log().norm(dim=-1)


def log_distance(x, y):
    return torch.linalg.matrix_norm(spectral(torch.log, x) - spectral(torch.log, y))


def bures_distance(x, y):
    root = spectral(torch.sqrt, x)
    traces = (x + y).diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return (traces - 2 * torch.linalg.eigvalsh(root @ y @ root).sqrt().sum(-1)).sqrt()


every_metric = pytest.mark.parametrize(
    ("manifold", "textbook"),
    [
        (geoopt.SymmetricPositiveDefinite(), affine_distance),
        (geoopt.SymmetricPositiveDefinite("LEM"), log_distance),
        (torchmeb.BuresWasserstein(), bures_distance),
    ],
    ids=["affine", "log", "bures"],
)


def spectra(signals):
    signals = torch.view_as_complex(signals)
    return signals @ signals.mH / signals.shape[-1]


def test_matrices_that_differ_only_in_phase():
    matrix = torch.tensor([[2, 1j], [-1j, 2]], dtype=torch.complex128)
    ball = enclosing_ball(torch.stack([matrix, matrix.conj()]), geoopt.SymmetricPositiveDefinite())
    assert ball.radius.item() == pytest.approx(math.log(3) / math.sqrt(2), rel=1e-11)
    torch.testing.assert_close(ball.center, math.sqrt(3) * torch.eye(2, dtype=torch.complex128))


@every_metric
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.complex128, 1e-10), (torch.complex64, 1e-5)], ids=str)
def test_balls_are_hermitian_and_tight(manifold, textbook, dtype, accuracy):
    points = spectra(randn(4, 7, 3, 9, 2))
    points = ((points + points.mH) / 2).to(dtype)
    ball = enclosing_ball(points, manifold)
    assert torch.equal(ball.center, ball.center.mH)
    expected = textbook(ball.center.cdouble().unsqueeze(1), points.cdouble())
    assert (expected.amax(-1) <= ball.radius).all()
    assert (ball.gap <= accuracy * ball.radius).all()
    found = distance(ball.center.unsqueeze(1), points, manifold)
    torch.testing.assert_close(found.double(), expected, rtol=accuracy, atol=0)
    pair = enclosing_ball(points[:, :2], manifold).radius
    torch.testing.assert_close(2 * pair.double(), textbook(*points[:, :2].cdouble().unbind(1)), rtol=accuracy, atol=0)


@every_metric
def test_gradients(manifold, textbook):
    def measures(signals):
        points = spectra(signals)
        ball = enclosing_ball(points, manifold)
        return torch.view_as_real(ball.center), ball.radius, distance(points[0], points[1], manifold)

    assert torch.autograd.gradcheck(measures, randn(3, 2, 4, 2).requires_grad_(), fast_mode=True)


def test_a_complex_symmetric_matrix_is_no_covariance():
    with pytest.raises(ValueError, match="must be Hermitian"):
        enclosing_ball(torch.tensor([[[2, 1j], [1j, 2]]]), geoopt.SymmetricPositiveDefinite())


def test_the_remedy_for_complex_vectors_keeps_their_phase():
    points = torch.tensor([[1j], [-1j]])
    with pytest.raises(TypeError, match=r"torch.view_as_real\(.*\).flatten\(-2\)"):
        enclosing_ball(points)
    assert enclosing_ball(torch.view_as_real(points).flatten(-2)).radius.item() == pytest.approx(1)
