"""What counts as on the manifold, and whether the remedies for what does not give the right answer."""

import math

import geoopt
import pytest
import torch
from geometries import TORCH, double, label, onto_hyperboloid, randn

import torchmeb
from torchmeb import Exact, Status, distance, enclosing_ball


def normalised(features):
    return features / features.norm(dim=-1, keepdim=True)


def conjugated(features):
    """Covariances whose two halves were rounded apart."""
    mixing = features[:, :16].unflatten(-1, (4, 4)) / 8 + torch.eye(4, dtype=features.dtype)
    return mixing @ (torch.eye(4, dtype=features.dtype) + 0.3) @ mixing.mT


SPACES = {
    "sphere": (geoopt.Sphere(), normalised),
    "lorentz": (geoopt.Lorentz(), onto_hyperboloid(1)),
    "matrices": (geoopt.SymmetricPositiveDefinite(), conjugated),
}
both_back_ends = pytest.mark.parametrize("solver", [Exact(), TORCH], ids=label)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("wide", [torch.float32, torch.float64], ids=str)
@both_back_ends
def test_a_cast_from_half_precision_changes_nothing(space, half, wide, solver):
    manifold, embed = SPACES[space]
    points = embed((randn(20, 128) + 1).to(half))
    expected = enclosing_ball(points, manifold, solver=solver).radius
    found = enclosing_ball(points.to(wide), manifold, solver=solver).radius
    torch.testing.assert_close(found.float(), expected, rtol=1e-4, atol=0)
    torch.testing.assert_close(
        distance(points.to(wide), points[0], manifold).float(), distance(points, points[0], manifold)
    )


@pytest.mark.parametrize("space", ["sphere", "lorentz"])
@pytest.mark.parametrize(("factor", "made_in"), [(1.001, torch.float32), (1.1, torch.bfloat16), (1.1, torch.float16)])
@both_back_ends
def test_points_that_are_plainly_off_stay_invalid(space, factor, made_in, solver):
    manifold, embed = SPACES[space]
    points = (factor * embed(0.1 * randn(50, 1, 8))).to(made_in).float()
    assert (enclosing_ball(points, manifold, solver=solver, check=False).status == Status.INVALID).all()
    assert distance(points, points, manifold).isnan().all()


def test_the_compiler_keeps_the_narrow_tolerance():
    points = normalised(randn(2, 8)).float()
    measure = torch.compile(lambda x, y: distance(x, y, SPACES["sphere"][0]), fullgraph=True, backend="aot_eager")
    assert measure(1.001 * points, points).isnan().all()
    assert measure(points.bfloat16().float(), points).isfinite().all()


def test_the_remedies_for_points_without_a_time_coordinate():
    points, manifold = double([[2, 0, 0], [-2, 0, 0]]), geoopt.Lorentz(double(4.0))
    with pytest.raises(ValueError, match="without the time coordinate") as error:
        enclosing_ball(points, manifold)
    assert "manifold.projx(torch.nn.functional.pad(points, (1, 0)))" in str(error.value)
    assert 'torchmeb.Hyperbolic(1 / k, model="spatial")' in str(error.value)
    padded = enclosing_ball(manifold.projx(torch.nn.functional.pad(points, (1, 0))), manifold)
    spatial = enclosing_ball(points, torchmeb.Hyperbolic(1 / manifold.k, model="spatial"))
    assert [padded.radius.item(), spatial.radius.item()] == pytest.approx([2 * math.asinh(1)] * 2)


@pytest.mark.parametrize(
    ("manifold", "points", "remedy", "radius"),
    [
        (geoopt.Lorentz(), [[9, 2], [9, -2]], "projx", math.asinh(2)),
        (torchmeb.Hyperbolic(1, "lorentz"), [[9, 2], [9, -2]], "projx", math.asinh(2)),
        (geoopt.Sphere(), [[3, 0], [0, 0.5]], "projx", math.pi / 4),
        (geoopt.PoincareBall(), [[3, 0], [-1, 0]], "expmap0", 4),
        (torchmeb.Hyperbolic(1), [[3, 0], [-1, 0]], "expmap0", 4),
        (torchmeb.Hyperbolic(1), [[1.001, 0], [0, 0]], "projx", math.atanh(1 - 1e-5)),
    ],
)
def test_the_manifolds_own_remedies(manifold, points, remedy, radius):
    with pytest.raises(ValueError, match=f"manifold.{remedy}"):
        enclosing_ball(double(points), manifold)
    assert enclosing_ball(getattr(manifold, remedy)(double(points)), manifold).radius.item() == pytest.approx(
        radius, rel=1e-5
    )
