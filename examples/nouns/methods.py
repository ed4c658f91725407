"""The methods that are compared. They share a layout, an optimiser and a schedule."""

import math

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from nouns.balls import Balls, balls_about, centroid_balls, exact_balls, intruders
from nouns.hyperboloid import lift, mirror, translate
from nouns.layout import Layout
from nouns.taxonomy import Taxonomy

TESTED_SHARE = 1 / 40  # at each step, this share of the nodes is tested against every ball
RANKED_SHARE = 1 / 8  # and this share ranks its ancestors against the negatives
NEGATIVES = 32  # for each of those nodes
FEWEST_NODES = 128  # so that a small hierarchy gets a useful sample
MOST_PAIRS = 60_000  # bounds the cost of the first steps, when the balls hold many strangers
REACH = 4  # in temperatures: a stranger farther outside a ball adds next to nothing to the loss
COOLING = 0.1  # the last temperature over the first
WARM_UP = 0.05  # the share of the steps in which the learning rate rises
TINY = 1e-14  # cosh d − 1 is rounding error below this


class Embedding(pl.LightningModule):
    """The layout as it starts. A subclass adds a loss, and may have balls of its own."""

    label = "untrained layout"

    def __init__(self, tree: Taxonomy, dim: int, spread: float, shrink: float, lr: float = 0.0) -> None:
        super().__init__()
        self.tree = tree
        self.layout = Layout(tree, dim, spread, shrink)
        self.lr = lr

    def balls(self, points: Tensor) -> Balls:
        """The method's own balls, each of which holds all the members of its concept."""
        return centroid_balls(points, self.tree)

    def configure_optimizers(self) -> dict:
        steps = self.trainer.max_steps
        optimizer = torch.optim.Adam(self.parameters(), self.lr, betas=(0.9, 0.99), fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / (WARM_UP * steps), 1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Ranking(Embedding):
    """Each node should be nearer to its ancestors than to the other nodes: a softmax over all of them, sampled.

    Uniform negatives would seldom include the few near relatives that decide a rank. So a node draws its negatives
    by how near they stand to it in depth-first order, and weighs each by the inverse of its chance.
    """

    label = "ranking loss"

    def __init__(self, tree: Taxonomy, dim: int, temperature: float, **settings: float) -> None:
        super().__init__(tree, dim, **settings)
        self.temperature = temperature
        self.order = tree.depth_first_order()
        shifts = torch.arange(len(tree), dtype=torch.float64)
        chances = (1 / torch.minimum(shifts, len(tree) - shifts)).where(shifts > 0, 0)
        self.shift_chances = chances / chances.sum()

    def training_step(self, _: Tensor) -> Tensor:
        points = self.layout()
        places = _sample(len(points), RANKED_SHARE)
        shifts = self.shift_chances.multinomial(len(places) * NEGATIVES, replacement=True).view(-1, NEGATIVES)
        nodes = self.order[places]
        negatives = self.order[(places[:, None] + shifts) % len(points)]
        above = self.tree.above[nodes]
        lifted = lift(points[nodes])
        mirrored = mirror(points)

        # The sum of exp(−d / temperature) over each node's unrelated nodes, as a logarithm.
        coshes = (mirrored.index_select(0, negatives.flatten()).unflatten(0, shifts.shape) @ lifted[..., None])[..., 0]
        logits = self._logits(coshes) - (NEGATIVES * self.shift_chances[shifts]).log()
        is_ancestor = (negatives[..., None] == above[:, None]).any(-1)
        rivals = logits.masked_fill(is_ancestor, torch.finfo(logits.dtype).min).logsumexp(1)

        is_padding = (above == 0) & (torch.arange(above.shape[1]) > 0)
        row, place = ((above != nodes[:, None]) & ~is_padding).nonzero().T
        coshes = (lifted.index_select(0, row) * mirrored.index_select(0, above[row, place])).sum(1)
        return nn.functional.softplus(rivals[row] - self._logits(coshes)).mean()

    def _logits(self, coshes: Tensor) -> Tensor:
        return -coshes.clamp(min=1 + TINY).acosh() / self.temperature


class CentroidBalls(Embedding):
    """Trains on a smooth count of the strangers in each ball. The ball is about the members' centroid."""

    label = "centroid, largest distance"

    def __init__(self, tree: Taxonomy, dim: int, temperature: float, **settings: float) -> None:
        super().__init__(tree, dim, **settings)
        self.temperature = temperature

    def training_step(self, _: Tensor) -> Tensor:
        points = self.layout()
        return self.stranger_loss(points, self.balls(points))

    def stranger_loss(self, points: Tensor, balls: Balls) -> Tensor:
        """A smooth count of false positives per true pair, estimated from a sample of the nodes.

        A stranger's depth in a ball is log(sinh(radius / 2) / sinh(distance / 2)), which treats small and large
        balls alike. The pairs that matter are found without gradients, and only they are differentiated.
        """
        temperature = self.temperature * COOLING ** (self.global_step / self.trainer.max_steps)
        widths = (balls.radius / 2).sinh()
        widened = Balls(balls.center, 2 * (widths * math.exp(REACH * temperature)).asinh())
        nodes = _sample(len(points), TESTED_SHARE)
        node, concept = map(torch.cat, zip(*intruders(points, widened, self.tree, nodes), strict=True))
        found = len(node)
        kept = torch.randint(found, (MOST_PAIRS,)) if found > MOST_PAIRS else torch.arange(found)
        node, concept = node[kept], concept[kept]
        coshes = (lift(points).index_select(0, node) * mirror(balls.center).index_select(0, concept)).sum(1)
        depths = widths.log()[concept] - ((coshes - 1).clamp(min=TINY) / 2).log() / 2
        # Unlike a sigmoid, this keeps a slope for a stranger that is deep inside.
        counts = nn.functional.softplus(depths / temperature).log1p()
        per_pair = counts.sum() * found / max(1, len(kept)) * len(points) / len(nodes) / len(self.tree.member)
        return per_pair.log1p()


class ExactBalls(CentroidBalls):
    """The same loss, through the smallest ball of each concept."""

    label = "exact balls"

    def balls(self, points: Tensor) -> Balls:
        return exact_balls(points, self.tree)


class LearnedBalls(CentroidBalls):
    """The same loss on free centres and radii, with a penalty of weight `cover` on a radius that is too short."""

    label = "learned centres and radii"

    def __init__(self, tree: Taxonomy, dim: int, cover: float, **settings: float) -> None:
        super().__init__(tree, dim, **settings)
        self.cover = cover
        with torch.no_grad():
            points, units = self.layout.points_and_units()
            start = centroid_balls(points, tree)
        # Both are relative to the concept's point and unit, so that a ball follows its subtree.
        self.shifts = nn.Parameter(translate(start.center, -points[: tree.concepts]) / units[:, None])
        self.log_radii = nn.Parameter((start.radius / units).log())

    def covering_balls(self, points: Tensor, units: Tensor) -> Balls:
        return balls_about(translate(self.shifts * units[:, None], points[: len(units)]), points, self.tree)

    def balls(self, points: Tensor) -> Balls:
        """Full recall needs the distance to the farthest member, whatever radius was learned."""
        return self.covering_balls(points, self.layout.points_and_units()[1])

    def training_step(self, _: Tensor) -> Tensor:
        points, units = self.layout.points_and_units()
        covering = self.covering_balls(points, units)
        radii = units * self.log_radii.exp()
        shortfalls = (covering.radius / radii).log().relu()
        penalty = (shortfalls * self.tree.sizes).sum() / len(self.tree.member)
        return self.stranger_loss(points, Balls(covering.center, radii)) + self.cover * penalty


def _sample(count: int, share: float) -> Tensor:
    return torch.randperm(count)[: max(FEWEST_NODES, round(share * count))]
