"""`kernel_ball` against scikit-learn, closed forms, explicit features and finite differences."""

import math

import mpmath
import numpy as np
import pytest
import torch
from geometries import randn
from sklearn.datasets import make_moons
from sklearn.svm import OneClassSVM

from torchmeb import Status, enclosing_ball, kernel_ball
from torchmeb.solvers import select


@pytest.fixture(params=["the CPU kernel", "tensor operations"], autouse=True)
def route(request, monkeypatch):
    """A GPU takes the second."""
    if request.param == "tensor operations":
        monkeypatch.setattr(select, "_unavailable", {select.BACKENDS["numba"]: "set aside"})
    else:
        monkeypatch.delattr(select.kernel_balls, "solve_gram")


def rbf(first, second, gamma=2.0):
    return torch.exp(-gamma * (first.unsqueeze(-2) - second.unsqueeze(-3)).square().sum(-1))


def moons(count, seed=0):
    return torch.tensor(make_moons(count, noise=0.1, random_state=seed)[0])


@pytest.mark.parametrize("nu", [0.003, 0.0512, 0.401])
def test_an_rbf_ball_scores_new_points_as_a_one_class_svm_does(nu):
    points, queries = moons(500), 2 * randn(50, 2)
    gram = rbf(points, points)
    ball = kernel_ball(gram, nu=nu)
    svm = OneClassSVM(gamma=2.0, nu=nu, tol=1e-10).fit(points)
    squares = 1 - 2 * rbf(queries, points) @ ball.center + ball.center @ gram @ ball.center
    # libsvm's coefficients sum to νn, and it caches the kernel in float32.
    theirs = 2 * torch.tensor(svm.decision_function(queries)) / (nu * len(points))
    torch.testing.assert_close(ball.radius**2 - squares, theirs, rtol=0, atol=1e-6)
    assert ball.weights.nonzero().flatten().tolist() == svm.support_.tolist()
    assert ball.gap < 1e-12


@pytest.mark.parametrize("nu", [None, 0.01, 0.25, 0.33, 1.0])
@pytest.mark.parametrize(("count", "width"), [(1, 3), (12, 2), (12, 40), (300, 3)])
def test_a_linear_kernel_gives_the_ball_of_the_points(count, width, nu):
    points, mask = randn(2, 2, count, width) + 3, randn(2, 2, count, seed=1) < 1
    gram = (points @ points.mT).masked_fill(~mask.unsqueeze(-1), math.nan)
    ball, flat = kernel_ball(gram, mask=mask, nu=nu), enclosing_ball(points, mask=mask, nu=nu)
    torch.testing.assert_close((ball.center.unsqueeze(-2) @ points).squeeze(-2), flat.center, rtol=0, atol=1e-9)
    torch.testing.assert_close(ball.radius, flat.radius, rtol=0, atol=1e-9)
    assert torch.equal(ball.status, flat.status)
    assert ball.gap.max() < 1e-10


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scale", [2.0**-100, 1.0, 2.0**100])
def test_the_gap_brackets_the_radius_of_a_regular_simplex(dtype, scale):
    ball = kernel_ball(scale * (torch.eye(7, dtype=dtype) + 3))
    radius, gap = mpmath.mpf(ball.radius.item()), mpmath.mpf(ball.gap.item())
    with mpmath.workdps(40):
        assert radius - gap <= mpmath.sqrt(mpmath.mpf(scale) * 6 / 7) <= radius
    assert gap < 100 * torch.finfo(ball.radius.dtype).eps * radius


@pytest.mark.parametrize("nu", [np.float32(0.7), float(np.float32(0.7)), torch.tensor(0.7), 0.7 + 1e-7, 0.7 - 1e-6])
def test_the_radius_and_its_gradient_belong_to_the_point_of_the_right_rank(nu):
    points = randn(8, 10, 2).requires_grad_()
    ball = kernel_ball(points @ points.mT, nu=nu)
    center = ball.center.unsqueeze(-2) @ points
    expected = (points - center).norm(dim=-1).sort(descending=True).values[:, 6 if nu == 0.7 - 1e-6 else 7]
    torch.testing.assert_close(ball.radius, expected)
    gradients = (torch.autograd.grad(radius.sum(), points, retain_graph=True)[0] for radius in (ball.radius, expected))
    torch.testing.assert_close(*gradients)


def test_sample_weights_give_the_weighted_one_class_svm():
    points, queries, weights, nu = moons(200), 2 * randn(50, 2), randn(200).exp(), 0.3
    gram = rbf(points, points)
    ball = kernel_ball(gram, nu=nu, sample_weight=weights)
    svm = OneClassSVM(gamma=2.0, nu=nu, tol=1e-10).fit(points, sample_weight=weights.numpy())
    squares = 1 - 2 * rbf(queries, points) @ ball.center + ball.center @ gram @ ball.center
    theirs = 2 * torch.tensor(svm.decision_function(queries)) / (nu * weights.sum())
    torch.testing.assert_close(ball.radius**2 - squares, theirs, rtol=0, atol=1e-6)
    assert ball.weights.nonzero().flatten().tolist() == svm.support_.tolist()


@pytest.mark.parametrize("nus", [None, [0.05, 0.25, 0.4, 1.0]])
def test_a_whole_weight_is_that_many_copies_and_each_set_has_its_nu(nus):
    points, copies = randn(4, 9, 2), torch.tensor([3, 0, 1, 2, 5, 1, 0, 4, 4])
    gram = rbf(points, points, 0.3).index_fill(-1, torch.tensor(1), math.nan)
    ball = kernel_ball(gram, nu=nus, sample_weight=copies.expand(4, 9))
    for k, repeated in enumerate(points.repeat_interleave(copies, 1)):
        expected = kernel_ball(rbf(repeated, repeated, 0.3), nu=nus and nus[k])
        torch.testing.assert_close(ball.radius[k], expected.radius)
        torch.testing.assert_close(ball.center[k] @ points[k], expected.center @ repeated)


@pytest.mark.parametrize(
    ("weight", "nu", "message"),
    [
        (-1.0, None, "point 2 has sample_weight -1"),
        (math.inf, 0.5, "sample_weight inf"),
        (1.0, [0.5, 1.5], "nu is 1.5"),
    ],
)
def test_a_bad_weight_or_nu_is_named_and_spares_the_rest(weight, nu, message):
    options = {"nu": nu, "sample_weight": [[1, 1, 1], [1, 1, weight]]}
    with pytest.raises(ValueError, match=f"In set 1, .*{message}"):
        kernel_ball(torch.eye(3).expand(2, 3, 3), **options)
    ball = kernel_ball(torch.eye(3).expand(2, 3, 3), check=False, **options)
    assert ball.radius.tolist() == pytest.approx([math.sqrt(2 / 3), math.nan], nan_ok=True)


def test_more_support_than_a_working_set_holds():
    ball = kernel_ball(torch.eye(300, dtype=torch.float64))
    torch.testing.assert_close(ball.center, torch.full_like(ball.center, 1 / 300))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("count", "nu"), [(300, None), (300, 0.2), (600, 0.1)])
def test_a_matrix_that_is_indefinite_by_rounding_is_ordinary_in_any_dtype(dtype, count, nu):
    gram = rbf(moons(count), moons(count), 0.3)
    assert torch.linalg.eigvalsh(gram.to(dtype).double())[0] < -1e-8
    expected = pytest.approx(kernel_ball(gram, nu=nu).radius.item(), abs=10 * torch.finfo(dtype).eps)
    for cast in {dtype, torch.float32, torch.float64}:
        assert kernel_ball(gram.to(dtype).to(cast), nu=nu).radius.item() == expected


@pytest.mark.parametrize(("diagonal", "neighbour"), [(1, 1), (1, 0.75), (201, 101)])
def test_short_numbers_are_not_taken_for_rounded_ones(diagonal, neighbour):
    ring = torch.eye(100, dtype=torch.float64).roll(1, 0)
    with pytest.raises(ValueError, match="eigenvalue -"):
        kernel_ball(diagonal * torch.eye(100) + neighbour * (ring + ring.T))


@pytest.mark.parametrize("value", [0.0, 0.3])
def test_copies_of_one_point_have_radius_zero_and_finite_gradients(value):
    gram = torch.full((5, 5), value, requires_grad=True)
    ball = kernel_ball(gram)
    assert ball.radius == ball.gap == 0
    (ball.radius + ball.center[0]).backward()
    assert gram.grad.isfinite().all()


def test_a_singular_kernel_with_duplicates_gives_the_gradients_of_its_points():
    points = randn(9, 3).requires_grad_()
    doubled = points.repeat(2, 1)
    ball, flat = kernel_ball(doubled @ doubled.T), enclosing_ball(points)
    (own,) = torch.autograd.grad(ball.radius + (ball.center @ doubled).sin().sum(), points)
    torch.testing.assert_close(own, torch.autograd.grad(flat.radius + flat.center.sin().sum(), points)[0])


def spoiled(kind):
    points = randn(40, 3)
    gram = rbf(points, points, 0.01)
    if kind == "NaN":
        gram[3, 7] = math.nan
    elif kind == "infinity":
        gram[3, 7] = gram[7, 3] = -math.inf
    elif kind == "not symmetric":
        gram = rbf(points, points.flip(0) + 1)
    elif kind == "eigenvalue -9.98e-09":
        gram -= 1e-8 * torch.eye(40)
    else:
        gram = -gram
    return gram


@pytest.mark.parametrize("kind", ["NaN", "infinity", "not symmetric", "eigenvalue -9.98e-09", "eigenvalue -3"])
def test_an_invalid_matrix_is_explained_and_spares_the_rest(kind):
    grams = torch.stack([torch.eye(40), spoiled(kind), torch.eye(40)]).requires_grad_()
    mask = torch.tensor([[True], [True], [False]]).expand(3, 40)
    with pytest.raises(ValueError, match=f"In set 1, .*{kind}"):
        kernel_ball(grams, mask=mask)
    ball = kernel_ball(grams, mask=mask, check=False)
    assert ball.status.tolist() == [Status.OK, Status.INVALID, Status.EMPTY]
    assert ball.radius.tolist() == pytest.approx([math.sqrt(39 / 40), math.nan, 0], nan_ok=True)
    assert torch.autograd.grad(ball.radius[0] + ball.radius[2], grams, retain_graph=True)[0].isfinite().all()
    assert torch.autograd.grad(ball.radius[1], grams)[0][1].isnan().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("fault", ["sigmoid", "one direction", "noise", "one pair", "one entry", "one NaN"])
def test_a_matrix_too_large_for_a_proof_is_still_tested(fault, dtype):
    points, direction = randn(700, 2), randn(700, seed=1)
    gram = torch.tanh(points @ points.T + 1) if fault == "sigmoid" else rbf(points, points, 0.5)
    if fault == "one direction":
        gram -= 0.01 * direction.outer(direction)
    elif fault == "noise":
        gram = torch.eye(700) + 0.04 * (randn(700, 700).triu(1) + randn(700, 700).triu(1).T)
    elif fault == "one pair":
        gram = torch.eye(700)
        gram[1, 2] = gram[2, 1] = -1.1
    elif fault != "sigmoid":
        gram[1, 2] += 0.005 if fault == "one entry" else math.nan
    assert kernel_ball(gram.to(dtype), nu=0.1, check=False).status == Status.INVALID


@pytest.mark.parametrize("fault", ["threshold", "nearest neighbours", "truncated parabola"])
def test_a_sparsified_kernel_is_refused_though_its_leading_block_is_definite(fault):
    points = randn(1500, 50)
    squares = torch.cdist(points, points).square()
    squares = (squares + squares.T) / (2 * squares.median())
    gram = (-4 * squares).exp()
    if fault == "threshold":
        gram = gram * (gram > 0.1)
    elif fault == "nearest neighbours":
        kept = gram >= gram.topk(20).values[:, -1:]
        gram = gram * (kept | kept.T)
    else:
        gram = (1 - 1.69 * squares).clamp(min=0)
    assert torch.linalg.eigvalsh(gram)[0] < -1e-3 < 0 < torch.linalg.eigvalsh(gram[:320, :320])[0]
    assert kernel_ball(gram, nu=0.1, check=False).status == Status.INVALID


def test_the_remedy_for_a_kernel_that_cancelled_works():
    def expanded(points):
        squares = points.square().sum(-1)
        return torch.exp(-2 * (squares[:, None] + squares - 2 * points @ points.T))

    points = (moons(200) + 100).float()
    with pytest.raises(ValueError, match="centred points in float64"):
        kernel_ball(expanded(points))
    points = points.double()
    right = kernel_ball(rbf(points, points)).radius
    torch.testing.assert_close(kernel_ball(expanded(points - points.mean(0))).radius, right)


@pytest.mark.parametrize("shape", [(0, 0), (2, 0, 0), (0, 3, 3)])
def test_no_points_give_empty_balls(shape):
    ball = kernel_ball(torch.empty(shape))
    assert ball.center.shape == ball.weights.shape == shape[:-1]
    assert ball.radius.shape == shape[:-2]
    assert (ball.status == Status.EMPTY).all()


def test_misuse_is_explained():
    with pytest.raises(ValueError, match=r"points @ points\.mT"):
        kernel_ball(randn(5, 2))
    with pytest.raises(ValueError, match="nu is the share"):
        kernel_ball(torch.eye(2), nu=2)
    with pytest.raises(ValueError, match="one entry per point"):
        kernel_ball(torch.eye(2), sample_weight=[1.0, 1.0, 1.0])
    with pytest.raises(ValueError, match="one for each set"):
        kernel_ball(torch.eye(2), nu=torch.tensor([0.5, 0.5]))


def test_a_field_may_be_changed_in_place_before_the_backward_pass():
    gram = torch.eye(2, dtype=torch.float64, requires_grad=True)
    ball = kernel_ball(gram)
    for field in (ball.center, ball.radius, ball.gap, ball.weights, ball.steps, ball.status):
        field.mul_(2)
    # R² = (K₁₁ + K₂₂ − K₁₂ − K₂₁)/4
    torch.testing.assert_close(torch.autograd.grad(ball.radius, gram)[0], (2 * gram - 1) / math.sqrt(8))


def test_the_caller_s_modes_change_nothing():
    gram = rbf(moons(20), moons(20)).float()
    before, plain = gram.clone(), kernel_ball(gram).radius
    with torch.autocast("cpu"), torch.inference_mode():
        assert kernel_ball(gram).radius == plain
    assert torch.compile(lambda gram: kernel_ball(gram).radius, backend="eager")(gram) == plain
    assert torch.equal(gram, before)
