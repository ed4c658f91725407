"""Poincaré embeddings of a hierarchy, with and without ball losses on its subtrees."""

import argparse
import dataclasses
import functools
import graphlib
import warnings
from pathlib import Path

import geoopt
import torch
from comparison import Scores, compare, grid
from hierarchy_files import Edge, read_edge_list, read_wordnet
from torch import Tensor

import torchmeb
from torchmeb.nn import ContainmentLoss, RadiusLoss

MOST_NODES = 5000  # scoring compares every pair of nodes
NEGATIVES = 60


@dataclasses.dataclass
class Hierarchy:
    """A subtree is a node that has children, with all its descendants."""

    below: Tensor  # below[u, v]: u is v or a descendant of v
    members: Tensor  # (node, root of a subtree that holds it) rows
    nested: Tensor  # (child, parent) rows, where both are roots of subtrees

    @classmethod
    def from_edges(cls, edges: list[Edge]) -> "Hierarchy":
        parents: dict[str, list[str]] = {}
        for child, parent in edges:
            parents.setdefault(child, []).append(parent)
        try:
            number = {name: k for k, name in enumerate(graphlib.TopologicalSorter(parents).static_order())}
        except graphlib.CycleError as error:
            raise ValueError(f"The hierarchy has a cycle: {' -> '.join(error.args[1])}.") from None
        if len(number) > MOST_NODES:
            raise ValueError(f"This example takes at most {MOST_NODES} nodes, not {len(number)}.")
        below = torch.eye(len(number), dtype=torch.bool)
        for name, k in number.items():
            for parent in parents.get(name, []):
                below[k] |= below[number[parent]]
        # A file may list every ancestor. A direct parent has no node between itself and the child.
        direct = below.float() @ below.float() == 2
        has_children = below.sum(0) > 1
        nested = (direct & has_children[:, None]).nonzero()
        if len(nested) == 0:
            raise ValueError("The hierarchy needs three levels or more, so that one subtree lies in another.")
        if len(number) - len(parents) > (~has_children).sum():
            warnings.warn("There are more roots than leaves. Is the child in the first column?", stacklevel=2)
        return cls(below, (below & has_children).nonzero(), nested)

    @property
    def ancestors(self) -> Tensor:
        return self.below.clone().fill_diagonal_(False)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """Between all pairs of points in the unit Poincaré ball, by one matrix product."""
    first_square, second_square = first.square().sum(-1, keepdim=True), second.square().sum(-1)
    square = (first_square + second_square - 2 * first @ second.T).clamp(min=1e-12)
    return torch.acosh(1 + 2 * square / ((1 - first_square) * (1 - second_square)))


def unit_ball() -> geoopt.PoincareBall:
    return geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64))


def embed(tree: Hierarchy, dim: int, steps: int, lr: float, radius: float = 0.0, containment: float = 0.0) -> Tensor:
    """Train each node to be nearer to its ancestors than to a sample of other nodes."""
    manifold, count = unit_ball(), len(tree.below)
    points = geoopt.ManifoldParameter(1e-3 * torch.randn(count, dim, dtype=torch.float64), manifold)
    optimizer = geoopt.optim.RiemannianAdam([points], lr=lr)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(10 * (k + 1) / steps, 1, 2 - 2 * k / steps))
    radius_loss, containment_loss = RadiusLoss(manifold), ContainmentLoss(manifold, margin=0.1)
    child, ancestor = tree.ancestors.nonzero().T
    member, subtree = tree.members.T

    for step in range(steps):
        others = torch.randperm(count)[:NEGATIVES]
        rivals = (-distances(points, points[others])).masked_fill(tree.below[:, others], -1e9).logsumexp(1)
        to_ancestor = torchmeb.distance(points[child], points[ancestor], manifold)
        loss = torch.nn.functional.softplus(to_ancestor + rivals[child]).mean()
        # Small balls keep each subtree in one piece while the layout forms. Later they only cost accuracy.
        if radius and step < 0.3 * steps:
            loss = loss + radius * radius_loss(points[member], subtree)
        if containment and step >= 0.6 * steps:
            loss = loss + containment * containment_loss(points[member], subtree, tree.nested)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return points.detach()


def average_precisions(points: Tensor, tree: Hierarchy) -> Tensor:
    """For each node but the roots, how well distance ranks its ancestors before the other nodes."""
    order = distances(points, points).fill_diagonal_(torch.inf).argsort(1)
    hits = tree.ancestors.gather(1, order).double()
    hits = hits[hits.any(1)]
    return (hits * hits.cumsum(1) / torch.arange(1, len(points) + 1)).sum(1) / hits.sum(1)


def containment_scores(points: Tensor, tree: Hierarchy) -> Scores:
    manifold, (member, subtree) = unit_ball(), tree.members.T
    protrusions = ContainmentLoss(manifold, reduction="none")(points[member], subtree, tree.nested)
    roots, index = subtree.unique(return_inverse=True)
    balls, own = torchmeb.grouped_balls(points[member], index, manifold), tree.below[:, roots]
    inside = own | (distances(points, balls.center) <= balls.radius)
    return {
        "nested": (protrusions < 1e-6).double().mean().item(),
        "purity": (own.sum(0) / inside.sum(0)).mean().item(),
    }


def run(tree: Hierarchy, dim: int, steps: int, split: str, seed: int, **settings: float) -> Scores:
    torch.manual_seed(seed)
    points = embed(tree, dim, steps, **settings)
    # Reconstruction trains on every edge. A quarter of the nodes choose the settings, and the rest report.
    precisions = average_precisions(points, tree)
    validation = torch.randperm(len(precisions), generator=torch.Generator().manual_seed(0)) % 4 == 0
    scored = validation if split == "validation" else ~validation
    return {"mAP": precisions[scored].mean().item(), **containment_scores(points, tree)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "source",
        type=Path,
        nargs="?",
        default=Path("/usr/share/wordnet"),
        help="a WordNet database folder, or a text file of child and parent (default: %(default)s)",
    )
    parser.add_argument("--root", default="mammal", help="the WordNet noun at the top")
    parser.add_argument("--encoding", default="utf-8", help="of a text file with no byte-order mark")
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=400)
    arguments = parser.parse_args()
    try:
        if arguments.source.is_file():
            edges = read_edge_list(arguments.source, arguments.encoding)
        else:
            edges = read_wordnet(arguments.source, arguments.root)
        tree = Hierarchy.from_edges(edges)
    except (ValueError, LookupError, OSError) as error:
        parser.error(str(error))
    print(f"{len(tree.below)} nodes, {tree.ancestors.sum()} pairs of node and ancestor")
    methods = {
        "ranking loss": grid(lr=[0.2, 0.3, 0.4, 0.5, 0.8, 1.2]),
        "+ RadiusLoss": grid(lr=[0.3, 0.5, 0.8], radius=[0.1, 0.3]),
        "+ RadiusLoss, ContainmentLoss": grid(lr=[0.3, 0.5], radius=[0.1, 0.3], containment=[0.3]),
    }
    compare(methods, functools.partial(run, tree, arguments.dim, arguments.steps), arguments.seeds)


if __name__ == "__main__":
    main()
