"""What the tensor solvers take and give."""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from torchmeb._numerics.tensors import select, take


class PerSet:
    """A dataclass of tensors that lead with the sets, so that a solver can drop the finished ones."""

    def __getitem__(self, index: Tensor) -> Self:
        return type(self)(**{name: None if value is None else value[index] for name, value in vars(self).items()})


@dataclasses.dataclass
class Sets(PerSet):
    """Valid, non-empty sets. A slot that is not present holds a copy of one that is."""

    codes: Tensor
    present: Tensor
    radii: Tensor | None = None

    def reaches(self, distances: Tensor) -> Tensor:
        """The distances to the far side of each ball."""
        return distances if self.radii is None else distances + self.radii

    def first(self) -> Tensor:
        """Where to start: the first point, or the largest ball, which may hold all the others."""
        sizes = self.present.to(self.codes.dtype)
        return (sizes if self.radii is None else torch.where(self.present, self.radii, -1)).argmax(-1)

    def filled(self, origin: Tensor) -> "Sets":
        """Meet this class's promise: copy the first point to the other slots. An empty set becomes `origin`."""
        first, alive = self.present.to(torch.uint8).argmax(-1, keepdim=True), self.present.any(-1, keepdim=True)
        copy = self.at(first)
        codes = select(self.present, self.codes, select(alive, copy.codes, origin))
        radii = self.radii
        if radii is not None and copy.radii is not None:
            radii = torch.where(self.present, radii, torch.where(alive, copy.radii, 0.0))
        return Sets(codes, self.present.scatter(-1, first, True), radii)

    def at(self, index: Tensor) -> "Sets":
        radii = None if self.radii is None else take(self.radii, index)
        return Sets(take(self.codes, index), take(self.present, index), radii)


@dataclasses.dataclass
class Estimate:
    """A solver's answer, before its centre is rounded and measured."""

    center: Tensor
    weights: Tensor
    lower: Tensor
    """A proven lower bound on the optimum."""
    steps: Tensor
    finished: Tensor
    """Whether the solver's own stopping rule was met."""
    spread: Tensor
    """Whether positive curvature may be why it was not."""


def members(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of each row's True entries, and which of them are real. The padding repeats the first.

    The width depends on the data, so this synchronises with the host.
    """
    rows, columns = chosen.nonzero(as_tuple=True)
    counts = torch.bincount(rows, minlength=len(chosen))
    slots = torch.arange(max(int(counts.max()), 1), device=chosen.device)
    real = slots < counts.unsqueeze(-1)
    positions = (counts.cumsum(0) - counts).unsqueeze(-1) + slots * real
    return torch.cat([columns, columns.new_zeros(1)])[positions], real
