"""Compile, vmap, func.grad and export agree with eager mode, which the other files check."""

import geoopt
import pytest
import torch
from geodesic_lines import assert_equals, on_every_line, place

from torchmeb import Geodesic, nn

LABELS = torch.tensor([[4, 4, 0, -100, 0, 2, 0, 4], [1, 1, 1, 0, 0, 0, 0, 1]])
PAIRS = torch.tensor([[0, 4], [1, 0], [3, 0]])


def with_labels(module, points, labels):
    return module(points, labels)


def with_mask(module, points, labels):
    return module(points, mask=labels >= 0)


def sum_of_ball(module, points, labels):
    ball = module(points, labels >= 0)
    return ball.radius + ball.center.sum()


def few_shot(module, points, labels):
    return module(points[:3], points, labels).softmax(-1)[:, 0].sum()


CASES = {
    "ball": (nn.MinimalEnclosingBall, {}, sum_of_ball),
    "geodesic": (nn.MinimalEnclosingBall, {"solver": Geodesic(steps=20)}, sum_of_ball),
    "pool": (nn.BallPool, {}, lambda module, points, _: module(points)[0].sum()),
    "graph pool": (nn.BallPool, {}, lambda module, x, labels: module(x, index=labels % 3, num_groups=3)[0].sum()),
    "few-shot": (nn.BallClassifier, {"num_classes": 5}, few_shot),
    "radius": (nn.RadiusLoss, {}, with_mask),
    "labelled radius": (nn.RadiusLoss, {}, with_labels),
    "soft radius": (nn.RadiusLoss, {"nu": 0.6}, with_labels),
    "separation": (nn.SeparationLoss, {}, with_labels),
    "class separation": (nn.SeparationLoss, {"num_classes": 5}, with_labels),
    "many classes": (
        nn.SeparationLoss,
        {"num_classes": 50, "reduction": "none"},
        lambda *call: with_labels(*call).sum(),
    ),
    "containment": (nn.ContainmentLoss, {"margin": 1.0}, lambda module, *batch: module(*batch, PAIRS)),
    "svdd": (nn.SVDDLoss, {"nu": 0.3}, with_mask),
    "frozen svdd": (nn.SVDDLoss, {"nu": 0.3, "center": torch.tensor([0.1, 0.2])}, with_mask),
}
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture
def sets():
    return 0.25 * torch.randn(2, 8, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def build(case):
    cls, options, call = CASES[case]
    module = cls(geoopt.PoincareBall(learnable=True), check=False, **options).double()
    return (lambda points, labels: call(module, points, labels)), module.manifold.isp_c


def value_and_gradients(function, curvature, points, labels):
    points = points.clone().requires_grad_()
    value = function(points, labels)
    return value, *torch.autograd.grad(value, (points, curvature))


@pytest.mark.parametrize(("case", "backend"), [*((c, "aot_eager") for c in CASES), ("labelled radius", "inductor")])
def test_one_compiled_graph_serves_any_labels(case, backend, sets):
    function, curvature = build(case)
    compiled = torch.compile(function, fullgraph=True, backend=backend)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for points, labels in zip(sets, LABELS, strict=True):
            torch.testing.assert_close(
                value_and_gradients(compiled, curvature, points, labels),
                value_and_gradients(function, curvature, points, labels),
            )


@every_case
def test_vmap_of_grad_matches_a_loop(case, sets):
    function, curvature = build(case)
    gradients, values = torch.vmap(torch.func.grad_and_value(function))(sets, LABELS)
    for k in range(2):
        value, gradient, _ = value_and_gradients(function, curvature, sets[k], LABELS[k])
        torch.testing.assert_close((values[k], gradients[k]), (value, gradient))


@every_case
def test_no_tensor_is_made_on_the_wrong_device(case, sets):
    cls, options, call = CASES[case]
    module = cls(geoopt.PoincareBall(), check=False, **options).to("meta")
    assert call(module, sets[0].to("meta"), LABELS[0].to("meta")).is_meta


def test_a_compiled_loss_takes_batches_of_any_size(sets):
    loss = nn.SeparationLoss(num_classes=5)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager", dynamic=True)
    for size in (8, 6):
        batch = sets[0, :size], LABELS[0, :size]
        torch.testing.assert_close(compiled(*batch), loss(*batch))


def test_a_label_out_of_range_gives_nan_where_nothing_can_raise(sets):
    assert torch.vmap(nn.RadiusLoss(num_classes=3))(sets, LABELS).isnan().tolist() == [True, False]


def test_a_pair_out_of_range_gives_nan_where_nothing_can_raise(sets):
    pairs = torch.tensor([[[0, 5], [-100, 0]], [[0, 1], [-100, 0]]])
    assert torch.vmap(nn.ContainmentLoss(num_classes=5))(sets, LABELS, pairs).isnan().tolist() == [True, False]


def test_an_unreduced_loss_asks_for_num_classes_where_shapes_are_static(sets):
    with pytest.raises(ValueError, match="needs num_classes"):
        torch.vmap(nn.RadiusLoss(reduction="none"))(sets, LABELS)


def test_the_module_exports_with_a_free_batch_size(sets, tmp_path):
    module = nn.MinimalEnclosingBall(geoopt.PoincareBall(), check=False)
    free = {"points": {0: torch.export.Dim("batch"), 1: torch.export.Dim("n")}}
    torch.export.save(torch.export.export(module, (sets,), dynamic_shapes=free), tmp_path / "ball.pt2")
    points = sets.reshape(4, 4, 2)
    ball, expected = torch.export.load(tmp_path / "ball.pt2").module()(points), module(points)
    torch.testing.assert_close((ball.center, ball.radius), (expected.center, expected.radius))


@pytest.mark.parametrize("num_classes", [None, 7])
def test_a_loss_exports_with_a_free_batch_size(num_classes, sets):
    loss, size = nn.SeparationLoss(num_classes=num_classes), {0: torch.export.Dim("size", min=2, max=100)}
    exported = torch.export.export(loss, (sets[0], LABELS[0]), dynamic_shapes=(size, size)).module()
    batch = sets[1, :5], LABELS[1, :5]
    torch.testing.assert_close(exported(*batch), loss(*batch))


def test_a_fitted_classifier_exports(sets):
    classifier = nn.BallClassifier(geoopt.PoincareBall(), num_classes=5)
    classifier.fit(sets[0], LABELS[0])
    exported = torch.export.export(classifier, (sets[0],)).module()
    torch.testing.assert_close(exported(sets[1]), classifier(sets[1]))


@on_every_line
def test_a_soft_loss_compiles_on_every_manifold(line):
    manifold, points = place(line, [0.0, 0.1, 0.2, 0.9])
    loss = torch.compile(nn.RadiusLoss(manifold, nu=1.0), fullgraph=True, backend="eager")
    assert_equals(loss(points, LABELS.new_zeros(4)), 0.125**0.5)


def test_a_compiled_loss_reads_a_parameters_own_manifold():
    manifold, points = place("poincare", [0.0, 0.1, 0.9])
    loss = torch.compile(nn.RadiusLoss(), fullgraph=True, backend="aot_eager")
    assert_equals(loss(geoopt.ManifoldParameter(points, manifold), LABELS.new_zeros(3)), 0.45)
