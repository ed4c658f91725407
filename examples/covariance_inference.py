"""Batch inference on covariance matrices: one affine-invariant ball for each class, and `Trainer.predict`.

With no file, each of scikit-learn's digits becomes the covariance of its pixels' positions and gradients.
"""

import argparse
import functools
from pathlib import Path

import geoopt
import numpy as np
import pytorch_lightning as pl
import torch
from comparison import Scores, compare, grid
from quiet_lightning import quiet_lightning
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor

import torchmeb


class CovarianceClassifier(pl.LightningModule):
    def __init__(self, classes: int, nu: float | None) -> None:
        super().__init__()
        self.head = torchmeb.nn.BallClassifier(geoopt.SymmetricPositiveDefinite(), num_classes=classes, nu=nu)

    def predict_step(self, matrices: Tensor) -> Tensor:
        return self.head(matrices)


def digit_covariances() -> tuple[np.ndarray, np.ndarray]:
    """Region covariances, with a little shrinkage to keep them definite."""
    digits = load_digits()
    ink = digits.images / 16
    rows, columns = np.broadcast_to(np.indices((8, 8))[:, None] / 7, (2, *ink.shape))
    down, across = np.gradient(ink, axis=(1, 2))
    features = np.stack([rows, columns, ink, down, across, abs(down), abs(across), rows * ink, columns * ink], 1)
    return np.stack([np.cov(each.reshape(9, 64)) for each in features]) + 1e-4 * np.eye(9), digits.target


def read_covariances(path: Path) -> tuple[np.ndarray, np.ndarray]:
    wanted = "an .npz file with covariances of shape (N, d, d) and labels of shape (N,)"
    try:
        with np.load(path) as arrays:
            matrices, labels = arrays["covariances"], arrays["labels"]
    except (OSError, KeyError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{path} must be {wanted}: {error}") from None
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or labels.shape != matrices.shape[:1]:
        raise ValueError(f"{path} must be {wanted}, but they are {matrices.shape} and {labels.shape}.")
    counts = np.unique(labels, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < 8:
        raise ValueError(f"{path} needs two or more labels with at least 8 matrices each, to split them.")
    points = torch.as_tensor(matrices)
    invalid = torchmeb.distance(points, points, geoopt.SymmetricPositiveDefinite()).isnan().nonzero()
    if len(invalid):
        raise ValueError(
            f"{path}: matrix {int(invalid[0])} is not symmetric positive definite. "
            "If it is singular, add a small multiple of the identity."
        )
    return matrices, labels


def run(matrices: Tensor, labels: Tensor, split: str, seed: int, nu: float | None) -> Scores:
    # The test quarter is the same for every seed, so that no validation split has seen it.
    rest, test = train_test_split(np.arange(len(labels)), test_size=0.25, stratify=labels, random_state=0)
    train, validation = train_test_split(rest, test_size=0.25, stratify=labels[rest], random_state=seed)
    held_out = test if split == "test" else validation

    model = CovarianceClassifier(int(labels.max()) + 1, nu)
    model.head.fit(matrices[train], labels[train])
    trainer = pl.Trainer(accelerator="cpu", precision="64-true", logger=False, enable_progress_bar=False)
    logits = torch.cat(trainer.predict(model, torch.utils.data.DataLoader(matrices[held_out], batch_size=64)))
    truth = labels[held_out]
    return {
        "accuracy": (logits.argmax(-1) == truth).double().mean().item(),
        "inside own ball": (logits.gather(1, truth[:, None]) >= 0).double().mean().item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help=".npz with `covariances` and `labels`")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    try:
        matrices, names = read_covariances(arguments.file) if arguments.file else digit_covariances()
    except ValueError as error:
        parser.error(str(error))
    quiet_lightning()
    labels = np.unique(names, return_inverse=True)[1]
    methods = {
        "nearest mean (nu=1)": grid(nu=[1.0]),
        "enclosing balls": grid(nu=[None]),
        "soft balls": grid(nu=[0.1, 0.3, 0.5, 0.9]),
    }
    task = functools.partial(run, torch.as_tensor(matrices).double(), torch.as_tensor(labels))
    compare(methods, task, arguments.seeds, tuning_seeds=2)


if __name__ == "__main__":
    main()
