import math

import pytest
import torch
from geodesic_lines import assert_equals, on_every_line, place

from torchmeb.nn import BallClassifier, BallDetector


def column(values):
    return torch.as_tensor(values, dtype=torch.float64)[:, None]


def unit_detector():
    detector = BallDetector()
    detector.fit(column([-1, 1]))
    return detector


def two_classes(**options):
    """[-1, 1] and [8, 12], and a class with no point."""
    classifier = BallClassifier(num_classes=3, **options)
    classifier.fit(column([-1, 1, 8, 12]), [0, 0, 1, 1])
    return classifier


@pytest.mark.parametrize(
    ("count", "alpha", "missed"), [(9, 0.1, 1), (19, 0.1, 2), (18, 0.1, 1), (9, 0.7, 7), (2, 1 / 3, 1), (24, 0.28, 7)]
)
def test_the_guarantee_holds_exactly_over_every_choice_of_the_new_point(count, alpha, missed):
    """Exchangeability makes each of the n + 1 points the new one equally often, and ⌊α(n + 1)⌋ are then missed."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(2, (count + 1,), generator=generator)
    points = 10 * labels[:, None] + 3 * torch.randn(count + 1, 1, dtype=torch.float64, generator=generator)
    detector, classifiers = unit_detector(), [two_classes(), two_classes(score="center")]
    misses = torch.zeros(3)
    for new in range(count + 1):
        rest = torch.arange(count + 1) != new
        detector.calibrate(points[rest], alpha)
        misses[0] += detector.is_outlier(points[new])
        for number, classifier in enumerate(classifiers, 1):
            classifier.calibrate(points[rest], labels[rest], alpha)
            misses[number] += ~classifier.predict_set(points[new])[labels[new]]
    assert misses.tolist() == [missed] * 3


@on_every_line
def test_a_calibrated_detector_scores_against_the_new_radius_until_a_refit(line):
    manifold, points = place(line, [-0.1, 0.1])
    detector, (_, query) = BallDetector(manifold), place(line, 0.5)
    detector.fit(points)
    detector.calibrate(place(line, [0.3, -0.7, 0.9, 0.2])[1], alpha=0.4)
    assert_equals(detector(query), 0.5 - 0.7)
    detector.fit(points)
    assert_equals(detector(query), 0.5 - 0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_repeated_point_is_covered_in_a_batch_of_any_size(dtype):
    manifold, points = place("poincare", torch.linspace(-3, 3, 40))
    points, classifier = points.to(dtype), BallClassifier(manifold, num_classes=10)
    classifier.fit(points[::2], torch.arange(20) % 10)
    for point in points[1::2]:
        classifier.calibrate(point[None], [0], alpha=0.5)
        assert classifier.predict_set(point.expand(1000, 2))[:, 0].all()


def test_the_centre_score_ignores_the_radii():
    query = column([4.9])
    assert_equals(two_classes()(query), [[-3.9, -3.1, -math.inf]])
    assert_equals(two_classes(score="center")(query), [[-4.9, -5.1, -math.inf]])
    few_shot = BallClassifier(num_classes=3, score="center")(query, column([-1, 1, 8, 12]), [0, 0, 1, 1])
    assert_equals(few_shot, [[-4.9, -5.1, -math.inf]])


def test_sets_hold_the_classes_within_the_threshold_and_are_saved():
    classifier, fresh = two_classes(score="center"), BallClassifier(num_classes=3, score="center")
    classifier.calibrate(column([6, 9, math.nan]), [0, 1, -100], alpha=0.4)
    fresh.load_state_dict(classifier.state_dict())
    sets = fresh.predict_set(column([0, 5, 7, 30, math.nan]))
    assert sets.int().tolist() == [[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 0], [0, 0, 0]]


def test_a_refit_drops_the_classifiers_calibration():
    classifier = two_classes()
    classifier.calibrate(column([0]), [0], alpha=0.5)
    classifier.fit(column([0, 1]), [0, 1])
    with pytest.raises(RuntimeError, match="Call calibrate"):
        classifier.predict_set(column([0]))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: unit_detector().calibrate(column(range(18)), 0.05), ValueError, "at least 19 .* there are 18"),
        (lambda: two_classes().calibrate(column([0, 0]), [0, -100], 0.4), ValueError, "at least 2 .* there are 1"),
        (lambda: two_classes().calibrate(column([]), [], 0.4), ValueError, "there are 0"),
        (lambda: unit_detector().calibrate(column([0]), 1), ValueError, r"in \(0, 1\)"),
        (lambda: unit_detector().calibrate(column([0]), "0.5"), TypeError, "alpha must be a number"),
        (lambda: unit_detector().calibrate(column([0, math.nan]), 0.5), ValueError, "1 of the 2 .* NaN"),
        (lambda: unit_detector().calibrate(torch.zeros(3, 3, 1), 0.5), ValueError, "one set"),
        (lambda: BallDetector().calibrate(column([0]), 0.5), RuntimeError, "Call fit"),
        (lambda: two_classes().calibrate(column([0]), [2], 0.5), ValueError, "classes that have no ball"),
        (lambda: two_classes().calibrate(column([0]), [3], 0.5), ValueError, "Label 3 is outside"),
        (lambda: two_classes(score="centre"), ValueError, "score must be"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
