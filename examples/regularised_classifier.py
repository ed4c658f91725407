"""A small classifier on ten labelled images of each digit, with and without RadiusLoss as a regulariser."""

import argparse
import functools
from collections.abc import Callable

import torch
from comparison import Scores, compare
from digit_splits import digit_splits
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from torchmeb.nn import RadiusLoss

LABELS_PER_DIGIT = 10
UNLABELLED_BATCH = 64
COPIES = 6


def nearest_neighbour(pixels: Tensor, labels: Tensor, labelled: Tensor, queries: Tensor) -> Tensor:
    return labels[labelled][torch.cdist(queries, pixels[labelled]).argmin(-1)]


def logistic_regression(pixels: Tensor, labels: Tensor, labelled: Tensor, queries: Tensor, C: float) -> Tensor:
    model = LogisticRegression(C=C, max_iter=1000).fit(pixels[labelled], labels[labelled])
    return torch.as_tensor(model.predict(queries))


def network(
    pixels: Tensor,
    labels: Tensor,
    labelled: Tensor,
    queries: Tensor,
    steps: int,
    lr: float,
    noise: float,
    smoothing: float,
    decay: float,
    class_weight: float = 0.0,
    image_weight: float = 0.0,
    nu: float | None = None,
) -> Tensor:
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32))
    model = nn.Sequential(encoder, nn.Linear(32, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    radius_loss = RadiusLoss(nu=nu)

    def add_noise(images: Tensor) -> Tensor:
        return images + noise * torch.randn_like(images)

    for step in range(steps):
        features = encoder(add_noise(pixels[labelled]))
        loss = nn.functional.cross_entropy(model[1](features), labels[labelled], label_smoothing=smoothing)
        if class_weight:
            # One ball for each class, around its features.
            loss = loss + class_weight * radius_loss(features, labels[labelled])
        if image_weight:
            # One ball for each image, around the predictions for its noisy copies. This needs no labels.
            # The weight starts at zero, since a constant prediction has radius 0 too.
            images = pixels[torch.randint(len(pixels), (UNLABELLED_BATCH, 1))]
            predictions = model(add_noise(images.expand(-1, COPIES, -1))).softmax(-1)
            loss = loss + image_weight * step / steps * radius_loss(predictions)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model(queries).argmax(-1)


def run(
    data: dict[str, tuple[Tensor, Tensor]], split: str, seed: int, classify: Callable[..., Tensor], **settings
) -> Scores:
    torch.manual_seed(seed)
    pixels, labels = data["train"]
    members = [(labels == digit).nonzero()[:, 0] for digit in range(10)]
    labelled = torch.cat([each[torch.randperm(len(each))[:LABELS_PER_DIGIT]] for each in members])
    queries, truth = data[split]
    predictions = classify(pixels, labels, labelled, queries, **settings)
    return {"accuracy": (predictions == truth).double().mean().item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--steps", type=int, nargs="+", default=[400, 1200, 3600, 10800], help="lengths of training to try"
    )
    arguments = parser.parse_args()
    shared = {
        "classify": [network],
        "noise": [0.05, 0.1, 0.2, 0.3, 0.4, 0.6],
        "lr": [0.001, 0.003, 0.01, 0.03, 0.1],
        "decay": [1e-5, 1e-4, 1e-3, 1e-2, 1e-1],
        "smoothing": [0.0, 0.1, 0.3, 0.5],
        "steps": sorted(arguments.steps),
    }
    per_image = {"image_weight": [0.25, 1.0, 4.0, 16.0, 64.0], **shared}
    methods = {
        "cross-entropy": shared,
        "nearest neighbour": {"classify": [nearest_neighbour]},
        "logistic regression": {"classify": [logistic_regression], "C": [0.1, 1, 10, 100, 1000, 10000]},
        "+ ball of each class": {"class_weight": [0.003, 0.01, 0.03, 0.1, 0.3], **shared},
        "+ ball of each image": per_image,
        "+ ball of each image, nu=1": {**per_image, "nu": [1.0]},
    }
    compare(methods, functools.partial(run, digit_splits()), arguments.seeds, tuning_seeds=3)


if __name__ == "__main__":
    main()
