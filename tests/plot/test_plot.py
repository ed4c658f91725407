import math
import sys

import geoopt
import matplotlib.figure
import numpy as np
import pytest
import torch

from torchmeb import Geodesic
from torchmeb.functional import enclosing_ball
from torchmeb.plot import draw_ball, draw_convergence

TRIANGLE = torch.tensor([[0.5, 0.1], [0.7, 0.6], [0.1, 0.8], [0.5, 0.5]], dtype=torch.float64)


def axes(projection=None):
    return matplotlib.figure.Figure().add_subplot(projection=projection)


def drawn(ax):
    """The vertices of each labelled line, once the figure has shown that it renders."""
    ax.figure.draw_without_rendering()
    lines = zip(*ax.get_legend_handles_labels(), strict=True)
    return {
        label: torch.tensor(np.array(line.get_data_3d() if ax.name == "3d" else line.get_data(), float).T)
        for line, label in lines
    }


def assert_all_equal(values, expected):
    torch.testing.assert_close(values, torch.full_like(values, float(expected)), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "manifold",
    [
        geoopt.Euclidean(1),
        geoopt.PoincareBall(),
        geoopt.Stereographic(0.5),
        geoopt.Scaled(geoopt.PoincareBall(0.5), 3.0),
    ],
)
def test_the_circle_and_the_support_are_one_radius_from_the_centre(manifold):
    parts = drawn(draw_ball(TRIANGLE, manifold.double(), ax=axes()))
    radius = manifold.dist(parts["centre"], TRIANGLE).max()
    assert_all_equal(manifold.dist(parts["centre"], parts["ball"]), radius)
    assert_all_equal(manifold.dist(parts["centre"], parts["support"]), radius)
    assert 2 <= len(parts["support"]) <= 3
    torch.testing.assert_close(parts["points"], TRIANGLE)


def test_the_hyperboloid_is_drawn_as_the_poincare_disc():
    squared = TRIANGLE.square().sum(-1, keepdim=True)
    lifted = torch.cat([1 + squared, 2 * TRIANGLE], -1) / (1 - squared)
    disc = draw_ball(TRIANGLE, geoopt.Stereographic(-1.0), path=Geodesic(steps=5), ax=axes())
    hyperboloid = draw_ball(lifted, geoopt.Lorentz(), path=Geodesic(steps=5), ax=axes())
    torch.testing.assert_close(drawn(hyperboloid), drawn(disc))


def test_a_cap_is_drawn_on_the_sphere():
    points = torch.eye(3, dtype=torch.float64)
    parts = drawn(draw_ball(points, geoopt.Sphere(), path=Geodesic(steps=5), ax=axes("3d")))
    assert_all_equal(parts["ball"].sum(-1), 1)  # the plane through the three points
    assert_all_equal(parts["ball"].norm(dim=-1), 1)
    assert_all_equal(parts["Algorithm 1"].norm(dim=-1), 1)


def test_the_path_follows_geodesics():
    manifold, ends = geoopt.Stereographic(-1.0).double(), TRIANGLE[:2]
    path = drawn(draw_ball(ends, manifold, path=Geodesic(steps=3, step_size=0.9), ax=axes()))["Algorithm 1"]
    assert_all_equal(manifold.dist(path, ends[0]) + manifold.dist(path, ends[1]), manifold.dist(*ends))
    assert len(path.unique(dim=0)) > 20


def test_matrices_are_drawn_as_their_ellipses():
    matrix = torch.tensor([[2.0, 1.0], [1.0, 3.0]], dtype=torch.float64)
    points = torch.stack([matrix / 2, matrix * 2])
    ax = draw_ball(points, geoopt.SymmetricPositiveDefinite(), path=Geodesic(steps=3), ax=axes())
    ellipse = drawn(ax)["centre"][:-1]
    assert_all_equal((ellipse @ matrix.inverse() * ellipse).sum(-1), 1)


def test_a_given_ball_is_the_one_drawn():
    points = TRIANGLE.clone().requires_grad_()
    parts = drawn(draw_ball(points, ball=enclosing_ball(points, nu=1.0), ax=axes()))
    torch.testing.assert_close(parts["centre"][0], TRIANGLE.mean(0))


def test_the_error_stays_under_theorem_1():
    parts = drawn(draw_convergence(torch.eye(5, dtype=torch.float64), solver=Geodesic(steps=30), ax=axes()))
    counts, errors = parts["Algorithm 1"].T
    assert errors[0] == pytest.approx(2 - 4 / 5)  # from a corner of the simplex
    torch.testing.assert_close(parts["Theorem 1"][:, 1], 8 / counts)
    assert ((errors >= 0) & (errors <= 8 / counts)).all()


def test_only_a_theorem_that_covers_the_steps_is_drawn():
    def parts(step_size):
        solver = Geodesic(steps=31, step_size=step_size)
        return drawn(draw_convergence(torch.eye(3), geoopt.Sphere(), solver=solver, ax=axes()))

    assert parts("auto")["Theorem 2"].tolist() == [[32, pytest.approx(math.pi**2 / 8)]]
    assert list(parts("harmonic")) == list(parts("adaptive")) == ["Algorithm 1"]


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (torch.eye(3), {}, "cannot be drawn"),
        (torch.zeros(2, 3, 2), {}, "one set"),
        (torch.zeros(0, 2), {}, "at least one point"),
        (torch.eye(3), {"manifold": geoopt.Sphere()}, 'projection="3d"'),
    ],
)
def test_what_cannot_be_drawn_is_named(points, options, message):
    with pytest.raises(ValueError, match=message):
        draw_ball(points, ax=axes(), **options)


def test_another_sets_ball_is_refused():
    with pytest.raises(ValueError, match="ball of these points"):
        draw_ball(TRIANGLE, ball=enclosing_ball(TRIANGLE[:2]), ax=axes())


def test_missing_matplotlib_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        draw_ball(TRIANGLE)
