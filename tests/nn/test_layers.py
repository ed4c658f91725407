import math

import geoopt
import pytest
import torch
from geodesic_lines import assert_equals, on_every_line, place

from torchmeb import Geodesic, Status
from torchmeb.nn import BallClassifier, BallDetector, BallPool, MinimalEnclosingBall


def cloud(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@on_every_line
def test_the_pool_gives_each_intervals_middle_and_half_length(line):
    manifold, points = place(line, [[0.1, 0.9, 0.4], [0.2, math.nan, 0.4]])
    center, radius = BallPool(manifold)(points, torch.tensor([[True, True, True], [True, False, True]]))
    assert_equals(center, place(line, [0.5, 0.3])[1])
    assert_equals(radius, [0.4, 0.1])


def test_the_module_passes_its_options_on():
    points = torch.tensor([[0.0], [1.0], [5.0]], dtype=torch.float64)
    assert_equals(MinimalEnclosingBall()(points, radii=points.new_tensor([0, 3, 1])).radius, 4.0)
    assert_equals(MinimalEnclosingBall(nu=1.0)(points).center, [2.0])
    assert MinimalEnclosingBall(solver=Geodesic(steps=7))(points).steps == 7
    assert MinimalEnclosingBall(check=False)(points / 0).status == Status.INVALID
    with pytest.raises(ValueError, match="point"):
        MinimalEnclosingBall()(points / 0)


@on_every_line
def test_logits_are_signed_distances_whether_fitted_or_few_shot(line):
    manifold, support = place(line, [0.0, 0.6, 0.4, math.nan])
    labels, queries = torch.tensor([2, 0, 2, -100]), place(line, [[0.1], [0.9]])[1]
    expected = [[[-0.5, -math.inf, 0.1]], [[-0.3, -math.inf, -0.5]]]
    classifier = BallClassifier(manifold, num_classes=3)
    assert_equals(classifier(queries, support, labels), expected)
    assert not classifier.fitted
    classifier.fit(support, labels)
    assert_equals(classifier(queries), expected)


def test_few_shot_gradients_match_finite_differences_though_a_class_is_absent():
    classifier = BallClassifier(geoopt.PoincareBall(), num_classes=3).double()
    labels = torch.tensor([0, 2] * 4)

    def episode(points):
        return torch.nn.functional.cross_entropy(classifier(points[8:], points[:8], labels), labels[:4])

    assert torch.autograd.gradcheck(episode, (0.25 * cloud(12, 2)).requires_grad_())


@on_every_line
def test_the_detector_scores_by_the_distance_outside(line):
    manifold, points = place(line, [0.2, 0.6, 0.3])
    detector = BallDetector(manifold)
    detector.fit(points)
    queries = place(line, [0.0, 0.4, 0.55, 0.9, math.nan])[1]
    assert_equals(detector(queries), [0.2, -0.2, -0.05, 0.3, math.nan])
    assert detector.is_outlier(queries).tolist() == [True, False, False, True, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("nu", [None, 0.1])
@pytest.mark.parametrize("manifold", [geoopt.Euclidean(1), geoopt.PoincareBall(), geoopt.Lorentz()])
def test_the_detector_flags_at_most_its_share_of_the_fitted_points(manifold, nu, dtype):
    for tangents in 0.5 * cloud(5, 100, 6, dtype=dtype):
        points = manifold.projx(tangents / (3 if isinstance(manifold, geoopt.PoincareBall) else 1))
        detector = BallDetector(manifold, nu=nu)
        detector.fit(points)
        assert detector.is_outlier(points).sum() <= (nu or 0) * 100


def test_balls_fitted_in_inference_mode_serve_training_later():
    detector, query = BallDetector(), torch.tensor([3.0, 4.0], requires_grad=True)
    with torch.inference_mode():
        detector.fit(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]))
    detector(query).backward()
    assert not detector.center.is_inference()
    torch.testing.assert_close(query.grad, torch.tensor([0.6, 0.8]))


def test_a_stored_centre_follows_a_learnable_curvature():
    manifold = geoopt.Lorentz(learnable=True).double()
    detector = BallDetector(manifold)
    detector.fit(place("lorentz", [-0.5, 0.5])[1])
    with torch.no_grad():
        manifold.k.fill_(4.0)
    assert_equals(detector(2 * place("lorentz", 1.0)[1]), 2 - 0.5)


class LogLine(geoopt.Euclidean):
    """Positive numbers with the distance |log(y/x)|. A point has no dimension."""

    def dist(self, x, y, *, keepdim=False):
        return (y / x).log().abs()

    def logmap(self, x, y):
        return x * (y / x).log()

    def expmap(self, x, u):
        return x * (u / x).exp()

    def inner(self, x, u, v=None, *, keepdim=False):
        return u * (u if v is None else v) / x**2

    def origin(self, *size, dtype=None, device=None, seed=42):
        return torch.ones(*size, dtype=dtype, device=device)


def test_points_without_dimensions_come_in_batches():
    points, queries = torch.tensor([1.0, 4.0]), torch.tensor([[2.0, 8.0, 1.0]])
    halfway = Geodesic(steps=1, step_size=0.5)
    detector = BallDetector(LogLine(), point_shape=(), solver=halfway)
    classifier = BallClassifier(LogLine(), num_classes=1, solver=halfway)
    detector.fit(points)
    classifier.fit(points, [0, 0])
    expected = math.log(2) * torch.tensor([[-1.0, 1.0, 0.0]])
    torch.testing.assert_close((detector(queries), classifier(queries)), (expected, -expected[..., None]))


def fitted_detector():
    detector = BallDetector()
    detector.fit(cloud(4, 2))
    return detector


def sphere_tensor():
    return geoopt.ManifoldTensor(torch.eye(3), manifold=geoopt.Sphere())


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: BallPool()(cloud(2, 2), num_groups=2), ValueError, "Pass index too"),
        (lambda: BallDetector()(cloud(2, 2)), RuntimeError, "Call fit"),
        (lambda: BallClassifier(num_classes=2)(cloud(2, 2)), RuntimeError, "Call fit"),
        (lambda: BallClassifier(num_classes=None), ValueError, "num_classes"),
        (lambda: BallClassifier(num_classes=2)(cloud(2, 2), cloud(2, 2)), ValueError, "support_labels"),
        (lambda: BallClassifier(num_classes=2).fit(cloud(1, 2), [-100]), ValueError, "at least one point"),
        (lambda: BallDetector().fit(cloud(0, 2)), ValueError, "at least one point"),
        (lambda: BallDetector().fit(cloud(3, 4, 2)), ValueError, "one set"),
        (lambda: BallDetector().fit(sphere_tensor()), ValueError, "Pass the manifold"),
        (lambda: fitted_detector()(cloud(3, 1)), ValueError, "centre's shape"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
