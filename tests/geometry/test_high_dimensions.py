"""Thousands of repeated coordinates, on which the roundings of a long sum all lean one way."""

import geoopt
import mpmath
import pytest
import torch
from geometries import TORCH, label, onto_hyperboloid

from torchmeb import Exact, Geodesic, enclosing_ball

mp = mpmath.mp.clone()
mp.dps = 50
SPACES = {
    "euclidean": (None, lambda z: z),
    "sphere": (geoopt.Sphere(), lambda z: z / z.norm(dim=-1, keepdim=True)),
    "poincare": (geoopt.Stereographic(-1.0), lambda z: z / (1 + (1 + z.square().sum(-1, keepdim=True)).sqrt())),
    "lorentz": (geoopt.Lorentz(1.0), onto_hyperboloid(1)),
}


def exact_distance(space, x, y):
    pairs, counts = torch.stack([x, y], -1)[space == "lorentz" :].unique(dim=0, return_counts=True)
    terms = [(count, mp.mpf(a), mp.mpf(b)) for (a, b), count in zip(pairs.tolist(), counts.tolist(), strict=True)]
    xx = mp.fsum(count * a * a for count, a, _ in terms)
    yy = mp.fsum(count * b * b for count, _, b in terms)
    xy = mp.fsum(count * a * b for count, a, b in terms)
    if space == "sphere":
        return abs(mp.acos(xy / mp.sqrt(xx * yy)))
    if space == "poincare":
        return abs(mp.acosh(1 + 2 * (xx + yy - 2 * xy) / ((1 - xx) * (1 - yy))))
    return abs(mp.acosh(mp.sqrt((1 + xx) * (1 + yy)) - xy) if space == "lorentz" else mp.sqrt(xx + yy - 2 * xy))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("dimension", [32, 512, 4096])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("solver", [Exact(), TORCH, Geodesic(4, backend="torch")], ids=label)
def test_pairs_are_enclosed_and_their_bounds_are_true(space, dimension, dtype, solver):
    manifold, embed = SPACES[space]
    generator = torch.Generator().manual_seed(0)
    first, rest = torch.rand(2, 4, 2, 1, dtype=torch.float64, generator=generator)
    pairs = embed(torch.cat([3 * first, 0.03 * rest.expand(-1, -1, dimension - 1)], -1)).to(dtype)
    ball = enclosing_ball(pairs, manifold, solver=solver, check=False)
    for pair, center, radius, gap in zip(pairs, ball.center, ball.radius.tolist(), ball.gap.tolist(), strict=True):
        assert max(exact_distance(space, center, point) for point in pair) <= radius
        assert mp.mpf(radius) - gap <= exact_distance(space, *pair) / 2


def test_sphere_weights_in_float32():
    signs = torch.randint(0, 2, (12, 3, 16384), generator=torch.Generator().manual_seed(0))
    points = (2.0 * signs - 1) / 128
    # With all three on the boundary, the weights are proportional to G⁻¹1, for G the Gram matrix.
    expected = torch.linalg.solve(points.double() @ points.double().mT, torch.ones(12, 3, dtype=torch.float64))
    found = enclosing_ball(points, geoopt.Sphere(), solver=TORCH).weights
    torch.testing.assert_close(found.double(), expected / expected.sum(-1, keepdim=True), rtol=0, atol=1e-3)
