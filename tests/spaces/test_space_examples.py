"""The examples, run briefly as from the command line."""

import math
import re
import runpy
import sys
from pathlib import Path

import matplotlib.image
import pytest
from scipy.optimize import fsolve

from torchmeb.spaces import BHVSpace, read_newick

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run_example


def test_two_caps_draws_errors_below_the_certificate_and_the_theorem(run, tmp_path):
    output = run("two_caps.py", "--steps", 2000, "--out", tmp_path / "caps.png")
    rows = [list(map(float, line.split())) for line in output.splitlines()[2:-1]]
    assert [row[0] for row in rows] == [2, 20, 200, 2000]
    for _, theorem, certified, error in rows:
        assert 0 < error <= certified <= theorem
    assert matplotlib.image.imread(tmp_path / "caps.png").std() > 0


def test_two_caps_without_matplotlib_names_its_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[plot\]"'):
        run("two_caps.py")


def test_gene_trees_runs_without_a_file(run):
    assert float(run("gene_trees.py").split("(")[1].split("%")[0]) <= 2


def test_gene_trees_writes_the_centre_of_a_file(run, tmp_path):
    genes, out = tmp_path / "genes.nwk", tmp_path / "center.nwk"
    genes.write_text("(A:1,B:1,(C:1,D:1):3);\n(A:1,C:1,(B:1,D:1):1);\n")
    run("gene_trees.py", genes, "--gap", 0.001, "--steps", 5000, "--out", out)
    (center,) = read_newick(out)
    assert [BHVSpace().distance(center, tree) for tree in read_newick(genes)] == pytest.approx([2, 2], rel=1e-3)


def test_gene_trees_stops_with_a_message_on_a_bad_file(run, tmp_path):
    genes = tmp_path / "genes.nwk"
    genes.write_text("(A:1,B:1,C:1);\n(A:1,B:1);\n")
    with pytest.raises(SystemExit, match=r"tree 2 of .*lacks \['C'\]"):
        run("gene_trees.py", genes)


def test_the_cube_complex_example_draws_the_centre_of_its_corridor(run, tmp_path):
    output = run("cube_complex.py", "--tol", 0.02, "--out", tmp_path / "corridor.png")
    # The centre is equally far from two places, and through the corner at (4, 3) from a third.
    x, y = fsolve(
        lambda c: [
            math.dist(c, place) - math.dist(c, (4, 3)) - math.hypot(0.2, 0.9) for place in [(0.2, 1.8), (4.8, 1.1)]
        ],
        (2.5, 2),
    )
    radius, gap = map(float, re.search(r"radius (\S+), gap (\S+)", output).groups())
    assert radius - gap <= math.dist((x, y), (0.2, 1.8)) <= radius
    assert matplotlib.image.imread(tmp_path / "corridor.png").std() > 0
