"""Batch inference on covariance matrices: a ball for each class, calibrated sets, and `Trainer.predict`.

With no file, each of scikit-learn's digits becomes the covariance of its pixels' positions and gradients.
"""

import argparse
import functools
import zipfile
from pathlib import Path
from typing import NamedTuple

import geoopt
import numpy as np
import pytorch_lightning as pl
import torch
from comparison import Scores, compare
from quiet_lightning import quiet_lightning
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor

import torchmeb


class CovarianceClassifier(pl.LightningModule):
    def __init__(self, classes: int, nu: float | None, score: str) -> None:
        super().__init__()
        manifold = geoopt.SymmetricPositiveDefinite()
        self.head = torchmeb.nn.BallClassifier(manifold, num_classes=classes, nu=nu, score=score)

    def predict_step(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(matrices).argmax(-1), self.head.predict_set(matrices)


class Splits(NamedTuple):
    fit: np.ndarray
    calibration: np.ndarray
    validation: np.ndarray
    test: np.ndarray

    @classmethod
    def of(cls, labels: Tensor, seed: int) -> "Splits":
        # The test quarter is the same for every seed, so that no validation split has seen it.
        rest, test = train_test_split(np.arange(len(labels)), test_size=0.25, stratify=labels, random_state=0)
        fit, spare = train_test_split(rest, test_size=0.4, stratify=labels[rest], random_state=seed)
        calibration, validation = train_test_split(spare, test_size=0.5, random_state=seed)
        return cls(fit, calibration, validation, test)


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
    except (OSError, KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} must be {wanted}: {error}") from None
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or labels.shape != matrices.shape[:1]:
        raise ValueError(f"{path} must be {wanted}, but they are {matrices.shape} and {labels.shape}.")
    if not np.can_cast(matrices.dtype, np.complex128):
        raise ValueError(f"{path}: the covariances must be numbers of at most double precision, not {matrices.dtype}.")
    if np.issubdtype(labels.dtype, np.floating) and np.isnan(labels).any():
        raise ValueError(f"{path}: label {np.isnan(labels).argmax()} is NaN. Leave out the matrices that have none.")
    counts = np.unique(labels, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < 8:
        raise ValueError(f"{path} needs two or more labels with at least 8 matrices each, to split them.")
    # Checked before they are widened, or the rounding error of a singular matrix could pass for an eigenvalue.
    points = torch.as_tensor(matrices.astype(np.result_type(matrices, np.float32)))
    invalid = torchmeb.distance(points, points, geoopt.SymmetricPositiveDefinite()).isnan().nonzero()
    if len(invalid):
        raise ValueError(
            f"{path}: matrix {int(invalid[0])} is not symmetric positive definite. "
            "If it is singular, add a small multiple of the identity."
        )
    return matrices.astype(np.result_type(matrices, np.float64)), labels


def run(matrices: Tensor, labels: Tensor, alpha: float, split: str, seed: int, nu: float | None, score: str) -> Scores:
    splits = Splits.of(labels, seed)
    model = CovarianceClassifier(int(labels.max()) + 1, nu, score)
    model.head.fit(matrices[splits.fit], labels[splits.fit])
    model.head.calibrate(matrices[splits.calibration], labels[splits.calibration], alpha)

    held_out = getattr(splits, split)
    trainer = pl.Trainer(accelerator="cpu", precision="64-true", logger=False, enable_progress_bar=False)
    batches = trainer.predict(model, torch.utils.data.DataLoader(matrices[held_out], batch_size=64))
    predictions, sets = map(torch.cat, zip(*batches, strict=True))
    truth = labels[held_out]
    return {
        "accuracy": (predictions == truth).double().mean().item(),
        "coverage": sets.gather(1, truth[:, None]).double().mean().item(),
        "set size": sets.sum(-1).double().mean().item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help=".npz with `covariances` and `labels`")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--alpha", type=float, default=0.1, help="the share of sets that may miss their class")
    arguments = parser.parse_args()
    if not 0 < arguments.alpha < 1:
        parser.error("--alpha must lie between 0 and 1: 0.1 asks for a coverage of 90%")
    try:
        matrices, names = read_covariances(arguments.file) if arguments.file else digit_covariances()
    except ValueError as error:
        parser.error(str(error))
    quiet_lightning()
    labels = torch.as_tensor(np.unique(names, return_inverse=True)[1])
    calibrating = len(Splits.of(labels, 0).calibration)
    alpha = max(arguments.alpha, 1 / calibrating)  # too few matrices cannot promise more
    print(f"{calibrating} matrices calibrate the sets, for a coverage of {1 - alpha:.0%}.")
    soft = [0.1, 0.3, 0.5, 0.7, 0.9]
    methods = {
        "nearest mean (nu=1)": {"nu": [1.0], "score": ["center"]},
        "hard balls, signed": {"nu": [None], "score": ["signed"]},
        "hard balls, centre": {"nu": [None], "score": ["center"]},
        "soft balls, signed": {"nu": soft, "score": ["signed"]},
        "soft balls, centre": {"nu": soft, "score": ["center"]},
    }
    task = functools.partial(run, torch.as_tensor(matrices), labels, alpha)
    compare(methods, task, arguments.seeds, tuning_seeds=2, counts=["set size"])


if __name__ == "__main__":
    main()
