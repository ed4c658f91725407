"""Finds balls on three manifolds, then trains a hyperbolic embedding with their radii in its loss."""

import argparse

import geoopt
import pytorch_lightning as pl
import torch
from comparison import print_table
from quiet_lightning import quiet_lightning
from torch import Tensor
from tqdm import tqdm

import torchmeb
from torchmeb.lightning import RefitBalls


def show_balls() -> None:
    noise = torch.randn(200, 3, 3, dtype=torch.float64)
    poincare, sphere = geoopt.PoincareBall().double(), geoopt.Sphere()
    sets = {
        "Poincaré ball": (poincare, poincare.expmap0(0.5 * noise[:, 0])),
        "sphere": (sphere, sphere.projx(1 + 0.4 * noise[:, 0])),
        "SPD matrices": (geoopt.SymmetricPositiveDefinite(), noise @ noise.mT + torch.eye(3)),
    }
    rows = [["200 points on", "radius", "proven to", "support", "Algorithm 1, 1000 steps"]]
    for name, (manifold, points) in sets.items():
        ball = torchmeb.MinimalEnclosingBall(manifold)(points)
        walked = torchmeb.enclosing_ball(points, manifold, solver=torchmeb.Geodesic(steps=1000))
        support = f"{ball.weights.count_nonzero()} points"
        rows.append([name, f"{ball.radius:.6f}", f"{ball.gap:.0e}", support, f"{walked.radius:.6f}"])
    print_table(rows)


class Embedding(pl.LightningModule):
    """A point in the Poincaré disc for each item. The loss gathers each label's points into a ball apart."""

    def __init__(self, items: int, classes: int) -> None:
        super().__init__()
        manifold = geoopt.PoincareBall()
        self.points = geoopt.ManifoldParameter(manifold.expmap0(0.4 * torch.randn(items, 2)), manifold)
        self.radius = torchmeb.nn.RadiusLoss(manifold)
        self.separation = torchmeb.nn.SeparationLoss(manifold, margin=0.5)
        self.head = torchmeb.nn.BallClassifier(manifold, num_classes=classes)

    def training_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        items, labels = batch
        points = self.points[items]
        loss = self.radius(points, labels) + self.separation(points, labels)
        self.log("loss", loss)
        return {"loss": loss, "embeddings": points, "labels": labels}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return geoopt.optim.RiemannianAdam(self.parameters(), lr=0.02)

    @torch.no_grad()
    def report(self, labels: Tensor) -> list[str]:
        logits = self.head(self.points, self.points, labels)
        alone = ((logits >= 0) == torch.nn.functional.one_hot(labels).bool()).all(-1)
        return [f"{self.radius(self.points, labels):.3f}", f"{alone.sum()} of {len(labels)}"]


class RunProgress(pl.Callback):
    """One bar for the whole run. Lightning's own starts again at each epoch, which here is a single step."""

    def on_train_start(self, trainer: pl.Trainer, *_) -> None:
        self.bar = tqdm(total=trainer.max_epochs, unit="epoch")

    def on_train_epoch_end(self, trainer: pl.Trainer, *_) -> None:
        self.bar.set_postfix(loss=trainer.callback_metrics["loss"].item(), refresh=False)
        self.bar.update()

    def on_train_end(self, *_) -> None:
        self.bar.close()


def train_embedding(epochs: int) -> None:
    labels = torch.arange(60) % 5
    model = Embedding(items=len(labels), classes=5)
    rows = [["5 labels", "mean radius", "points in their own ball alone"], ["before", *model.report(labels)]]
    data = torch.utils.data.TensorDataset(torch.arange(len(labels)), labels)
    trainer = pl.Trainer(
        max_epochs=epochs,
        callbacks=[RefitBalls("head"), RunProgress()],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, torch.utils.data.DataLoader(data, batch_size=len(labels)))
    print_table([*rows, ["after", *model.report(labels)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=150)
    epochs = parser.parse_args().epochs
    quiet_lightning()
    torch.manual_seed(0)
    print("Smallest enclosing balls. The first run compiles the solver, which takes some seconds.\n")
    show_balls()
    print("\nTraining a hyperbolic embedding under Lightning.\n")
    train_embedding(epochs)


if __name__ == "__main__":
    main()
