"""Turns a minibatch's labels into group numbers."""

import numbers

import torch
from torch import Tensor

from torchmeb._numerics.modes import has_values


def require_label_options(num_classes: int | None, ignore_index: int) -> None:
    """Raise unless both are integers, and there is at least one class."""
    if not isinstance(ignore_index, numbers.Integral):
        raise TypeError(f"ignore_index must be an integer, not {ignore_index!r}.")
    if num_classes is not None and not (isinstance(num_classes, numbers.Integral) and num_classes >= 1):
        raise ValueError(f"num_classes must be a positive integer, not {num_classes!r}.")


def as_labels(labels: Tensor, name: str, device: torch.device) -> Tensor:
    """`labels` as int64, on the points' device."""
    try:
        labels = torch.as_tensor(labels, device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor of integers. To number names, use numpy.unique with return_inverse."
        ) from error
    # An empty list becomes a float tensor.
    if labels.is_floating_point() and labels.numel() > 0:
        raise TypeError(f"{name} must be integers, not {labels.dtype}. Convert them with .long().")
    return labels.long().contiguous()


def group_labels(labels: Tensor, num_classes: int | None, ignore_index: int) -> Tensor:
    """The label of each group, ascending. Some groups may get no point, but there is always a group."""
    if num_classes is not None:
        return torch.arange(num_classes, device=labels.device)
    labels = torch.nn.functional.pad(labels, (0, 1), value=ignore_index)
    # Where shapes must be static, repeats stay. A search finds the first, and the others become empty groups.
    return labels.unique() if has_values(labels) else labels.sort().values


def find_groups(labels: Tensor, known: Tensor, ignore_index: int) -> Tensor:
    """Each label's place in the result of `group_labels`, or -1 if it is ignored or not there."""
    place = torch.searchsorted(known, labels).clamp(max=known.shape[0] - 1)
    return torch.where((known[place] == labels) & (labels != ignore_index), place, -1)
