"""Trains one method under Lightning, and scores it before and after an exact refit."""

import time
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from settings_search import Settings
from torch import Tensor
from tqdm import tqdm

from nouns.balls import exact_balls
from nouns.methods import Embedding
from nouns.scores import average_precisions, false_positives
from nouns.taxonomy import Taxonomy

QUERIES = 2000  # mAP is over a sample of the nodes, as each is ranked against all the others


class Result(NamedTuple):
    points: Tensor
    strangers: Tensor  # in each of the method's own balls
    refitted_strangers: Tensor  # in each exact ball of the same points
    mean_average_precision: float
    cpu_seconds: float  # of training


class StepProgress(pl.Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, _trainer: pl.Trainer, _module: pl.LightningModule, outputs: dict, *_) -> None:
        self.bar.set_postfix(loss=outputs["loss"].item(), refresh=False)
        self.bar.update()


def train_and_score(
    method: type[Embedding],
    settings: Settings,
    tree: Taxonomy,
    scored: Tensor,
    dim: int,
    steps: int,
    seed: int,
    bar: tqdm,
) -> Result:
    """`scored` marks the nodes that mAP may sample. The plain `Embedding` is not trained."""
    torch.manual_seed(seed)
    start = time.process_time()
    model = method(tree, dim, **settings)
    if method is not Embedding:
        trainer = pl.Trainer(
            max_steps=steps,
            callbacks=[StepProgress(bar)],
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        # Every step lays out the whole hierarchy and draws its own sample, so a batch is only a count.
        trainer.fit(model, torch.utils.data.DataLoader(range(steps)))
    cpu_seconds = time.process_time() - start

    nodes = 1 + torch.randperm(len(tree) - 1, generator=torch.Generator().manual_seed(0))  # the root has no ancestor
    with torch.no_grad():
        points = model.layout()
        return Result(
            points=points,
            strangers=false_positives(points, model.balls(points), tree),
            refitted_strangers=false_positives(points, exact_balls(points, tree), tree),
            mean_average_precision=average_precisions(points, tree, nodes[scored[nodes]][:QUERIES]).mean().item(),
            cpu_seconds=cpu_seconds,
        )
