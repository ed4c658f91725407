import math

import geoopt
import numpy as np
import pytest
import torch
from geometries import EXACT_CASES, POINCARE, HalfPlane, label, randn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from torchmeb import BallWarning, Exact, Geodesic, Status, distance, enclosing_ball, streaming_ball


@pytest.fixture
def small_chunks(monkeypatch):
    """A few thousand points then overflow the reserve many times."""
    monkeypatch.setattr("torchmeb._scale.batches.CHUNK", 1024)
    monkeypatch.setattr("torchmeb._scale.candidates.CHUNK", 1024)


def shuffled(*tensors, **options):
    generator = torch.Generator().manual_seed(0)
    return DataLoader(TensorDataset(*tensors), batch_size=64, shuffle=True, generator=generator, **options)


def passes_over(*versions):
    """A stream that gives each version of its data in turn."""
    remaining = iter(versions)
    return lambda: next(remaining).split(50)


def assert_is_the_ball_of(ball, points, manifold=None, rtol=1e-10):
    whole = enclosing_ball(points, manifold)
    assert ball.status == Status.OK
    assert distance(ball.center.double(), points.double(), manifold).max() <= ball.radius
    assert ball.radius.double() - ball.gap <= whole.radius
    assert ball.gap <= rtol * ball.radius
    assert ball.radius.item() == pytest.approx(whole.radius.item(), rel=rtol)


def late_surprise():
    """The first pass drops the middle of this set, and the end then moves the centre far from it."""
    return torch.cat([randn(3000, 6) * torch.tensor([9.0, 1, 1, 1, 1, 1]), 500 * torch.eye(6)[1:2]])


@pytest.mark.parametrize("case", EXACT_CASES, ids=label)
def test_a_stream_has_the_ball_of_all_its_points(case, small_chunks):
    points = case.embed(0.6 * randn(1200, case.freedom))
    ball = streaming_ball(points.split(97), case.manifold())
    assert_is_the_ball_of(ball, points, case.manifold(), rtol=1e-9)
    assert ball.radius.item() == pytest.approx(case.distances(ball.center, points).max(), rel=1e-9)
    assert ball.steps <= 5


def test_the_radius_is_the_optimum_of_a_general_purpose_solver(small_chunks):
    points = POINCARE.sample(400)
    ball = streaming_ball(points.split(7), POINCARE.manifold())
    assert ball.radius.item() == pytest.approx(POINCARE.optimum(points), rel=1e-7)


def test_a_shuffled_loader_of_tuples_gives_its_first_tensor():
    points = randn(1000, 5)
    assert_is_the_ball_of(streaming_ball(shuffled(points, torch.arange(1000))), points)


def test_a_read_only_memory_map_is_streamed(tmp_path):
    points = randn(40_000, 8).float()
    np.save(tmp_path / "points.npy", points.numpy())
    assert_is_the_ball_of(streaming_ball([np.load(tmp_path / "points.npy", mmap_mode="r")]), points, rtol=1e-6)


@pytest.mark.parametrize("order", ["outwards", "inwards", "sideways"])
def test_sorted_points_take_few_passes(order, small_chunks):
    points = randn(6000, 8)
    key = {"outwards": points.norm(dim=-1), "inwards": -points.norm(dim=-1), "sideways": points[:, 0]}[order]
    ball = streaming_ball(points[key.argsort()].split(100))
    assert_is_the_ball_of(ball, points)
    assert ball.steps <= 5


@pytest.mark.parametrize("offset", [0.0, 100.0])
def test_points_that_are_cospherical_but_for_rounding_settle(offset, small_chunks):
    points = (torch.nn.functional.normalize(randn(5000, 8), dim=-1) + offset).float()
    ball = streaming_ball([points])
    assert_is_the_ball_of(ball, points, rtol=1e-6 * (1 + offset))
    assert ball.steps <= 5


def test_copies_of_one_point_have_radius_zero():
    ball = streaming_ball([POINCARE.sample(1).expand(20_000, 3)], POINCARE.manifold())
    assert (ball.radius, ball.gap, ball.status) == (0, 0, Status.OK)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.int64])
def test_other_dtypes_come_back_as_the_local_call_gives_them(dtype):
    points = (50 * randn(500, 3)).to(dtype)
    with torch.autocast("cpu"), torch.inference_mode():
        ball = streaming_ball(points.split(64))
    assert ball.center.dtype == ball.radius.dtype == enclosing_ball(points).radius.dtype
    assert_is_the_ball_of(ball, points, rtol=1e-6)


def test_a_function_may_compute_the_batches_and_reuse_its_buffer():
    points, scale = randn(300, 2), torch.tensor(2.0, requires_grad=True)

    def batches():
        buffer = torch.empty(100, 2, dtype=torch.float64)
        for part in points.split(100):
            yield buffer.copy_(part * scale)

    ball = streaming_ball(batches)
    assert_is_the_ball_of(ball, 2 * points)
    assert not ball.radius.requires_grad
    assert ball.weights.shape == (0,)


def test_manifold_tensors_name_their_manifold():
    points = POINCARE.sample(50)
    ball = streaming_ball([geoopt.ManifoldTensor(points, manifold=POINCARE.manifold())])
    assert_is_the_ball_of(ball, points, POINCARE.manifold())


def test_no_tensor_grows_with_the_stream(small_chunks):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Largest() as largest:
        streaming_ball(lambda: (randn(100, 4, seed=seed) + seed / 50 for seed in range(200)))
    assert 1024 <= largest.size <= 2048  # the stream has 80,000 coordinates


def test_too_few_passes_give_an_enclosing_ball_with_a_true_gap(small_chunks):
    points = late_surprise()
    with pytest.warns(BallWarning, match="max_passes"):
        ball = streaming_ball([points], max_passes=2)
    assert (ball.status, ball.steps) == (Status.STEP_LIMIT, 2)
    assert ball.radius - ball.gap <= enclosing_ball(points).radius < ball.radius
    assert (points - ball.center).norm(dim=-1).max() <= ball.radius
    assert_is_the_ball_of(streaming_ball([points]), points)


def test_tol_bounds_the_gap_and_saves_passes(small_chunks):
    points = late_surprise()
    ball = streaming_ball([points], solver=Exact(tol=5.0))
    assert ball.status == Status.OK
    assert ball.radius - enclosing_ball(points).radius <= ball.gap <= 5
    assert ball.steps < streaming_ball([points]).steps


def test_a_tol_below_the_dtype_is_reported():
    with pytest.warns(BallWarning, match="float64"):
        assert streaming_ball([randn(99, 3).float()], solver=Exact(tol=1e-12)).status == Status.STEP_LIMIT


@pytest.mark.parametrize("degrees", [100, 150])
def test_a_cap_wider_than_a_hemisphere_gets_a_good_ball_and_says_so(degrees):
    points = torch.nn.functional.normalize(randn(50_000, 4), dim=-1)
    points = points[points[:, 0] > math.cos(math.radians(degrees))]
    with pytest.warns(BallWarning, match="NONCONVEX"):
        ball = streaming_ball([points], geoopt.Sphere())
    assert ball.status == Status.NONCONVEX
    assert (points @ ball.center).min().acos() <= ball.radius <= math.radians(degrees + 1)
    assert ball.radius - ball.gap <= math.radians(degrees)


@pytest.mark.parametrize("change", ["one bit", "traded coordinates", "two signs", "a repeat"])
def test_any_change_between_passes_is_an_error(change):
    points = randn(200, 4)
    other = points.clone()
    if change == "one bit":
        other[7, 1] = other[7, 1].nextafter(other[7, 1] + 1)
    elif change == "traded coordinates":
        other[[3, 9], 0] = other[[9, 3], 0]
    elif change == "two signs":
        other[5, :2] *= -1
    else:
        other[0] = other[1]
    with pytest.raises(ValueError, match="pass 2 gave other points"):
        streaming_ball(passes_over(points, other))


def test_drop_last_with_shuffle_is_named():
    with pytest.raises(ValueError, match="drop_last with shuffle"):
        streaming_ball(shuffled(randn(100, 2), drop_last=True))


def test_one_shot_iterators_are_refused_even_in_disguise():
    iterator = iter(randn(100, 2).split(10))
    with pytest.raises(TypeError, match="only once"):
        streaming_ball(iterator)
    with pytest.raises(ValueError, match="gave 100 points, and pass 2 gave 0"):
        streaming_ball(lambda: iterator)


@pytest.mark.parametrize(("value", "cause"), [(math.nan, "holds a NaN"), (9.0, "is off the manifold")])
def test_an_invalid_point_is_named_or_gives_nan(value, cause, small_chunks):
    points = POINCARE.sample(1500)
    points[1234, 1] = value
    with pytest.raises(ValueError, match=f"Point 1,234 of the stream {cause}"):
        streaming_ball(points.split(100), POINCARE.manifold())
    ball = streaming_ball(points.split(100), POINCARE.manifold(), check=False)
    assert ball.status == Status.INVALID
    assert ball.radius.isnan()
    assert ball.center.isnan().all()


def test_batches_of_no_points_give_the_empty_ball():
    ball = streaming_ball([torch.empty(0, 3)], geoopt.Sphere())
    assert (ball.status, ball.radius, ball.center.norm()) == (Status.EMPTY, 0, 1)


POINTS = randn(6, 2)


@pytest.mark.parametrize(
    ("batches", "options", "error", "text"),
    [
        ([], {}, ValueError, "no batch"),
        (POINTS, {}, ValueError, r"pass \[array\]"),
        (DataLoader(POINTS.tolist(), batch_size=3), {}, ValueError, "Each batch must be"),
        ([{"points": POINTS}], {}, TypeError, "mapping"),
        ([POINTS, POINTS.float()], {}, ValueError, "same kind of point"),
        ([POINTS, POINTS[:, :1]], {}, ValueError, "same kind of point"),
        ([POINTS], {"solver": Geodesic()}, ValueError, "Geodesic cannot be combined with streaming_ball"),
        ([POINTS.abs()], {"manifold": HalfPlane()}, ValueError, "streaming_ball cannot be combined with this"),
        ([POINTS], {"max_passes": 1}, ValueError, "at least 2"),
        ([POINTS], {"group": object()}, ValueError, "group cannot be combined with sync_dist=False"),
    ],
)
def test_bad_arguments_are_explained(batches, options, error, text):
    with pytest.raises(error, match=text):
        streaming_ball(batches, **options)


def test_the_progress_bar_is_optional(capsys):
    streaming_ball([POINTS])
    assert capsys.readouterr().err == ""
    streaming_ball([POINTS], progress=True)
    assert "pass 2: 100%" in capsys.readouterr().err
