import math
import warnings

import geoopt
import pytest
import torch
from geodesic_lines import assert_equals, place

from torchmeb import nn

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LABELS = torch.tensor([0, 0, 1, 1])
UNIT = place("sphere", [0.0, 0.2, 0.5, 0.6])[1]


def fitted(module, *labels):
    module.fit(UNIT, *labels)
    return module


CALLS = {
    "radius": (nn.RadiusLoss, lambda module, points: module(points, LABELS)),
    "soft radius": (lambda sphere: nn.RadiusLoss(sphere, nu=0.5), lambda module, points: module(points)),
    "separation": (nn.SeparationLoss, lambda module, points: module(points, LABELS)),
    "containment": (nn.ContainmentLoss, lambda module, points: module(points, LABELS, [[0, 1]])),
    "svdd": (nn.SVDDLoss, lambda module, points: module(points)),
    "frozen svdd": (lambda sphere: fitted(nn.SVDDLoss(sphere)), lambda module, points: module(points)),
    "pool": (nn.BallPool, lambda module, points: module(points, index=LABELS)[1]),
    "detector": (lambda sphere: fitted(nn.BallDetector(sphere)), lambda module, points: module(points)),
    "classifier": (
        lambda sphere: fitted(nn.BallClassifier(sphere, num_classes=2), LABELS),
        lambda module, points: module(points),
    ),
    "support": (
        lambda sphere: nn.BallClassifier(sphere, num_classes=2, check=False),
        lambda module, points: module(UNIT, points, LABELS),
    ),
}


@pytest.mark.parametrize(("build", "call"), CALLS.values(), ids=CALLS)
def test_a_nan_from_finite_points_is_explained_once_and_an_overflow_never(build, call):
    module = build(geoopt.Sphere())
    assert call(module, UNIT * UNIT.new_tensor([[1], [1], [math.inf], [1]])).isnan().any()
    unnormalised = UNIT * UNIT.new_tensor([[1], [1], [3], [1]])
    with pytest.warns(RuntimeWarning, match=r"1 of 4 points are off the manifold, the first at \[2\].*unit") as caught:
        assert call(module, unnormalised).isnan().any()
    assert [warning.filename for warning in caught] == [__file__]
    assert call(module, unnormalised).isnan().any()


def test_nan_padding_does_not_hide_the_cause():
    points = torch.cat([2 * UNIT[:1], math.nan * UNIT[:1]])
    for layout in ({"labels": [0, -100]}, {"mask": [True, False]}):
        with pytest.warns(RuntimeWarning, match="1 of 1 points"):
            nn.RadiusLoss(geoopt.Sphere())(points, **layout)


def test_a_singular_covariance_is_named():
    with pytest.warns(RuntimeWarning, match="positive definite"):
        nn.RadiusLoss(geoopt.SymmetricPositiveDefinite())(torch.stack([torch.eye(2), torch.ones(2, 2)]))


def test_a_curvature_that_moved_is_named():
    manifold, points = place("lorentz", [0.0, 0.5])
    loss = nn.SVDDLoss(manifold)
    loss.fit(points)
    manifold.k.fill_(4)
    with pytest.warns(RuntimeWarning, match="curvature has changed since the fit"):
        loss(2 * points)
    loss.fit(2 * points)
    assert_equals(loss(2 * points), 0.25)
    manifold.k.fill_(-1)
    with pytest.warns(RuntimeWarning, match="own curvature or scale is not valid"):
        nn.RadiusLoss(manifold)(points)


def test_an_overflow_of_the_distances_is_named():
    points = 3e38 * torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, 1], [-1, -1, -1]])
    with pytest.warns(RuntimeWarning, match="overflow torch.float32"):
        nn.SeparationLoss()(points, LABELS)


@pytest.mark.parametrize("cls", [nn.RadiusLoss, nn.BallPool, nn.MinimalEnclosingBall])
def test_a_change_of_the_implied_manifold_warns_once(cls):
    manifold, points = place("poincare", [0.0, 0.4, 1.0])
    parameter, module = geoopt.ManifoldParameter(points, manifold), cls()
    module(parameter)
    module(parameter[:2], manifold=manifold)
    with pytest.warns(RuntimeWarning, match="earlier points in PoincareBall, and measures these in Euclidean space"):
        module(parameter[:2])
    module(parameter)


def test_the_two_names_of_euclidean_space_are_no_change():
    loss = nn.RadiusLoss()
    with warnings.catch_warnings(action="error"):
        assert loss(UNIT) == loss(geoopt.ManifoldTensor(UNIT, manifold=geoopt.Euclidean(1)))
