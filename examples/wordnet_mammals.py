"""Poincaré embeddings of a hierarchy, with and without ball losses on its subtrees."""

import argparse
import dataclasses
import functools
import graphlib
import math
import warnings
from collections.abc import Callable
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


def radial_layout(tree: Hierarchy, dim: int, steps: int, reach: float) -> Tensor:
    """No training: each node lies in the middle of its wedge, at a distance that follows its depth."""
    depths = tree.below.sum(1)
    deepest_ancestor = (tree.ancestors * depths).argmax(1).tolist()
    paths: list[tuple[int, ...]] = []
    for node, parent in enumerate(deepest_ancestor):  # nodes are numbered from the top
        paths.append((*paths[parent], node) if depths[node] > 1 else (node,))
    positions = torch.empty(len(paths), dtype=torch.float64)
    positions[sorted(range(len(paths)), key=paths.__getitem__)] = torch.arange(len(paths), dtype=torch.float64)
    # Depth first, the nodes that hang from one node follow it.
    sizes = torch.tensor([node for path in paths for node in path]).bincount()
    angles = 2 * math.pi * (positions + sizes / 2) / len(paths)
    norms = (reach * (depths.double() - 1) / (depths.max() - 1) / 2).tanh()
    return torch.nn.functional.pad(torch.view_as_real(torch.polar(norms, angles)), (0, dim - 2))


def embed(
    tree: Hierarchy,
    dim: int,
    steps: int,
    lr: float,
    radius: float = 0.0,
    until: float = 1.0,
    nu: float | None = None,
    containment: float = 0.0,
    since: float = 0.0,
) -> Tensor:
    """Train each node to be nearer to its ancestors than to a sample of other nodes.

    `radius` and `containment` weigh the two ball losses. They act `until` and `since` these shares of the steps.
    """
    manifold, count = unit_ball(), len(tree.below)
    points = geoopt.ManifoldParameter(1e-3 * torch.randn(count, dim, dtype=torch.float64), manifold)
    optimizer = geoopt.optim.RiemannianAdam([points], lr=lr)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(10 * (k + 1) / steps, 1, 2 - 2 * k / steps))
    radius_loss, containment_loss = RadiusLoss(manifold, nu=nu), ContainmentLoss(manifold, margin=0.1)
    child, ancestor = tree.ancestors.nonzero().T
    member, subtree = tree.members.T

    for step in range(steps):
        others = torch.randperm(count)[:NEGATIVES]
        rivals = (-distances(points, points[others])).masked_fill(tree.below[:, others], -1e9).logsumexp(1)
        to_ancestor = torchmeb.distance(points[child], points[ancestor], manifold)
        loss = torch.nn.functional.softplus(to_ancestor + rivals[child]).mean()
        if radius and step < until * steps:
            loss = loss + radius * radius_loss(points[member], subtree)
        if containment and step >= since * steps:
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


def run(
    tree: Hierarchy, dim: int, steps: int, split: str, seed: int, method: Callable[..., Tensor], **settings
) -> Scores:
    torch.manual_seed(seed)
    points = method(tree, dim, steps, **settings)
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
    parser.add_argument("--steps", type=int, default=1600)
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
    trained = {"method": [embed], "lr": [0.2, 0.4, 0.8]}
    shrunk = {**trained, "radius": [0.1, 0.3], "until": [0.3, 1.0]}
    methods = {
        "ranking loss": grid(method=[embed], lr=[0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.8, 1.2]),
        "radial layout, untrained": grid(method=[radial_layout], reach=[4, 8, 12, 16]),
        "+ spread about the mean (nu=1)": grid(**shrunk, nu=[1.0]),
        "+ RadiusLoss": grid(**shrunk),
        "+ RadiusLoss, ContainmentLoss": grid(**shrunk, containment=[0.3], since=[0.0, 0.6]),
    }
    compare(methods, functools.partial(run, tree, arguments.dim, arguments.steps), arguments.seeds)


if __name__ == "__main__":
    main()
