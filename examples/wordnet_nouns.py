"""Embeds all of WordNet's nouns in hyperbolic space, with a ball for each concept that holds all its descendants."""

import argparse
from pathlib import Path

import torch
from comparison import Settings, print_table
from hierarchy_files import read_edge_list, read_wordnet
from nouns.methods import CentroidBalls, Embedding, ExactBalls, LearnedBalls, Ranking
from nouns.picture import draw
from nouns.scores import precision
from nouns.taxonomy import Taxonomy
from nouns.training import Result, train_and_score
from nouns.tuning import print_convergence, tune
from quiet_lightning import quiet_lightning
from torch import Tensor
from tqdm import tqdm

METHODS = {
    "untrained": Embedding,
    "ranking": Ranking,
    "centroid": CentroidBalls,
    "learned": LearnedBalls,
    "exact": ExactBalls,
}
# What --tune chooses, with the other arguments at their defaults.
SETTINGS: dict[str, Settings] = {
    "untrained": {"spread": 0.1, "shrink": 0.5},
    "ranking": {"lr": 0.25, "spread": 0.5, "shrink": 0.3},
    "centroid": {"lr": 0.15, "temperature": 0.2, "spread": 0.3, "shrink": 0.3},
    "learned": {"lr": 0.05, "temperature": 0.05, "cover": 25.0, "spread": 1.0, "shrink": 0.3},
    "exact": {"lr": 0.15, "temperature": 0.2, "spread": 0.3, "shrink": 0.3},
}


def parse_arguments() -> tuple[argparse.Namespace, Taxonomy, Tensor]:
    """The arguments, their hierarchy, and which of its nodes are reported."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument(
        "source",
        type=Path,
        nargs="?",
        default=Path("/usr/share/wordnet"),
        help="a WordNet database folder, or a text file of child and parent",
    )
    parser.add_argument("--encoding", default="utf-8", help="of a text file with no byte-order mark")
    parser.add_argument("--tuning-root", default="matter.n.03", help="its subtree tunes, and is not reported")
    parser.add_argument("--tune", action="store_true", help="choose the settings again first")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="the table's rows")
    parser.add_argument("--dim", type=int, default=5, help="of the space")
    parser.add_argument("--steps", type=int, default=400, help="for each method")
    parser.add_argument("--seed", type=int, default=0, help="of the layout and the samples")
    parser.add_argument("--out", type=Path, default=Path("wordnet_nouns"), help="a folder for results and a picture")
    arguments = parser.parse_args()
    if min(arguments.dim, arguments.steps) < 2:
        parser.error("--dim and --steps must be at least 2.")
    try:
        if arguments.source.is_file():
            tree = Taxonomy.from_edges(read_edge_list(arguments.source, arguments.encoding))
        else:
            tree = Taxonomy.from_edges(read_wordnet(arguments.source, "entity"))
        if arguments.tuning_root not in tree.names[1 : tree.concepts]:
            parser.error(f"--tuning-root must name a node with a parent and children, not {arguments.tuning_root!r}.")
        arguments.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, LookupError, OSError) as error:
        parser.error(str(error))
    return arguments, tree, ~tree.within(arguments.tuning_root)


def print_results(results: dict[str, Result], tree: Taxonomy, reported: Tensor) -> None:
    concepts = reported[: tree.concepts]
    descendants = tree.sizes[concepts] - 1
    print(f"\nIn %, at full recall of the {descendants.sum():,} true pairs of {concepts.sum():,} concepts.\n")
    rows = [["method", "precision", "after exact refit", "pure balls, refitted", "mAP", "CPU seconds"]]
    for label, result in results.items():
        shares = [
            precision(result.strangers[concepts], descendants),
            precision(result.refitted_strangers[concepts], descendants),
            (result.refitted_strangers[concepts] == 0).double().mean(),
            result.mean_average_precision,
        ]
        rows.append([label, *(f"{100 * share:.1f}" for share in shares), f"{result.cpu_seconds:.0f}"])
    print_table(rows)


def main() -> None:
    arguments, tree, reported = parse_arguments()
    quiet_lightning()
    print(f"{len(tree):,} nodes, of which {tree.concepts:,} are concepts and {(~reported).sum():,} are not reported")
    methods = {name: method for name, method in METHODS.items() if name in arguments.methods}
    settings = SETTINGS
    if arguments.tune:
        subtree = tree.subtree(arguments.tuning_root)
        settings = {name: tune(each, subtree, arguments.dim, arguments.steps // 2) for name, each in methods.items()}
        chosen = {method: settings[name] for name, method in methods.items()}
        print_convergence(chosen, subtree, arguments.dim, arguments.steps)

    results = {}
    with tqdm(total=arguments.steps * len(methods.keys() - {"untrained"}), unit="step") as bar:
        for name, method in methods.items():
            bar.set_description(method.label)
            result = train_and_score(
                method, settings[name], tree, reported, arguments.dim, arguments.steps, arguments.seed, bar
            )
            torch.save({"names": tree.names, **result._asdict()}, arguments.out / f"{name}.pt")
            results[method.label] = result
    print_results(results, tree, reported)
    draw(results, tree, reported).savefig(arguments.out / "wordnet_nouns.png", dpi=110)
    print(f"\nThe points and a picture are in {arguments.out}.")


if __name__ == "__main__":
    main()
