"""Chooses each method's settings on one subtree, from grids of the same size."""

import torch
from comparison import Settings, grid, print_table
from tqdm import tqdm

from nouns.methods import CentroidBalls, Embedding, ExactBalls, LearnedBalls, Ranking
from nouns.scores import precision
from nouns.taxonomy import Taxonomy
from nouns.training import train_and_score

BALL_GRID = grid(lr=[0.05, 0.15], temperature=[0.05, 0.2], spread=[0.3, 2.0], shrink=[0.3])
GRIDS = {
    Embedding: grid(spread=[0.1, 1.0], shrink=[0.3, 0.5, 0.7, 1.0]),
    Ranking: grid(lr=[0.1, 0.25], spread=[0.1, 0.5], shrink=[0.0, 0.3]),
    CentroidBalls: BALL_GRID,
    LearnedBalls: grid(lr=[0.05, 0.15], temperature=[0.05, 0.2], cover=[10.0, 25.0], spread=[1.0], shrink=[0.3]),
    ExactBalls: BALL_GRID,
}


def tuning_score(method: type[Embedding], settings: Settings, tree: Taxonomy, dim: int, steps: int) -> float:
    """What the method aims at: mAP for the ranking loss, and else its precision, refitted if that is better."""
    everything = torch.ones(len(tree), dtype=torch.bool)
    with tqdm(total=steps, desc=method.label, unit="step", leave=False) as bar:
        result = train_and_score(method, settings, tree, everything, dim, steps, seed=0, bar=bar)
    if method is Ranking:
        return result.mean_average_precision
    return max(precision(each, tree.sizes - 1) for each in (result.strangers, result.refitted_strangers))


def tune(method: type[Embedding], tree: Taxonomy, dim: int, steps: int) -> Settings:
    """Prints the score of each setting, and returns the best."""
    options = GRIDS[method]
    scores = [tuning_score(method, settings, tree, dim, steps) for settings in options]
    rows = [[str(settings), f"{100 * score:.1f}"] for settings, score in zip(options, scores, strict=True)]
    print_table([[method.label, "score"], *rows])
    print(flush=True)
    return options[scores.index(max(scores))]


def print_convergence(chosen: dict[type[Embedding], Settings], tree: Taxonomy, dim: int, steps: int) -> None:
    """What twice the steps would add to each trained method's score."""
    lengths = [steps, 2 * steps]
    rows = [["method", *(f"{length} steps" for length in lengths)]]
    for method, settings in chosen.items():
        if method is not Embedding:
            scores = [tuning_score(method, settings, tree, dim, length) for length in lengths]
            rows.append([method.label, *(f"{100 * score:.1f}" for score in scores)])
    print_table(rows)
