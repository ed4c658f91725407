"""Each route through the quadratic program, judged by its duality gap in NumPy."""

import numpy as np
import pytest
import torch
from geometries import TORCH, randn
from torch.nn.functional import normalize

from torchmeb import Exact, Status, enclosing_ball
from torchmeb.solvers.torch import quadratic_program
from torchmeb.solvers.torch.quadratic_program import QuadraticProgram, block_pivots, single_pivots

FAMILIES = {
    "plane": lambda: randn(12, 200, 2),
    "tall": lambda: randn(12, 300, 16),
    "wide": lambda: randn(12, 20, 200),
    "normalised": lambda: normalize(randn(3, 200, 300), dim=-1),
    "doubled": lambda: randn(12, 15, 6).repeat(1, 2, 1),
    "lattice": lambda: randn(12, 40, 3).sign(),
}


def solve(points, present, budget, dense=False):
    points = points / points.norm(dim=-1).amax()
    caps = None if budget is None else torch.full_like(points[..., 0], 1 / budget)
    of, given = (QuadraticProgram.of_gram, points @ points.mT) if dense else (QuadraticProgram.of_vectors, points)
    return quadratic_program.solve(of(given, points.square().sum(-1), present, caps))


def assert_optimal(points, present, budget, weights):
    """Feasible weights whose variance is the objective at their mean are optimal, by weak duality."""
    for own, kept, found in zip(points.numpy(), present.numpy(), weights.numpy(), strict=True):
        assert found.min() >= 0
        assert found.max() <= 1 / budget + 1e-15
        assert not found[~kept].any()
        assert found.sum() == pytest.approx(1, abs=1e-14)
        squares = ((own - found @ own) ** 2).sum(-1)
        shares = np.clip(budget - np.arange(kept.sum()), 0, 1) / budget
        assert found @ squares == pytest.approx(shares @ np.sort(squares[kept])[::-1], rel=1e-12)


@pytest.fixture
def left_to_single_pivots(monkeypatch):
    counts = []
    original = single_pivots.solve

    def counted(program, *rest):
        counts.append(len(program.rows))
        return original(program, *rest)

    monkeypatch.setattr(single_pivots, "solve", counted)
    return counts


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("budget", [None, 4.0, 7.3])
@pytest.mark.parametrize("dense", [False, True], ids=["vectors", "gram"])
def test_the_weights_are_optimal(family, budget, dense):
    points = FAMILIES[family]()
    present = randn(*points.shape[:2], seed=1) > -1.5
    solution = solve(points, present, budget, dense)
    assert solution.converged.all()
    assert_optimal(points, present, budget or 1, solution.weights)


@pytest.mark.parametrize("family", ["tall", "wide", "normalised"])
def test_block_pivots_alone_solve_sets_in_general_position(family, left_to_single_pivots):
    points = FAMILIES[family]()
    solve(points, torch.ones(points.shape[:2], dtype=torch.bool), None)
    assert not left_to_single_pivots


@pytest.mark.parametrize("budget", [None, 7.3])
def test_the_other_methods_take_over_where_block_pivots_fail(budget, monkeypatch, left_to_single_pivots):
    monkeypatch.setattr(block_pivots, "solve_each", lambda systems, sides: sides * torch.nan)
    points = FAMILIES["tall"]()
    present = torch.ones(points.shape[:2], dtype=torch.bool)
    assert_optimal(points, present, budget or 1, solve(points, present, budget).weights)
    assert left_to_single_pivots[0] == len(points)


@pytest.mark.parametrize("family", ["shell", "rounded shell", "copies", "clusters"])
@pytest.mark.parametrize("budget", [None, 400.5])
def test_large_supports_take_few_steps(family, budget):
    points = {
        "shell": normalize(randn(1, 1000, 64), dim=-1),
        "rounded shell": normalize(randn(1, 1000, 64).float(), dim=-1).double(),
        "copies": randn(1, 250, 64).repeat(1, 4, 1),
        "clusters": randn(1, 1000, 64) / 4 + randn(1, 5, 64, seed=1).repeat(1, 200, 1),
    }[family]
    present = torch.ones(1, 1000, dtype=torch.bool)
    solution = solve(points, present, budget)
    assert_optimal(points, present, budget or 1, solution.weights)
    assert ((solution.weights > 0) & (solution.weights < 1 / (budget or 1))).sum() <= 65
    assert solution.steps <= 120


@pytest.mark.parametrize("family", ["doubled", "lattice"])
def test_no_point_of_a_support_is_redundant(family):
    points = FAMILIES[family]()
    for own, weights in zip(points, enclosing_ball(points, solver=TORCH).weights, strict=True):
        support = own[weights > 0].numpy()
        assert np.linalg.matrix_rank(support - support[0]) == len(support) - 1


def test_a_support_that_is_not_among_the_points_furthest_from_the_mean():
    # The mean is near the crowd at 0. A smaller crowd at 10 hides the point at -1.
    points = torch.cat([randn(2, 400, 1) / 100, 10 - randn(2, 100, 1).abs() / 100], 1)
    points[0, 0] = -1
    points[:, -1] = 10
    ball = enclosing_ball(points, solver=TORCH)
    torch.testing.assert_close(ball.radius, (10 - points.amin((1, 2))) / 2, rtol=1e-14, atol=0)
    assert ball.weights[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("solver", [TORCH, Exact(max_steps=100, backend="torch")], ids=["block", "single"])
def test_float32_weights_in_many_dimensions(solver):
    points = randn(6, 3, 16384).sign() * 0.3
    ball = enclosing_ball(points.float(), solver=solver)
    # In an acute triangle with squared sides a, b and c, the vertex opposite a has a weight of a (b + c - a).
    sides = (points.roll(1, 1) - points.roll(2, 1)).square().sum(-1)
    expected = normalize(sides * (sides.sum(-1, keepdim=True) - 2 * sides), p=1, dim=-1)
    assert (ball.status == Status.OK).all()
    torch.testing.assert_close(ball.weights.double(), expected, rtol=0, atol=2e-4)
