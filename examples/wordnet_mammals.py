"""Poincaré embeddings of a hierarchy, with and without ball losses on its subtrees."""

import argparse
import dataclasses
import functools
import graphlib
import math
import warnings
from collections.abc import Callable

import geoopt
import torch
from comparison import Scores, compare
from hierarchy_files import Edge, add_source_arguments, read_hierarchy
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


def lift(points: Tensor) -> tuple[Tensor, Tensor]:
    """Two tables for points of the unit Poincaré ball. A row of one dotted with a row of the other is cosh d."""
    square = points.square().sum(-1, keepdim=True)
    time, space = (1 + square) / (1 - square), 2 * points / (1 - square)
    return torch.cat([time, space], -1), torch.cat([time, -space], -1)


def exp_distances(coshes: Tensor) -> Tensor:
    """exp d, from cosh d. The floor keeps the slope finite between a point and itself."""
    coshes = coshes.clamp(min=1 + 1e-12)
    return coshes + (coshes.square() - 1).sqrt()


def unit_ball() -> geoopt.PoincareBall:
    return geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64))


def radial_layout(tree: Hierarchy, dim: int, reach: float) -> Tensor:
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
        lifted, mirrored = lift(points)
        rivals = exp_distances(lifted @ mirrored[others].T).reciprocal().masked_fill(tree.below[:, others], 0).sum(1)
        to_ancestor = exp_distances((lifted.index_select(0, child) * mirrored.index_select(0, ancestor)).sum(1))
        loss = (to_ancestor * rivals[child]).log1p().mean()  # the cross-entropy of a softmax over −d
        if radius and step < until * steps:
            loss = loss + radius * radius_loss(points.index_select(0, member), subtree)
        if containment and step >= since * steps:
            loss = loss + containment * containment_loss(points.index_select(0, member), subtree, tree.nested)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return points.detach()


def average_precisions(points: Tensor, tree: Hierarchy) -> Tensor:
    """For each node but the roots, how well distance ranks its ancestors before the other nodes."""
    lifted, mirrored = lift(points)
    order = (lifted @ mirrored.T).fill_diagonal_(torch.inf).argsort(1)
    hits = tree.ancestors.gather(1, order).double()
    hits = hits[hits.any(1)]
    return (hits * hits.cumsum(1) / torch.arange(1, len(points) + 1)).sum(1) / hits.sum(1)


def containment_scores(points: Tensor, tree: Hierarchy) -> Scores:
    manifold, (member, subtree) = unit_ball(), tree.members.T
    protrusions = ContainmentLoss(manifold, reduction="none")(points[member], subtree, tree.nested)
    roots, index = subtree.unique(return_inverse=True)
    balls, own = torchmeb.grouped_balls(points[member], index, manifold), tree.below[:, roots]
    inside = own | (lift(points)[0] @ lift(balls.center)[1].T <= balls.radius.cosh())
    return {
        "nested": (protrusions < 1e-6).double().mean().item(),
        "purity": (own.sum(0) / inside.sum(0)).mean().item(),
    }


def run(tree: Hierarchy, dim: int, split: str, seed: int, method: Callable[..., Tensor], **settings) -> Scores:
    torch.manual_seed(seed)
    points = method(tree, dim, **settings)
    # Reconstruction trains on every edge. A quarter of the nodes choose the settings, and the rest report.
    precisions = average_precisions(points, tree)
    validation = torch.randperm(len(precisions), generator=torch.Generator().manual_seed(0)) % 4 == 0
    scored = validation if split == "validation" else ~validation
    return {"mAP": precisions[scored].mean().item(), **containment_scores(points, tree)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_source_arguments(parser)
    parser.add_argument("--root", default="mammal", help="the WordNet noun at the top")
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=6400)
    arguments = parser.parse_args()
    if min(arguments.dim, arguments.steps) < 2:
        parser.error("--dim and --steps must be at least 2.")
    try:
        tree = Hierarchy.from_edges(read_hierarchy(arguments.source, arguments.encoding, arguments.root))
    except (ValueError, LookupError, OSError) as error:
        parser.error(str(error))
    print(f"{len(tree.below)} nodes, {tree.ancestors.sum()} pairs of node and ancestor")
    # The steps are not tuned: more of them help only at a lower rate, and the search moves one setting at a time.
    trained = {"method": [embed], "steps": [arguments.steps], "lr": [0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4]}
    shrunk = {"radius": [0.01, 0.03, 0.1, 0.3, 1.0], "until": [0.03, 0.1, 0.3, 0.6, 1.0], **trained}
    methods = {
        "ranking loss": trained,
        "ranking loss, twice the steps": {**trained, "steps": [2 * arguments.steps]},
        "radial layout, untrained": {"method": [radial_layout], "reach": [8, 12, 16, 20, 24, 28, 32]},
        "radial layout, reach 4": {"method": [radial_layout], "reach": [4]},  # a rival in purity, not in mAP
        "+ spread about the mean (nu=1)": {**shrunk, "nu": [1.0]},
        "+ RadiusLoss": shrunk,
        "+ RadiusLoss, ContainmentLoss": {"since": [0.0, 0.3, 0.6, 0.8, 0.9], **shrunk, "containment": [0.3]},
    }
    compare(methods, functools.partial(run, tree, arguments.dim), arguments.seeds)


if __name__ == "__main__":
    main()
