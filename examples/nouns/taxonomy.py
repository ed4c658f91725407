"""A hierarchy as index tensors, in memory that follows the number of pairs of node and ancestor."""

import dataclasses
import functools
import graphlib
import itertools
from collections import Counter

import numpy as np
import torch
from hierarchy_files import Edge
from torch import Tensor


@dataclasses.dataclass
class Taxonomy:
    """A concept is a node that has children. Its members are itself and its descendants.

    The concepts are numbered first, by depth, and the leaves after them.
    """

    names: list[str]
    concepts: int  # how many there are
    layers: list[int]  # the sizes of runs of nodes, each with all its parents in earlier runs
    child: Tensor  # with `parent`, the edges, in the order of the children
    parent: Tensor
    member: Tensor  # with `concept`, every membership, in the order of the concepts
    concept: Tensor
    above: Tensor  # (nodes, most): the concepts that each node is a member of, from the root, 0, which also pads

    @classmethod
    def from_edges(cls, edges: list[Edge]) -> "Taxonomy":
        parents: dict[str, list[str]] = {}
        for child, parent in edges:
            parents.setdefault(child, []).append(parent)
        depth = _depths(parents)
        roots = [name for name in depth if name not in parents]
        if len(roots) != 1:
            raise ValueError(f"The hierarchy needs one root, not {len(roots)}. Give {roots[:3]} a common parent.")
        inner = {parent for _, parent in edges}
        layer = {name: depth[name] if name in inner else len(depth) for name in depth}
        names = sorted(depth, key=lambda name: (layer[name], name))
        number = {name: k for k, name in enumerate(names)}

        above: list[set[int]] = []
        for k, name in enumerate(names):
            own = {k} if name in inner else set()
            above.append(own.union(*(above[number[parent]] for parent in parents.get(name, []))))
        links = torch.tensor(sorted((number[child], number[parent]) for child, parent in edges))
        memberships = torch.tensor(sorted((concept, k) for k, each in enumerate(above) for concept in each))
        return cls(
            names=names,
            concepts=len(inner),
            layers=list(Counter(layer[name] for name in names).values()),
            child=links[:, 0].contiguous(),
            parent=links[:, 1].contiguous(),
            member=memberships[:, 1].contiguous(),
            concept=memberships[:, 0].contiguous(),
            above=torch.tensor(list(itertools.zip_longest(*map(sorted, above), fillvalue=0))).T.contiguous(),
        )

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def sizes(self) -> Tensor:
        """How many members each concept has."""
        return self.concept.bincount()

    def depth_first_order(self) -> Tensor:
        """The nodes, each concept before its members. A node with several parents stands in one of their runs."""
        return torch.from_numpy(np.lexsort(self.above.numpy().T[::-1]))

    def within(self, name: str) -> Tensor:
        """Which nodes are members of the concept `name`."""
        if name not in self.names[: self.concepts]:
            raise ValueError(f"The hierarchy has no node {name!r} with children.")
        return (self.above == self.names.index(name)).any(1)

    def subtree(self, name: str) -> "Taxonomy":
        kept = self.within(name)[self.parent]
        links = zip(self.child[kept].tolist(), self.parent[kept].tolist(), strict=True)
        return Taxonomy.from_edges([(self.names[child], self.names[parent]) for child, parent in links])


def _depths(parents: dict[str, list[str]]) -> dict[str, int]:
    """The longest path from each node to a root."""
    depth: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(parents).static_order():
            depth[name] = 1 + max((depth[parent] for parent in parents.get(name, [])), default=-1)
    except graphlib.CycleError as error:
        raise ValueError(f"The hierarchy has a cycle: {' -> '.join(error.args[1])}.") from None
    return depth
