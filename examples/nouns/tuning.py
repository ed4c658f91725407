"""Chooses each method's settings on one subtree, by the same search."""

import torch
from comparison import print_table
from settings_search import Choices, Settings, describe, search
from tqdm import tqdm

from nouns.methods import CentroidBalls, Embedding, ExactBalls, LearnedBalls, Ranking
from nouns.scores import precision
from nouns.taxonomy import Taxonomy
from nouns.training import train_and_score

LAYOUT = {"spread": [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0], "shrink": [0.0, 0.15, 0.3, 0.5, 0.7]}
TRAINED = {
    "lr": [0.02, 0.04, 0.08, 0.15, 0.3, 0.6, 1.2],
    "temperature": [0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6],
    **LAYOUT,
}
CHOICES: dict[type[Embedding], Choices] = {
    Embedding: LAYOUT,
    Ranking: TRAINED,
    CentroidBalls: TRAINED,
    LearnedBalls: {"cover": [3.0, 6.0, 12.0, 25.0, 50.0, 100.0, 200.0], **TRAINED},
    ExactBalls: TRAINED,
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
    """Prints the score of each setting that it tries, and returns the chosen one."""
    choices = CHOICES[method]
    rows = [[method.label, "score"]]

    def score(settings: Settings) -> float:
        value = tuning_score(method, settings, tree, dim, steps)
        rows.append([describe(settings, choices), f"{100 * value:.2f}"])
        return value

    chosen = search(choices, score)
    print_table(rows)
    print(f"Chosen: {describe(chosen, choices)}\n", flush=True)
    return chosen
