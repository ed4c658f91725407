"""Unit-speed geodesics, on which every ball is an interval and every loss has a closed form."""

import math

import geoopt
import pytest
import torch


def _along(t, *direction):
    return t[..., None] * t.new_tensor(direction)


def _circle(t):
    return _along(t.cos(), 0, 0, 1) + _along(t.sin(), 0.6, 0.8, 0)


def _poincare(t):
    return _along((t / 2).tanh(), 0.6, 0.8)


def _ball(**options):
    return geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64), **options)


LINES = {
    "euclidean": (lambda: None, lambda t: _along(t, 0.6, 0.8)),
    "poincare": (_ball, _poincare),
    "lorentz": (geoopt.Lorentz, lambda t: _along(t.cosh(), 1, 0, 0) + _along(t.sinh(), 0, 0.6, 0.8)),
    "sphere": (geoopt.Sphere, _circle),
    "spd": (geoopt.SymmetricPositiveDefinite, lambda t: _along(t, 0.6, -0.8).exp().diag_embed()),
    "scaled": (lambda: geoopt.Scaled(_ball(), 2.0), lambda t: _poincare(t / 2)),
    "product": (
        lambda: geoopt.ProductManifold((_ball(), 2), (geoopt.Euclidean(1), 1)),
        lambda t: torch.cat([_poincare(t / math.sqrt(2)), _along(t, 1 / math.sqrt(2))], -1),
    ),
}

on_every_line = pytest.mark.parametrize("line", LINES)


def place(line, positions):
    """The manifold, and its points at these arc lengths along the geodesic."""
    build, curve = LINES[line]
    return build(), curve(torch.as_tensor(positions, dtype=torch.float64))


def assert_equals(actual, expected):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=1e-7, rtol=0, equal_nan=True)


def assert_holds_the_intervals(modules, line):
    _, query = place(line, [0.1])
    assert_equals(modules["BallClassifier"](query), [[0.1, -math.inf, -0.5]])
    assert_equals(modules["BallDetector"](query), [-0.1])
    assert_equals(modules["SVDDLoss"](query), 0.16)
