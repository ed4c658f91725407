"""The certified centre of a file of gene trees: the tree whose furthest gene tree is nearest, in BHV space.

    python examples/gene_trees.py genes.nwk --gap 0.02 --out center.nwk

Without a file it takes five made-up trees.
"""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from torchmeb import Geodesic
from torchmeb.spaces import BHVSpace, enclosing_ball, parse_newick, read_newick

MADE_UP_TREES = """
(((Human:0.6,Chimp:0.7):0.5,Gorilla:0.9):0.9,Orangutan:1.8,Gibbon:2.2);
(((Human:0.5,Chimp:0.5):1.1,Gorilla:1.2):0.6,Orangutan:1.6,Gibbon:2.0);
(((Human:0.8,Gorilla:0.8):0.3,Chimp:1.0):1.2,Orangutan:2.1,Gibbon:2.1);
(((Chimp:0.7,Gorilla:0.9):0.2,Human:0.9):0.5,Orangutan:1.5,Gibbon:2.9);
((Human:0.7,Chimp:0.7,Gorilla:0.8):1.0,Orangutan:1.7,Gibbon:2.3);
"""


def find_center(trees, space, relative_gap, steps):
    # tol is a distance. Half of any distance between two trees is at most the optimal radius.
    least_radius = max(space.distance(trees[0], tree) for tree in trees) / 2
    solver = Geodesic(steps, tol=relative_gap * least_radius or None)
    with tqdm(total=steps, unit="step") as progress:

        def show(_, ball):
            progress.set_postfix(radius=ball.radius, gap=ball.gap, refresh=False)
            progress.update(ball.steps - progress.n)

        ball = enclosing_ball(trees, space, solver=solver, callback=show)
        progress.total = ball.steps
    return ball


def report(trees, space, ball):
    share = ball.gap / ball.radius if ball.radius else 0.0
    print(f"{len(trees)} trees on {len(trees[0].taxa)} taxa, {ball.steps} steps")
    print(f"radius {ball.radius:.6g}, gap {ball.gap:.3g} ({share:.2%} of the radius)")
    print("The trees that hold the ball in place:")
    print(f"{'tree':>6} {'weight':>8} {'distance':>10}")
    for number, (tree, weight) in enumerate(zip(trees, ball.weights, strict=True), start=1):
        if weight:
            print(f"{number:>6} {weight:>8.3f} {space.distance(ball.center, tree):>10.6g}")
    print(ball.center.to_newick())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, help="Newick or NEXUS trees on one set of taxa, with lengths")
    parser.add_argument("--gap", type=float, default=0.02, help="as a share of the radius (default: 0.02)")
    parser.add_argument("--steps", type=int, default=1000, help="the most to take (default: 1000)")
    parser.add_argument(
        "--rooted", action=argparse.BooleanOptionalAction, help="keep the roots (default: if marked [&R])"
    )
    parser.add_argument("--encoding", help="the file's (default: by its byte-order mark, else UTF-8)")
    parser.add_argument("--out", type=Path, help="also write the centre to this file")
    args = parser.parse_args()
    if not 0 < args.gap < 1:
        parser.error("--gap must lie between 0 and 1: 0.02 is 2%")
    if args.encoding and not args.file:
        parser.error("--encoding needs a file")

    sys.stdout.reconfigure(encoding="utf-8")  # so that a redirected tree reads back, whatever the locale
    space = BHVSpace()
    try:
        if args.file:
            trees = read_newick(args.file, rooted=args.rooted, encoding=args.encoding)
        else:
            trees = parse_newick(MADE_UP_TREES, rooted=args.rooted)
        ball = find_center(trees, space, args.gap, args.steps)
        report(trees, space, ball)
        if args.out:
            args.out.write_text(ball.center.to_newick() + "\n", encoding="utf-8")
    except (ImportError, LookupError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
