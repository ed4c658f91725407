"""Closed forms, and reference radii for public data."""

import math

import geoopt
import numpy as np
import pytest
import torch
from geometries import BACKENDS, double, label, randn

import torchmeb
from torchmeb import Exact, Geodesic, Status, enclosing_ball

pytestmark = pytest.mark.usefixtures("on_device")
EXACT_SOLVERS = [Exact(backend=backend) for backend in BACKENDS]
every_back_end = pytest.mark.parametrize("solver", EXACT_SOLVERS, ids=label)
SPD = geoopt.SymmetricPositiveDefinite
# Affine-invariant and log-Euclidean, for two classes of the R package Riemann's ERP covariances. None is published:
# they come from a separate float64 prototype, and are good to 1e-9.
ERP_RADII = {"LA": (5.104144496, 4.704805705), "RA": (5.507010413, 5.169962578)}


@every_back_end
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-14), (torch.float32, 1e-6)], ids=str)
@pytest.mark.parametrize(
    ("points", "center", "radius"),
    [
        ([[1, 2], [1, 2], [4, 6], [4, 6]], [2.5, 4], 2.5),
        ([[3, 0, 7], [-3, 0, 7], [0, 3, 7], [0, -3, 7]], [0, 0, 7], 3),
        ([[0, 0], [2, 0.03], [4, 0]], [2, 0], 2),
        ([[0, 0], [3e-20, 4e-20]], [1.5e-20, 2e-20], 2.5e-20),
        ([[0, 0], [3e30, 4e30]], [1.5e30, 2e30], 2.5e30),
        ([[1e7, 1e7], [1e7 + 6, 1e7 + 8]], [1e7 + 3, 1e7 + 4], 5),
        ([[-1], [7], [2]], [3], 4),
    ],
)
def test_small_awkward_sets(points, center, radius, dtype, accuracy, solver):
    ball = enclosing_ball(torch.tensor(points, dtype=dtype), solver=solver)
    assert ball.status == Status.OK
    assert ball.center.tolist() == pytest.approx(center, rel=0, abs=accuracy * radius)
    assert ball.radius.item() == pytest.approx(radius, rel=accuracy, abs=0)


@pytest.mark.parametrize("solver", [*EXACT_SOLVERS, *[Geodesic(3, backend=name) for name in BACKENDS]], ids=label)
@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e170, 1e300])
def test_squares_may_be_out_of_range(scale, solver):
    ball = enclosing_ball(scale * double([[0, 0], [3, 4], [1, 1]]), solver=solver)
    assert ball.radius.item() == pytest.approx(2.5 * scale, rel=1e-14 if isinstance(solver, Exact) else 0.4, abs=0)
    assert 2 * scale < ball.radius - ball.gap <= 2.5 * scale


@every_back_end
@pytest.mark.parametrize("noise", [1e-5, 1e-8, 1e-13])
def test_noisy_squares_end_certified(noise, solver):
    corners = double([[1, 1], [1, -1], [-1, 1], [-1, -1]]) + noise * randn(
        3 if solver.backend == "triton" else 500, 4, 2
    )
    ball = enclosing_ball(corners, solver=solver)
    assert (ball.gap < 1e-13).all()
    assert ((ball.radius - 2**0.5).abs() < 6 * noise).all()


@every_back_end
def test_close_unit_vectors_in_float32(solver):
    points = torch.tensor([[1, 0, 0], [math.cos(1e-3), math.sin(1e-3), 0]])
    assert enclosing_ball(points, geoopt.Sphere(), solver=solver).radius.item() == pytest.approx(5e-4, rel=1e-3)


@pytest.mark.parametrize("metric", ["AIM", "LEM"])
def test_multiples_of_the_identity(metric):
    ball = enclosing_ball(torch.eye(3).double() * double([1, 4])[:, None, None], SPD(metric))
    torch.testing.assert_close(ball.center, 2 * torch.eye(3).double(), rtol=0, atol=1e-13)
    assert ball.radius.item() == pytest.approx(3**0.5 * math.log(2), rel=1e-13)


@pytest.mark.reference_data
@every_back_end
@pytest.mark.parametrize(
    ("name", "squared_radius"),
    [  # as published with the test files of miniball (Fischer, Gärtner and Kutz)
        ("almost_cospherical_points_3", 1.0000000001506857),
        ("cocircular_points_small_radius_2", 3728702916375125),
        ("cube_10", 2.5),
        ("random_points_5", 0.9869504251156687),
        ("simplex_15", 14 / 15),
    ],
)
def test_published_euclidean_balls(name, squared_radius, solver, reference_data):
    words = (reference_data / "miniball" / f"{name}.data").read_text().split()
    n, width = int(words[0]), int(words[1])
    points = double([float(word) for word in words[2 : 2 + n * width]]).reshape(n, width)
    ball = torchmeb.MinimalEnclosingBall(solver=solver)(points)
    assert ball.radius.item() ** 2 == pytest.approx(squared_radius, rel=1e-13)
    assert ball.gap <= 1e-13 * ball.radius


@pytest.mark.reference_data
@every_back_end
@pytest.mark.parametrize(
    ("root", "count", "radius"),
    [  # for gensim's trained embeddings at c = 1: from a separate float64 prototype, good to 1e-9, and not published
        ("mammal.n.01", 1182, 8.394363339),
        ("carnivore.n.01", 366, 7.823471752),
        ("dog.n.01", 190, 7.699855960),
    ],
)
def test_wordnet_subtrees(root, count, radius, solver, reference_data):
    data = np.load(reference_data / "mammal_embeddings.npz")
    pairs = [line.split() for line in (reference_data / "mammal_closure.tsv").read_text().splitlines()]
    subtree = [root, *[child for child, ancestor in pairs if ancestor == root]]
    points = torch.tensor(data["vectors"][np.isin(data["names"], subtree)])
    assert len(points) == count
    ball = torchmeb.MinimalEnclosingBall(geoopt.PoincareBall(double(1.0)), solver=solver)(points.double())
    assert ball.radius.item() == pytest.approx(radius, abs=1e-9)
    assert ball.gap <= 1e-11 * radius
    limits = {solver: 3e-5 if solver.backend == "torch" else 3e-6}
    if solver.backend != "triton":  # a thousand steps are beyond its interpreter
        limits[Geodesic(backend=solver.backend)] = 0.05
    for own, limit in limits.items():
        ball = enclosing_ball(points, geoopt.Stereographic(-1.0), solver=own)
        assert ball.radius.item() - ball.gap.item() - 1e-9 <= radius <= ball.radius.item() + 1e-9
        assert ball.gap <= limit


def erp_class(reference_data, name):
    data = np.load(reference_data / "erp_covariances.npz")
    return torch.tensor(data["covariances"][data["labels"] == name])


@pytest.mark.reference_data
@pytest.mark.parametrize("name", ERP_RADII)
def test_erp_covariances_exactly(name, reference_data):
    for metric, radius in zip(["AIM", "LEM"], ERP_RADII[name], strict=True):
        ball = torchmeb.MinimalEnclosingBall(SPD(metric))(erp_class(reference_data, name))
        assert ball.radius.item() == pytest.approx(radius, abs=1e-9)
        assert ball.gap <= 1e-10 * radius
        assert metric == "LEM" or ball.steps <= 8


@pytest.mark.reference_data
@pytest.mark.parametrize("name", ERP_RADII)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_algorithm_one_brackets_the_erp_radii(name, dtype, reference_data):
    ball = enclosing_ball(erp_class(reference_data, name).to(dtype), SPD(), solver=Geodesic(100))
    assert ball.radius - ball.gap <= ERP_RADII[name][0] <= ball.radius
    assert ball.gap < 0.05 * ball.radius
