"""Exported models, run by onnxruntime and by AOTInductor. The manual's recipe adds an encoder and a free batch."""

import math

import geoopt
import pytest
import torch
from geodesic_lines import place

from torchmeb import Hyperbolic, nn

QUERIES = torch.tensor([0.1, 0.2, 0.2001, 0.8, 3.0, math.nan], dtype=torch.float64)


def on_line(line, positions):
    """The lines of `geodesic_lines`, and the other spaces of constant curvature."""
    positions = torch.as_tensor(positions, dtype=torch.float64)
    if line == "spatial":
        return Hyperbolic(1.0, "spatial"), place("lorentz", positions)[1][..., 1:].contiguous()
    if line == "projected sphere":
        return geoopt.Stereographic(1.0, learnable=True), (positions / 2).tan()[..., None]
    if line == "learnable lorentz":
        return geoopt.Lorentz(learnable=True), place("lorentz", positions)[1]
    return place(line, positions)


class Heads(torch.nn.Module):
    def __init__(self, line):
        super().__init__()
        manifold, points = on_line(line, [0.0, 0.4, 0.6, 1.0])
        self.classifier = nn.BallClassifier(manifold, num_classes=3, point_shape=points.shape[1:])
        self.classifier.fit(points, [0, 0, 2, 2])
        self.detector = nn.BallDetector(manifold)
        self.detector.fit(points)

    def forward(self, points):
        return self.classifier(points), self.detector(points)


def run_in_onnxruntime(model, inputs):
    """The example is not the input, so nothing of its values may stay in the graph."""
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    example = inputs[:1].expand_as(inputs).contiguous()
    program = torch.onnx.export(model.eval(), (example,), dynamo=True, optimize=False, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"])
    return [torch.from_numpy(output) for output in session.run(None, {session.get_inputs()[0].name: inputs.numpy()})]


@pytest.mark.parametrize("line", ["euclidean", "sphere", "scaled", "learnable lorentz", "spatial", "projected sphere"])
def test_fitted_layers_run_in_onnxruntime(line):
    _, queries = on_line(line, QUERIES)
    logits, scores = run_in_onnxruntime(Heads(line), queries)
    expected = torch.stack([0.2 - (QUERIES - 0.2).abs(), QUERIES - math.inf, 0.2 - (QUERIES - 0.8).abs()], -1)
    torch.testing.assert_close(
        (logits, scores), (expected, (QUERIES - 0.5).abs() - 0.5), atol=1e-12, rtol=0, equal_nan=True
    )


def test_a_euclidean_pool_runs_after_aot_inductor(tmp_path):
    _, points = place("euclidean", [[0.0, 0.4, 0.1], [0.6, 1.0, 2.0]])
    exported = torch.export.export(nn.BallPool(), (points,))
    package = torch._inductor.aoti_compile_and_package(exported, package_path=str(tmp_path / "pool.pt2"))
    center, radius = torch._inductor.aoti_load_package(package)(points)
    torch.testing.assert_close((center, radius), (place("euclidean", [0.2, 1.3])[1], points.new_tensor([0.2, 0.7])))
