"""How well balls and distances give a hierarchy back."""

import torch
from torch import Tensor

from nouns.balls import Balls, intruders
from nouns.hyperboloid import lift, mirror
from nouns.taxonomy import Taxonomy


def false_positives(points: Tensor, balls: Balls, tree: Taxonomy) -> Tensor:
    """For each concept, how many of all the nodes lie in its ball and are no members."""
    counts = torch.zeros(tree.concepts, dtype=torch.long)
    for _, concept in intruders(points, balls, tree, torch.arange(len(tree))):
        counts += concept.bincount(minlength=tree.concepts)
    return counts


def precision(strangers: Tensor, descendants: Tensor) -> float:
    """Over all pairs, given each ball's two counts."""
    return descendants.sum().item() / (descendants + strangers).sum().item()


def average_precisions(points: Tensor, tree: Taxonomy, nodes: Tensor) -> Tensor:
    """For each of `nodes`, how well distance ranks its ancestors before all other nodes. Ties count against it."""
    mirrored = mirror(points).T.contiguous()
    results = []
    for node in nodes.tolist():
        coshes = (lift(points[node]) @ mirrored).numpy()
        coshes[node] = torch.inf
        ancestors = sorted(coshes[k] for k in set(tree.above[node].tolist()) - {node})
        ranks = torch.tensor([(coshes <= each).sum() for each in ancestors])
        results.append((torch.arange(1, len(ranks) + 1) / ranks).mean())
    return torch.stack(results)
