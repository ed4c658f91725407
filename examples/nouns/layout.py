"""The points that every method trains: each node is an offset from its parents."""

import itertools

import torch
from torch import Tensor, nn

from nouns.hyperboloid import centroid, confine, lift, translate
from nouns.taxonomy import Taxonomy


class Layout(nn.Module):
    """A node lies at an offset from a weighted centroid of its parents, in a unit that they hand down.

    So one parameter moves a whole subtree and one resizes it, and one learning rate suits every depth.
    Offsets start at random. The root's unit starts at `spread`, and a concept's at that times its share of the
    nodes to the power `shrink`.
    """

    def __init__(self, tree: Taxonomy, dim: int, spread: float, shrink: float) -> None:
        super().__init__()
        self.tree = tree
        self.initial_log_units = (spread * (tree.sizes.double() / len(tree)) ** shrink).log()
        self.offsets = nn.Parameter(torch.randn(len(tree), dim, dtype=torch.float64) / dim**0.5)
        self.log_zooms = nn.Parameter(torch.zeros(tree.concepts, dtype=torch.float64))
        self.parent_logits = nn.Parameter(torch.zeros(len(tree.child), dtype=torch.float64))

    def forward(self) -> Tensor:
        return self.points_and_units()[0]

    def points_and_units(self) -> tuple[Tensor, Tensor]:
        """Every node's point, and every concept's unit."""
        tree = self.tree
        weights = self.parent_logits.exp()
        weights = weights / weights.new_zeros(len(tree)).index_add(0, tree.child, weights)[tree.child]
        offsets = self.offsets.split(tree.layers)
        points = torch.zeros_like(offsets[0])
        zooms = self.log_zooms[:1]
        for layer, (start, stop) in enumerate(itertools.pairwise(itertools.accumulate(tree.layers)), start=1):
            edges = slice(*torch.searchsorted(tree.child, torch.tensor([start, stop])).tolist())
            handed_down = torch.column_stack([lift(points), zooms, self.initial_log_units[:start]])
            shares = weights[edges, None] * handed_down.index_select(0, tree.parent[edges])
            means = shares.new_zeros(stop - start, shares.shape[1]).index_add(0, tree.child[edges] - start, shares)
            lifted, zoom, log_unit = means.split([points.shape[1] + 1, 1, 1], dim=1)
            placed = translate(offsets[layer] * (log_unit + zoom).exp(), centroid(lifted))
            points = torch.cat([points, confine(placed)])
            if stop <= tree.concepts:
                zooms = torch.cat([zooms, zoom.squeeze(1) + self.log_zooms[start:stop]])
        return points, (self.initial_log_units + zooms).exp()
