"""The nouns example on a small made-up hierarchy, with its parts checked against plain definitions."""

import importlib
import re
import sys
from pathlib import Path

import geoopt
import pytest
import torch
from sklearn.metrics import average_precision_score

# A ternary tree of 121 nodes, three of which have a second parent.
EDGES = [(f"n{k}", f"n{(k - 1) // 3}") for k in range(1, 121)] + [("n13", "n9"), ("n50", "n30"), ("n100", "n5")]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield importlib.import_module


@pytest.fixture
def tree(load):
    return load("nouns.taxonomy").Taxonomy.from_edges(EDGES)


@pytest.fixture
def points(load, tree):
    return load("nouns.layout").Layout(tree, dim=3, spread=1.0, shrink=0.3)().detach()


@pytest.fixture
def below(tree):
    """below[u, v]: u is v or a descendant of v, by powers of the adjacency matrix."""
    links = torch.eye(len(tree), dtype=torch.float64)
    for child, parent in EDGES:
        links[tree.names.index(child), tree.names.index(parent)] = 1
    return links.matrix_power(8) > 0


@pytest.fixture
def command(load, monkeypatch, capsys, tmp_path):
    """Runs the script, and gives the rows of its tables by their first cells. The last table wins."""

    def run(*arguments, edges=EDGES):
        (tmp_path / "edges").write_text("".join(f"{child} {parent}\n" for child, parent in edges))
        words = [tmp_path / "edges", "--out", tmp_path / "out", "--tuning-root", "n3", *arguments]
        monkeypatch.setattr(sys, "argv", ["wordnet_nouns", *map(str, words)])
        load("wordnet_nouns").main()
        rows = [line.split("|")[1:-1] for line in re.findall(r"\| .* \|", capsys.readouterr().out)]
        return {row[0].strip(): [cell.strip() for cell in row[1:]] for row in rows}

    return run


def distances(first, second):
    """All pairs, by geoopt."""
    space = geoopt.Lorentz(torch.tensor(1.0, dtype=torch.float64))
    first, second = (space.projx(torch.nn.functional.pad(each, (1, 0))) for each in (first, second))
    return space.dist(first[:, None], second)


def test_memberships_are_the_transitive_closure(tree, below):
    assert torch.stack([tree.concept, tree.member], 1).tolist() == below.T[:40].nonzero().tolist()
    assert torch.equal(tree.within("n9"), below[:, tree.names.index("n9")])
    assert sorted(tree.subtree("n13").names) == ["n13", "n40", "n41", "n42"]


def test_a_translation_keeps_distances_and_takes_the_origin_to_the_base(load, points):
    moved = load("nouns.hyperboloid").translate(points, points[7])
    torch.testing.assert_close(moved[0], points[7])
    torch.testing.assert_close(distances(moved[:60], moved[60:]), distances(points[:60], points[60:]))


@pytest.mark.parametrize("kind", ["exact_balls", "centroid_balls"])
def test_balls_reach_their_farthest_member_and_their_strangers_are_counted(load, tree, points, below, kind):
    balls = getattr(load("nouns.balls"), kind)(points, tree)
    table, is_member = distances(points, balls.center), below[:, : tree.concepts]
    torch.testing.assert_close(balls.radius, (table * is_member).amax(0))
    strangers = ((table <= balls.radius) & ~is_member).sum(0)
    assert strangers.sum() > 0
    assert torch.equal(load("nouns.scores").false_positives(points, balls, tree), strangers)


def test_average_precisions_are_scikit_learn_s(load, tree, points, below):
    table, nodes = distances(points, points), torch.arange(len(tree))
    theirs = [average_precision_score(below[k, nodes != k], -table[k, nodes != k]) for k in nodes[1:]]
    assert load("nouns.scores").average_precisions(points, tree, nodes[1:]).tolist() == pytest.approx(theirs)


def test_the_ranking_loss_is_the_cross_entropy_of_each_ancestor_against_the_unrelated(load, tree, below):
    model = load("nouns.methods").Ranking(tree, dim=3, spread=1.0, shrink=0.3)  # so small that it samples every node
    table = distances(model.layout(), model.layout())
    rivals = (-table).masked_fill(below, -torch.inf).logsumexp(1, keepdim=True)
    expected = torch.nn.functional.softplus(table + rivals)[below.fill_diagonal_(False)].mean()
    assert model.training_step(None).item() == pytest.approx(expected.item())


def test_each_method_improves_what_it_aims_at(command, tree, below, tmp_path):
    rows = command("--steps", 60, "--dim", 3)
    precision, _, _, mean_ap, _ = map(float, rows["untrained layout"])
    for label in ("centroid, largest distance", "learned centres and radii", "exact balls"):
        assert float(rows[label][0]) > precision + 20
    assert float(rows["ranking loss"][3]) > mean_ap + 20
    assert (tmp_path / "out" / "wordnet_nouns.png").is_file()

    # The tuning subtree's concepts are left out of the table.
    reported = ~below[: tree.concepts, tree.names.index("n3")]
    true = (below.sum(0)[: tree.concepts] - 1)[reported].sum()
    false = torch.load(tmp_path / "out" / "untrained.pt")["strangers"][reported].sum()
    assert precision == pytest.approx(100 * (true / (true + false)).item(), abs=0.05)


def test_tuning_takes_the_better_setting(command, load, monkeypatch):
    grids, ranking = load("nouns.tuning").GRIDS, load("nouns.methods").Ranking
    assert len({len(grid) for grid in grids.values()}) == 1
    monkeypatch.setitem(grids, ranking, [{"lr": lr, "spread": 0.5, "shrink": 0.3} for lr in (0.0, 0.2, 1e-9)])
    rows = command("--tune", "--methods", "untrained", "ranking", "--steps", 20)
    assert float(rows["ranking loss"][3]) > float(rows["untrained layout"][3]) + 20


@pytest.mark.parametrize(
    ("edges", "arguments", "message"),
    [
        ([*EDGES, ("n0", "n9")], [], "has a cycle"),
        ([*EDGES, ("n9", "other")], [], "one root, not 2"),
        (EDGES, ["--tuning-root", "n120"], "a parent and children"),
        (EDGES, ["--tuning-root", "n0"], "a parent and children"),
        (EDGES, ["--steps", 0], "at least 2"),
    ],
)
def test_bad_input_is_explained(command, capsys, edges, arguments, message):
    with pytest.raises(SystemExit):
        command(*arguments, edges=edges)
    assert message in capsys.readouterr().err
