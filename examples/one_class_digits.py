"""One-class detection: train on one digit, and tell it from the other nine. Scores are means over the digits."""

import argparse
import functools
from collections.abc import Callable

import torch
from comparison import Scores, compare
from digit_splits import digit_splits
from sklearn.metrics import roc_auc_score
from sklearn.svm import OneClassSVM
from torch import Tensor, nn

from torchmeb import kernel_ball
from torchmeb.nn import BallDetector, SVDDLoss


def nearest_neighbour(normal: Tensor, queries: Tensor) -> Tensor:
    return torch.cdist(queries, normal).amin(-1)


def distance_to_mean(normal: Tensor, queries: Tensor) -> Tensor:
    return (queries - normal.mean(0)).norm(dim=-1)


def one_class_svm(normal: Tensor, queries: Tensor, gamma: float, nu: float) -> Tensor:
    return -torch.as_tensor(OneClassSVM(gamma=gamma, nu=nu).fit(normal).score_samples(queries))


def rbf_ball(normal: Tensor, queries: Tensor, gamma: float, nu: float) -> Tensor:
    """The squared distance from the centre, less a constant and halved."""

    def kernel(points: Tensor) -> Tensor:
        return torch.exp(-gamma * torch.cdist(points.double(), normal.double()) ** 2)

    return -kernel(queries) @ kernel_ball(kernel(normal), nu=nu).center


def deep_svdd(normal: Tensor, queries: Tensor, steps: int, lr: float, nu: float | None, solved: bool) -> Tensor:
    """Each query's distance from the centre, in the features of an encoder trained on `normal`."""
    # Without biases the encoder cannot map everything to a frozen centre. Against a solved centre it could
    # still shrink to zero, and it is early stopping that prevents that here.
    encoder = nn.Sequential(nn.Linear(64, 128, bias=False), nn.LeakyReLU(0.1), nn.Linear(128, 32, bias=False))
    loss = SVDDLoss(nu=nu, center=None if solved else encoder(normal).mean(0))
    optimizer = torch.optim.Adam(encoder.parameters(), lr=lr, weight_decay=1e-6)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(encoder(normal)).backward()
        optimizer.step()
    with torch.no_grad():
        if not solved:
            return (encoder(queries) - loss.center).norm(dim=-1)
        detector = BallDetector(nu=nu)
        detector.fit(encoder(normal))
        return detector(encoder(queries))


def run(
    data: dict[str, tuple[Tensor, Tensor]],
    digits: list[int],
    split: str,
    seed: int,
    detect: Callable[..., Tensor],
    **settings,
) -> Scores:
    (pixels, labels), (queries, truth) = data["train"], data[split]
    areas = []
    for digit in digits:
        torch.manual_seed(10 * seed + digit)
        scores = detect(pixels[labels == digit], queries, **settings)
        areas.append(roc_auc_score(truth != digit, scores))
    return {"AUROC": sum(areas) / len(areas)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--steps", type=int, nargs="+", default=[6, 25, 100, 400, 1600], help="lengths of training to try"
    )
    parser.add_argument("--digits", type=int, nargs="+", choices=range(10), default=list(range(10)))
    arguments = parser.parse_args()
    rbf = {"gamma": [0.03, 0.1, 0.3, 1.0, 3.0, 10.0], "nu": [0.01, 0.03, 0.1, 0.3, 0.9]}
    deep = {"detect": [deep_svdd], "steps": sorted(arguments.steps), "lr": [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]}
    methods = {
        "nearest neighbour": {"detect": [nearest_neighbour]},
        "distance to the mean": {"detect": [distance_to_mean]},
        "OneClassSVM": {"detect": [one_class_svm], **rbf},
        "kernel_ball": {"detect": [rbf_ball], **rbf},
        "Deep SVDD, fixed mean centre": {**deep, "solved": [False], "nu": [None, 0.03, 0.1, 0.3, 1.0]},
        "solved centre, hard ball": {**deep, "solved": [True], "nu": [None]},
        "solved centre, soft ball": {**deep, "solved": [True], "nu": [0.03, 0.1, 0.3, 1.0]},
    }
    compare(methods, functools.partial(run, digit_splits(), arguments.digits), arguments.seeds)


if __name__ == "__main__":
    main()
