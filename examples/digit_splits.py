"""scikit-learn's 1,797 handwritten digits (Alpaydin and Kaynak, from the UCI repository), split three ways."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor


def digit_splits() -> dict[str, tuple[Tensor, Tensor]]:
    """Pixels in [0, 1] and labels: half of each digit to train, a quarter to validate, a quarter to test."""
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    shuffled = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    order = shuffled[labels[shuffled].argsort(stable=True)]
    parts = {"train": order[::2], "validation": order[1::4], "test": order[3::4]}
    return {name: (pixels[part].float() / 16, labels[part]) for name, part in parts.items()}
