"""Three ways to give each concept a ball that holds all its members, and the strangers that fall inside."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchmeb
from nouns.hyperboloid import SPACE, centroid, lift, mirror
from nouns.taxonomy import Taxonomy

BLOCK = 2**19  # entries of a table that are made at once, so that they stay in the cache


class Balls(NamedTuple):
    center: Tensor
    radius: Tensor


def exact_balls(points: Tensor, tree: Taxonomy) -> Balls:
    balls = torchmeb.grouped_balls(points.index_select(0, tree.member), tree.concept, SPACE)
    return Balls(balls.center, balls.radius)


def centroid_balls(points: Tensor, tree: Taxonomy) -> Balls:
    # A coordinate at a time: one table of all the memberships' coordinates is slower to allocate than to add up.
    zeros = points.new_zeros(tree.concepts)
    sums = [zeros.scatter_add(0, tree.concept, each.gather(0, tree.member)) for each in lift(points).T.contiguous()]
    return balls_about(centroid(torch.stack(sums, 1)), points, tree)


def balls_about(centers: Tensor, points: Tensor, tree: Taxonomy) -> Balls:
    """Each radius is the distance to the concept's farthest member."""
    with torch.no_grad():
        coshes = points.new_zeros(len(tree.member))
        for of_points, of_centers in zip(lift(points).T.contiguous(), mirror(centers).T.contiguous(), strict=True):
            coshes.addcmul_(of_points.gather(0, tree.member), of_centers.gather(0, tree.concept))
        is_largest = coshes == torch.segment_reduce(coshes, "max", lengths=tree.sizes).gather(0, tree.concept)
        farthest = tree.member.new_zeros(tree.concepts)
        farthest.scatter_reduce_(0, tree.concept[is_largest], tree.member[is_largest], "amax")
    return Balls(centers, torchmeb.distance(points[farthest], centers, SPACE))


def intruders(points: Tensor, balls: Balls, tree: Taxonomy, nodes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of (node, concept) pairs, where one of `nodes` lies in the ball of a concept and is no member of it."""
    centers = (mirror(balls.center) / balls.radius.cosh()[:, None]).detach().T.contiguous()
    for block in nodes.split(max(1, BLOCK // tree.concepts)):
        # numpy compares, and finds the few true entries, several times faster than torch.
        inside = (lift(points[block].detach()) @ centers).numpy() <= 1
        np.put_along_axis(inside, tree.above[block].numpy(), False, axis=1)
        found = torch.from_numpy(np.flatnonzero(inside))
        yield block[found // tree.concepts], found % tree.concepts
