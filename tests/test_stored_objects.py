"""What users stored with an earlier release opens whole, and still works.

The files in `fixtures` were written by the release that they name. Never write one again: add a file for each version.
"""

import math
import pathlib

import pytest
import torch
from geodesic_lines import assert_equals, assert_holds_the_intervals, on_every_line, place

from torchmeb import BuresWasserstein, Exact, Geodesic, Status, enclosing_ball, spaces
from torchmeb.lightning import RefitBalls

FIXTURES = pathlib.Path(__file__).with_name("fixtures")


@pytest.fixture
def stored():
    return torch.load(FIXTURES / "objects_version_1.pt", weights_only=False)


@on_every_line
def test_whole_modules_keep_their_balls_and_still_run(stored, line):
    modules, (_, points) = stored["modules"][line], place(line, [0.0, 0.4, 0.3, 1.0])
    labels = torch.tensor([0, 0, 2, 2])
    assert_holds_the_intervals(modules, line)
    assert_equals(modules["MinimalEnclosingBall"](points).radius, 0.5)
    assert_equals(modules["BallPool"](points)[1], 0.5)
    assert_equals(modules["RadiusLoss"](points, labels), 0.275)
    assert_equals(modules["SeparationLoss"](points, labels), 1.1)
    assert_equals(modules["ContainmentLoss"](points, labels, [[0, 2]]), 0.3)
    assert "BallClassifier(" in repr(modules)
    modules.load_state_dict(modules.state_dict())
    assert_equals(modules["BallClassifier"].fit(points, labels).radius, [0.2, 0, 0.35])
    assert_equals(modules["BallDetector"].fit(points[:2]).radius, 0.2)


def test_whole_modules_gain_what_was_added_since(stored):
    modules, (_, points) = stored["modules"]["poincare"], place("poincare", [0.0, 0.5])
    modules["BallClassifier"].calibrate(points[1:], [0], alpha=0.5)
    assert modules["BallClassifier"].predict_set(points).int().tolist() == [[1, 0, 0], [1, 0, 1]]
    modules["BallDetector"].calibrate(points[1:], alpha=0.5)
    assert_equals(modules["BallDetector"](points), [0.5, 0])
    with pytest.warns(RuntimeWarning, match="off the manifold"):
        modules["RadiusLoss"](points + 1)


def test_modules_keep_their_options(stored):
    loss, pool, unfitted = (stored["options"][name] for name in ("loss", "pool", "unfitted"))
    _, points = place("euclidean", [0.0, 0.4, 0.3, 1.0])
    assert (loss.nu, loss.solver, loss.check) == (0.5, Exact(1e-9, 50, "torch"), True)
    assert_equals(loss(points, [0, 0, 1, 1]), 0.55)
    assert_equals(pool(points)[1], 0.5)
    assert (unfitted.fitted, unfitted.nu) == (False, 0.1)


def test_a_ball_and_a_status(stored):
    for ball in (stored["ball"], torch.load(FIXTURES / "ball_version_1.pt", weights_only=False)):
        assert_equals(ball.center, [3, 4])
        assert_equals(ball.radius, 5)
        assert_equals(ball.weights, [0.5, 0.5, 0])
        assert ball.status == Status.OK
    assert stored["status"] is Status.NONCONVEX


def test_solver_options(stored):
    assert stored["solvers"] == [Exact(), Exact(1e-6, 40, "cpu"), Geodesic(), Geodesic(300, 0.01, 0.5)]
    for solver in stored["solvers"]:
        assert enclosing_ball([[0.0], [2.0]], solver=solver).radius == pytest.approx(1, abs=solver.tol or 1e-2)


def test_the_callback(stored):
    assert vars(stored["callback"]) == vars(RefitBalls("head", embeddings_key="z", labels_key="y", sync_dist=False))


def test_a_parameter_on_the_bures_wasserstein_manifold(stored):
    assert type(stored["parameter"].manifold) is BuresWasserstein
    assert_equals(enclosing_ball(stored["parameter"]).radius, 2)


def test_the_objects_of_spaces(stored):
    objects = stored["spaces"]
    assert objects["roads"].distance("mill", objects["edge_point"]) == 4
    assert spaces.enclosing_ball(["mill", "farm"], objects["roads"]).center == objects["metric_ball"].center
    assert objects["metric_ball"].radius == pytest.approx(4)
    assert objects["bhv"].distance(*objects["trees"]) == pytest.approx(4)
    tilted = (math.sin(0.05), 0, math.cos(0.05))
    assert objects["caps"].distance((0, 0, 1), tilted) == pytest.approx(0.05)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch reads no program from a later torch")
def test_an_exported_program():
    program = torch.export.load(FIXTURES / "program_version_1.pt2").module()
    _, points = place("poincare", [0.0, 0.4, 0.3, 1.1, 0.5])
    radii = torch.tensor([0.3, 0, 0, 0, 0], dtype=torch.float64)
    ball, loss, walked, outer = program(points, torch.tensor([0, 0, 1, 1, 1]), radii)
    assert_equals(ball.radius, 0.55)
    assert_equals(walked, 0.55)
    assert_equals(outer, 0.7)
    # No weight of either hard ball is above the cap, so the soft balls are those.
    assert_equals(loss, (0.2 + 0.4) / 2)
