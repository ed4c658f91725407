"""Each message's remedy, followed to the letter, gives the right ball."""

import math
import re

import geoopt
import numpy as np
import pytest
import torch
from geodesic_lines import assert_equals, place

from torchmeb import distance, enclosing_ball, grouped_balls, nn

PAIR = torch.tensor([[0.0, 0.0], [6.0, 8.0]])
COMPLEX = torch.tensor([[5j], [-5j]])
MASKED = np.ma.masked_equal([[0, 0], [6, 8], [99, 1]], 99)
TWO_GRAPHS = torch.cat([PAIR, PAIR + 100])
BATCH = torch.tensor([0, 0, 1, 1])
FLAGS = torch.tensor([1, 1, 0, 0])
TEXT = np.array([["0", "0"], ["6", "8"]], dtype=object)


def radius(points, *arguments, **options):
    return enclosing_ball(points, *arguments, **options).radius


# The mistake, words of its message, and the call that they ask for, which must give 5.
REMEDIES = [
    (lambda: radius(COMPLEX), "view_as_real(...).flatten(-2)", lambda: radius(torch.view_as_real(COMPLEX).flatten(-2))),
    (lambda: radius(torch.eye(2).bool()), ".float()", lambda: radius(torch.eye(2).bool().float()) * 50**0.5),
    (lambda: radius(PAIR.to_sparse()), ".to_dense()", lambda: radius(PAIR.to_sparse().to_dense())),
    (lambda: radius(MASKED), "mask=~points.mask.any(-1)", lambda: radius(MASKED.data, mask=~MASKED.mask.any(-1))),
    (lambda: radius(TEXT), "numpy.asarray(..., dtype=float)", lambda: radius(np.asarray(TEXT, dtype=float))),
    (lambda: radius(np.array([0, 10])), "points[..., None]", lambda: radius(np.array([0, 10])[..., None])),
    (lambda: radius(enclosing_ball(PAIR)), "ball[None]", lambda: radius(enclosing_ball(PAIR)[None])),
    (lambda: radius(TWO_GRAPHS, mask=FLAGS), "mask == 1", lambda: radius(TWO_GRAPHS, mask=FLAGS == 1)),
    (lambda: nn.BallPool()(TWO_GRAPHS, BATCH), "index of BallPool", lambda: nn.BallPool()(TWO_GRAPHS, index=BATCH)[1]),
    (lambda: grouped_balls(TWO_GRAPHS, FLAGS > 0), "as a mask", lambda: radius(TWO_GRAPHS, mask=FLAGS > 0)),
    (lambda: grouped_balls(PAIR, [0.0, 0.0]), ".long()", lambda: grouped_balls(PAIR, torch.zeros(2).long()).radius),
    (
        lambda: nn.RadiusLoss(num_classes=1)(TWO_GRAPHS, -BATCH),
        "ignore_index=-1",
        lambda: nn.RadiusLoss(num_classes=1, ignore_index=-1)(TWO_GRAPHS, -BATCH),
    ),
    (
        lambda: nn.RadiusLoss(num_classes=2)(TWO_GRAPHS, 4 * BATCH),
        "num_classes=5",
        lambda: nn.RadiusLoss(num_classes=5)(TWO_GRAPHS, 4 * BATCH),
    ),
    (
        lambda: nn.BallPool()(TWO_GRAPHS, FLAGS > 0, index=BATCH),
        "the index -1",
        lambda: nn.BallPool()(TWO_GRAPHS, index=BATCH.where(FLAGS > 0, -1))[1],
    ),
]


@pytest.mark.parametrize(("mistake", "words", "remedy"), REMEDIES, ids=[words for _, words, _ in REMEDIES])
def test_the_remedy_gives_the_right_radius(mistake, words, remedy):
    with pytest.raises((TypeError, ValueError), match=re.escape(words)):
        mistake()
    found = remedy()
    torch.testing.assert_close(found, torch.full_like(found, 5), rtol=1e-6, atol=0)


def test_one_point_of_a_sphere_is_not_called_numbers_on_a_line():
    with pytest.raises(ValueError, match=r"use points\[None\]\.$"):
        enclosing_ball([0.6, 0.8], geoopt.Sphere())


def test_an_object_array_of_numbers_is_read_and_any_other_is_named():
    assert radius(np.array([[0, 0.0], [3, 4.0]], dtype=object)) == pytest.approx(2.5)
    with pytest.raises(TypeError, match="dtype object"):
        radius(np.array([[0, None], [3, 4.0]]))


@pytest.mark.parametrize("other", [geoopt.PoincareBall(c=0.5), geoopt.Euclidean(1)], ids=["curvature", "kind"])
def test_points_on_two_manifolds_raise(other):
    manifold, points = place("poincare", [0.0, 0.7])
    x, y = (geoopt.ManifoldTensor(point, manifold=own) for point, own in zip(points, (manifold, other), strict=True))
    for mistake in (lambda: distance(x, y), lambda: enclosing_ball([x, y])):
        with pytest.raises(ValueError, match=r"two different manifolds, PoincareBall \(-1\) and"):
            mistake()
    assert_equals(distance(x, y, manifold), 0.7)


def test_equal_manifolds_need_not_be_one_object():
    x, y = (geoopt.ManifoldTensor([value], manifold=geoopt.PoincareBall()) for value in (0.0, 0.5))
    assert distance(x, y).item() == pytest.approx(math.log(3))
    assert distance([0.0], y).item() == pytest.approx(math.log(3))
