"""BHV space, against brute force over orthant sequences and against the CAT(0) inequality."""

import itertools
import math
import random

import dendropy
import numpy as np
import pytest

from torchmeb import Geodesic
from torchmeb.spaces import BHVSpace, enclosing_ball, parse_newick, read_newick

SPACE = BHVSpace()


def random_tree(rng, size, *, polytomies=False, length=None):
    """Newick text, and the length above each of its clades, made without the code under test."""
    length = length or (lambda: rng.uniform(0.05, 1))
    forest, clades = [(f"t{taxon}", frozenset([taxon])) for taxon in range(size)], {}
    while len(forest) > 1:
        rng.shuffle(forest)
        count = rng.choice([2, 2, 3]) if polytomies else 2
        children, forest = forest[:count], forest[count:]
        clades |= {clade: length() for _, clade in children}
        text = ",".join(f"{text}:{clades[clade]!r}" for text, clade in children)
        forest.append((f"({text})", frozenset().union(*(clade for _, clade in children))))
    return forest[0][0] + ";", clades


def unrooted(clades):
    """Each branch as its two sides."""
    taxa, splits = frozenset().union(*clades), {}
    for clade, length in clades.items():
        split = frozenset([clade, taxa - clade])
        splits[split] = splits.get(split, 0) + length
    return splits


def with_root_as_leaf(clades):
    return unrooted(clades | {frozenset(["root"]): 1.0})


def brute_force_distance(start, end):
    """The shortest of all paths that swap groups of branches in turn, through trees only."""

    def fits(first, second):
        return any(not a & b for a in first for b in second)

    def groups(splits):
        return (set(c) for n in range(1, len(splits) + 1) for c in itertools.combinations(splits, n))

    def shortest(olds, news, least_ratio):
        if not olds or not news:
            return math.inf if olds or news else 0.0
        best = math.inf
        for leaving, arriving in itertools.product(groups(olds), groups(news)):
            down, up = math.hypot(*map(start.get, leaving)), math.hypot(*map(end.get, arriving))
            if down / up >= least_ratio and all(fits(a, b) for a in olds - leaving for b in arriving):
                best = min(best, (down + up) ** 2 + shortest(olds - leaving, news - arriving, down / up))
        return best

    olds = {old for old in start if not all(fits(old, new) for new in end)}
    news = {new for new in end if not all(fits(old, new) for old in start)}
    linear = sum((start.get(s, 0) - end.get(s, 0)) ** 2 for s in {*start, *end} - olds - news)
    return math.sqrt(linear + shortest(olds, news, 0))


@pytest.mark.parametrize("polytomies", [False, True])
@pytest.mark.parametrize(("rooted", "size"), [(False, 4), (False, 6), (False, 8), (True, 3), (True, 7)])
def test_distances_match_brute_force(rooted, size, polytomies):
    rng, as_splits = random.Random(size), with_root_as_leaf if rooted else unrooted
    for _ in range(40):
        texts, clades = zip(*(random_tree(rng, size, polytomies=polytomies) for _ in range(2)), strict=True)
        expected = brute_force_distance(*map(as_splits, clades))
        assert SPACE.distance(*parse_newick("".join(texts), rooted=rooted)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("lengths", ["uniform", "tied", "wide"])
def test_geodesics_meet_the_cat0_inequality_and_pass_through_trees(rooted, lengths):
    rng = random.Random(0)
    length = {"uniform": None, "tied": lambda: rng.choice([0, 0.1, 0.1]), "wide": lambda: rng.random() ** 30}
    for size in [5, 6, 8, 12, 20, 40] * 5:
        texts = (random_tree(rng, size, polytomies=size == 8, length=length[lengths])[0] for _ in range(3))
        x, y, z = parse_newick("".join(texts), rooted=rooted)
        t, span, error = (
            rng.choice([0.5, rng.random()]),
            SPACE.distance(x, y),
            SPACE.rounding_error([x, y, z]),
        )
        point = SPACE.geodesic(x, y, t)
        assert SPACE.distance(x, point) == pytest.approx(t * span, abs=error)
        assert SPACE.distance(SPACE.geodesic(y, x, 1 - t), point) <= 2 * error
        chord = (1 - t) * SPACE.distance(x, z) ** 2 + t * SPACE.distance(y, z) ** 2 - t * (1 - t) * span**2
        assert SPACE.distance(point, z) <= math.sqrt(chord) + error
        assert parse_newick(point.to_newick()) == [point]
        assert (SPACE.geodesic(x, y, 0), SPACE.geodesic(x, y, 1)) == (x, y)


def test_a_very_short_branch_is_swapped_at_its_own_time():
    # AB gives way to BC at once, and DE to EF half way. Their squared lengths differ by 1e-24.
    x, y = parse_newick("(((A:1,B:1):1e-12,C:1):1,(D:1,E:1):1,F:1); ((A:1,(B:1,C:1):1e-9):1,D:1,(E:1,F:1):1);")
    (expected,) = parse_newick("((A:1,(B:1,C:1):2.4925e-10):1,(D:1,E:1):0.5,F:1);")
    assert SPACE.distance(SPACE.geodesic(x, y, 0.25), expected) < 1e-20


def test_swaps_that_tie_within_rounding_leave_no_conflicting_branches():
    rng = random.Random(0)
    for _ in range(1000):
        # Two ladders that meet in two swaps, of two branches a side, with the same ratio of lengths.
        ratio, (a, b, c, d) = rng.random(), sorted(rng.random() for _ in range(4))
        x, y = parse_newick(
            f"(((((A:1,B:1):{ratio * c},C:1):{ratio * d},D:1):{ratio * a},E:1):{ratio * b},F:1);"
            f"(A:1,(B:1,(C:1,(D:1,(E:1,F:1):{a}):{b}):{c}):{d});",
            rooted=True,
        )
        point = SPACE.geodesic(x, y, ratio / (1 + ratio))
        assert parse_newick(point.to_newick()) == [point]


def test_the_centre_of_three_rival_shapes_is_the_star():
    trees = parse_newick("(A:1,B:1,(C:1,D:1):2); (A:1,C:1,(B:1,D:1):2); (A:1,D:1,(B:1,C:1):2);")
    ball = enclosing_ball(trees, SPACE, solver=Geodesic(5000, tol=1e-3))
    assert ball.radius - ball.gap <= 2 <= ball.radius
    assert SPACE.distance(ball.center, *parse_newick("(A:1,B:1,C:1,D:1);")) <= 1e-3


@pytest.mark.parametrize("scale", [2.0**-600, 1.0, 2.0**600])
def test_trees_of_one_shape_have_the_euclidean_ball(scale):
    # An acute triangle with circumradius 25/8, in the plane of two branch lengths.
    texts = (f"(A:0,B:{x * scale},(C:0,D:0):{y * scale});" for x, y in [(1, 1), (7, 1), (4, 5)])
    ball = enclosing_ball(parse_newick("".join(texts)), SPACE, solver=Geodesic(tol=0.01 * scale))
    assert ball.radius - ball.gap <= scale * 25 / 8 <= ball.radius


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("(A:1,B:1,D:1);", r"tree 3 of the text has other taxa than tree 1.* lacks \['C'\] and adds \['D'\]"),
        ("[&R] (A:1,B:1,C:1);", "tree 3 of the text is rooted, but tree 1 of the text is not"),
    ],
)
def test_a_tree_from_another_space_is_named(other, message):
    with pytest.raises(ValueError, match=message):
        enclosing_ball(parse_newick("(A:1,B:1,C:1); (A:2,B:1,C:1);" + other), SPACE)


def test_text_is_not_a_tree():
    with pytest.raises(ValueError, match="parse_newick"):
        enclosing_ball(["(A:1,B:1,C:1);"], SPACE)


@pytest.mark.reference_data
def test_real_gene_trees_reach_a_two_percent_gap(reference_data):
    path = reference_data / "gene_trees.nwk"
    trees = read_newick(path)
    ball = enclosing_ball(trees, SPACE, solver=Geodesic(tol=0.015))
    assert ball.gap <= 0.02 * ball.radius

    # The BHV distance lies between the branch-score distance and √2 times it.
    center, *others = dendropy.TreeList.get(
        data=ball.center.to_newick() + path.read_text(), schema="newick", rooting="force-unrooted"
    )
    scores = np.array([dendropy.calculate.treecompare.euclidean_distance(center, tree) for tree in others])
    distances = np.array([SPACE.distance(ball.center, tree) for tree in trees])
    assert (scores <= distances + 1e-12).all()
    assert (distances <= math.sqrt(2) * scores).all()
    assert distances.max() <= ball.radius
