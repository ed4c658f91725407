import math

import cvxpy
import geoopt
import pytest
import torch
from geodesic_lines import assert_equals, on_every_line, place

from torchmeb.nn import ContainmentLoss, RadiusLoss, SeparationLoss, SVDDLoss

# Label 40 is [0, 0.4], label -3 is [0.3, 0.9], label 7 is the point 0.35, and the NaN is ignored.
POSITIONS = [0.0, 0.3, 0.35, 0.4, math.nan, 0.9, 0.1, 0.5]
LABELS = torch.tensor([40, -3, 7, 40, -100, -3, 40, -3])
PAIRS = torch.tensor([[7, 40], [40, -3], [8, 40], [-100, 7], [40, 99]])

LABEL_LOSSES = {
    "radius": lambda manifold, **options: RadiusLoss(manifold, **options),
    "separation": lambda manifold, **options: SeparationLoss(manifold, **options),
    "containment": lambda manifold, **options: (
        lambda points, labels: ContainmentLoss(manifold, margin=1.0, **options)(points, labels, [[0, 1]])
    ),
}
every_label_loss = pytest.mark.parametrize("build", LABEL_LOSSES.values(), ids=LABEL_LOSSES)
hard_and_soft = pytest.mark.parametrize("nu", [None, 0.45])


def cloud(*shape):
    return 0.25 * torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def conic_objective(points, nu, center=None):
    """With b = R² − ‖c‖² the soft objective is a convex quadratic program."""
    points = points.numpy()
    c, b = cvxpy.Variable(points.shape[1]), cvxpy.Variable()
    excess = cvxpy.pos((points**2).sum(1) - 2 * points @ c - b)
    objective = b + cvxpy.sum_squares(c) + cvxpy.sum(excess) / (nu * len(points))
    constraints = [] if center is None else [c == center.numpy()]
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@on_every_line
def test_radius_loss_is_half_of_each_labels_interval(line):
    manifold, points = place(line, POSITIONS)
    assert_equals(RadiusLoss(manifold, reduction="none")(points, LABELS), [0.3, 0.0, 0.2])
    assert_equals(RadiusLoss(manifold, reduction="sum")(points, LABELS), 0.5)
    assert_equals(RadiusLoss(manifold)(points, LABELS), 0.5 / 3)


@on_every_line
def test_separation_loss_is_the_overlap_of_intervals(line):
    manifold, points = place(line, POSITIONS)
    assert_equals(SeparationLoss(manifold, margin=0.1, reduction="none")(points, LABELS), [0.15, 0.2, 0.15])
    assert_equals(SeparationLoss(manifold, margin=-0.07)(points, LABELS), 0.03 / 3)


def test_a_margin_may_be_learnt():
    loss = SeparationLoss(margin=torch.nn.Parameter(torch.tensor(0.1)), reduction="sum")
    loss(place("euclidean", POSITIONS)[1], LABELS).backward()
    assert loss.margin.grad == 3


@on_every_line
def test_containment_loss_is_how_far_the_child_sticks_out(line):
    manifold, points = place(line, POSITIONS)
    assert_equals(ContainmentLoss(manifold, reduction="none")(points, LABELS, PAIRS), [0, 0.3, 0, 0, 0])
    assert_equals(ContainmentLoss(manifold, margin=0.1)(points, LABELS, PAIRS), (0.05 + 0.4) / 2)


@on_every_line
def test_at_nu_one_the_losses_measure_the_variance(line):
    positions = torch.tensor([0.0, 0.1, 0.2, 0.9], dtype=torch.float64)
    manifold, points = place(line, positions)
    assert_equals(SVDDLoss(manifold, nu=1.0)(points), positions.var(correction=0))
    assert_equals(RadiusLoss(manifold, nu=1.0)(points, [5] * 4), positions.std(correction=0))


@on_every_line
@pytest.mark.parametrize(("nu", "expected"), [(None, 0.64), (0.1, 0.64), (0.5, 0.34), (0.375, 0.44), (1, 0.1725)])
def test_a_frozen_centre_gives_the_mean_of_the_largest_squared_distances(line, nu, expected):
    manifold, points = place(line, [0.0, 0.1, math.nan, 0.3, 0.9])
    loss = SVDDLoss(manifold, nu=nu, center=points[1])
    assert_equals(loss(points, mask=torch.tensor([True, True, False, True, True])), expected)


@pytest.mark.parametrize("nu", [0.01, 0.2, 0.33, 0.9])
def test_soft_losses_match_a_conic_solver(nu):
    points, labels = cloud(40, 3), torch.arange(40) % 2
    expected = torch.tensor([conic_objective(points[labels == k], nu) for k in (0, 1)], dtype=torch.float64)
    sets = torch.stack([points[::2], points[1::2]])
    assert_equals(SVDDLoss(nu=nu, reduction="none")(sets), expected)
    assert_equals(RadiusLoss(nu=nu, reduction="none")(sets), expected.sqrt())
    assert_equals(RadiusLoss(nu=nu, reduction="none")(points, labels), expected.sqrt())
    assert_equals(SVDDLoss(nu=nu, center=points[0])(points), conic_objective(points, nu, points[0]))


def test_fit_freezes_the_centre():
    loss = SVDDLoss(nu=None)
    points = torch.tensor([[0.0], [4.0]], dtype=torch.float64)
    assert_equals(loss(points + 1), 4.0)
    loss.fit(points)
    assert_equals(loss(points + 1), 9.0)


@pytest.mark.parametrize("loss", [RadiusLoss(), RadiusLoss(nu=0.5), SVDDLoss(), SVDDLoss(center=cloud(2))])
def test_padding_and_empty_sets_change_neither_loss_nor_gradient(loss):
    points = cloud(5, 2).requires_grad_()
    padded = torch.full((2, 7, 2), torch.nan, dtype=torch.float64)
    padded[1, 1:6] = points.detach()
    padded.requires_grad_()
    plain, masked = loss(points), loss(padded, mask=padded[..., 0].isfinite())
    assert_equals(masked, plain)
    (plain + masked).backward()
    assert_equals(padded.grad[1, 1:6], points.grad)
    assert (padded.grad[padded.isnan()] == 0).all()


def test_num_classes_fixes_the_shape_and_absent_classes_do_not_count():
    _, points = place("euclidean", [0.0, 0.4, 0.3, 0.9, 5.0])
    labels = torch.tensor([3, 3, 0, 0, 1])
    options = {"num_classes": 4, "ignore_index": 1}
    assert_equals(RadiusLoss(reduction="none", **options)(points, labels), [0.3, 0, 0, 0.2])
    assert_equals(RadiusLoss(**options)(points, labels), 0.25)
    assert_equals(SeparationLoss(reduction="none", **options)(points, labels), [0, 0, 1.1, 0, 0, 0])
    assert_equals(SeparationLoss(**options)(points, labels), 1.1)
    assert_equals(ContainmentLoss(**options)(points, labels, [[3, 0], [2, 0]]), 0.3)


@every_label_loss
@hard_and_soft
@pytest.mark.parametrize("labels", [[], [-100] * 3, [1] * 3], ids=["no points", "all ignored", "one point"])
def test_nothing_to_measure_gives_zero_with_a_zero_gradient(build, nu, labels):
    points = torch.full((len(labels), 2), 0.25, requires_grad=True)
    loss = build(geoopt.PoincareBall(), nu=nu)(points, labels)
    loss.backward()
    assert loss == 0
    assert (points.grad == 0).all()


@pytest.mark.filterwarnings("ignore:.*NaN for finite input")
@every_label_loss
@hard_and_soft
@pytest.mark.parametrize("bad", [math.nan, math.inf, 2.0])
@pytest.mark.parametrize("labels", [[0, 0, 1, 1], [5, 5, 5, 5]])
def test_an_invalid_point_gives_a_nan_loss_and_gradient(build, nu, bad, labels):
    points = cloud(4, 2)
    points[1, 0] = bad
    loss = build(geoopt.PoincareBall(), nu=nu)(points.requires_grad_(), labels)
    loss.backward()
    assert loss.isnan()
    assert points.grad.isnan().any()


@pytest.mark.parametrize("center", [None, torch.zeros(2)])
@hard_and_soft
def test_a_gradient_scaler_skips_the_step_after_an_overflow(center, nu):
    weight = torch.nn.Parameter(torch.ones(2))
    optimizer, scaler = torch.optim.SGD([weight], lr=0.1), torch.amp.GradScaler("cpu")
    points = torch.tensor([[0.0, 1.0], [torch.inf, 0.0], [1.0, 1.0]])
    loss = SVDDLoss(nu=nu, center=center)(points * weight)
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    assert loss.isnan()
    assert weight.tolist() == [1, 1]


def test_an_invalid_label_leaves_the_others_alone():
    _, points = place("euclidean", [math.nan, 0.0, 0.0, 1.0, 0.5, 0.9])
    labels = torch.tensor([0, 0, 1, 1, 2, 2])
    assert_equals(RadiusLoss(reduction="none")(points, labels), [math.nan, 0.5, 0.2])
    assert_equals(SeparationLoss(margin=0.0, reduction="none")(points, labels), [math.nan, math.nan, 0.5])


@every_label_loss
def test_check_names_an_invalid_point(build):
    with pytest.raises(ValueError, match="point"):
        build(None, check=True)(torch.tensor([[0.0], [torch.nan]]), [0, 1])


@every_label_loss
@hard_and_soft
def test_gradients_to_points_and_curvature_match_finite_differences(build, nu):
    manifold = geoopt.Stereographic(torch.tensor(-0.7, dtype=torch.float64), learnable=True)
    loss, labels = build(manifold, nu=nu), torch.tensor([0, 1, 0, 1, -100, 0, 1, 0, 1, 0])
    # gradcheck perturbs its inputs in place, so the manifold sees each change of k.
    assert torch.autograd.gradcheck(
        lambda points, _: loss(points, labels), (cloud(10, 2).requires_grad_(), manifold.k), fast_mode=True
    )


@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_soft_gradients_are_right_where_repeated_points_tie_on_the_edge(nu):
    loss = RadiusLoss(nu=nu)
    assert torch.autograd.gradcheck(lambda points: loss(points.repeat(2, 1)), cloud(6, 2).requires_grad_())


@pytest.mark.parametrize("nu", [None, 0.3, 0.5, 1.0])
@pytest.mark.parametrize("frozen", [False, True])
def test_svdd_gradients_on_spd_match_finite_differences(nu, frozen):
    loss = SVDDLoss(geoopt.SymmetricPositiveDefinite(), nu=nu, center=torch.eye(2) if frozen else None)
    assert torch.autograd.gradcheck(
        lambda roots: loss(torch.matrix_exp(roots + roots.mT)),
        cloud(6, 2, 2).requires_grad_(),
        fast_mode=True,
    )


@every_label_loss
@hard_and_soft
def test_a_manifold_parameter_names_its_own_manifold(build, nu):
    manifold, points, labels = geoopt.PoincareBall(), cloud(8, 2), torch.arange(8) % 2
    parameter = geoopt.ManifoldParameter(points, manifold)
    assert_equals(build(None, nu=nu)(parameter, labels), build(manifold, nu=nu)(points, labels))


@pytest.mark.parametrize(
    ("cls", "arguments", "expected"),
    [
        (RadiusLoss, [], 0.5),
        (SVDDLoss, [], 0.25),
        (SeparationLoss, [[0, 1, 1]], 0.6),
        (ContainmentLoss, [[0, 1, 1], [[0, 1]]], 0.4),
    ],
)
def test_a_calls_manifold_stands_in_for_the_modules_own(cls, arguments, expected):
    manifold, points = place("poincare", [0.0, 0.4, 1.0])
    loss = cls(geoopt.Sphere())
    assert_equals(loss(points, *arguments, manifold=manifold), expected)
    assert type(loss.manifold) is geoopt.Sphere


@every_label_loss
@hard_and_soft
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_unit_vectors_are_ordinary(build, nu, dtype):
    points = torch.nn.functional.normalize(1 + cloud(12, 3), dim=-1)
    labels = torch.tensor([0, 1, -100] * 4)
    loss = build(geoopt.Sphere(), nu=nu)
    rounded = loss(points.to(dtype), labels)
    assert rounded.dtype == torch.float32
    assert rounded.item() == pytest.approx(loss(points, labels).item(), abs=4 * torch.finfo(dtype).eps)


def test_embeddings_spread_over_the_whole_sphere_can_be_gathered():
    points = torch.nn.Parameter(cloud(16, 3))
    optimizer, loss = torch.optim.Adam([points], lr=0.02), RadiusLoss(geoopt.Sphere())
    radii = []
    for _ in range(80):
        optimizer.zero_grad()
        radius = loss(torch.nn.functional.normalize(points, dim=-1))
        radius.backward()
        optimizer.step()
        radii.append(radius.item())
    assert radii[0] > math.pi / 2
    assert radii[-1] < 1


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: RadiusLoss(reduction="avg"), ValueError, "reduction"),
        (lambda: RadiusLoss(nu=2.0), ValueError, "nu"),
        (lambda: RadiusLoss(num_classes=0), ValueError, "num_classes"),
        (lambda: RadiusLoss(ignore_index=None), TypeError, "ignore_index"),
        (lambda: RadiusLoss(geoopt.Sphere), TypeError, "geoopt manifold"),
        (lambda: SeparationLoss(margin=math.nan), ValueError, "margin"),
        (lambda: RadiusLoss()(cloud(2, 2), [0.5, 1.0]), TypeError, "integers"),
        (lambda: RadiusLoss()(cloud(2, 2), ["cat", "dog"]), TypeError, "To number names"),
        (lambda: RadiusLoss()(cloud(2, 2), [0, 1, 1]), ValueError, r"labels \(N,\)"),
        (lambda: RadiusLoss()(cloud(2, 2, 2), [0, 1]), ValueError, "Flatten"),
        (lambda: RadiusLoss()(cloud(1, 2), [0], mask=[True]), ValueError, "not both"),
        (lambda: RadiusLoss(num_classes=2)(cloud(2, 2), [0, 2]), ValueError, "Label 2 is outside"),
        (lambda: RadiusLoss(num_classes=2)(cloud(2, 2), [-1, 0]), ValueError, "Label -1 is outside"),
        (lambda: ContainmentLoss()(cloud(2, 2), [0, 1], [0, 1]), ValueError, "pairs"),
        (
            lambda: ContainmentLoss(num_classes=2)(cloud(2, 2), [0, 1], [[2, 0]]),
            ValueError,
            "pairs, label 2 is outside",
        ),
        (lambda: SVDDLoss(center=cloud(2, 2)), ValueError, "one point"),
        (lambda: SVDDLoss(geoopt.Sphere(), center=torch.zeros(3)), ValueError, "off the manifold"),
        (lambda: SVDDLoss().fit(torch.full((2, 2), torch.nan)), ValueError, "not finite"),
        (lambda: SVDDLoss(center=cloud(2))(cloud(3, 1)), ValueError, "centre's shape"),
        (lambda: SVDDLoss(center=cloud(2))(cloud(2)), ValueError, "points must be"),
        (lambda: SVDDLoss(center=cloud(2))(cloud(3, 2), mask=torch.ones(3)), TypeError, "mask"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
