"""The tensors of a solve and of its pull-back, by name. Autograd and `vmap` pass them as flat sequences."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor


@dataclasses.dataclass
class Inputs:
    """Every field but `parameters` leads with the rows."""

    points: Tensor
    """`(rows, n, *point_shape)`."""
    layout: Tensor | None
    """`(rows, n)`: the mask, or the index of a problem with groups."""
    radii: Tensor | None
    parameters: Sequence[Tensor] = dataclasses.field(kw_only=True)
    """The manifold's tensors."""

    @classmethod
    def from_flat(cls, values: Sequence[Any]) -> Self:
        count = len(cls.__match_args__)
        return cls(*values[:count], parameters=values[count:])

    def per_row(self) -> list[Any]:
        return [getattr(self, name) for name in self.__match_args__]

    def flat(self) -> list[Any]:
        return [*self.per_row(), *self.parameters]


@dataclasses.dataclass
class Saved(Inputs):
    """What the pull-back takes: the inputs, what was found, and the gradients that have come back."""

    center: Tensor
    weights: Tensor
    status: Tensor
    center_gradient: Tensor | None = None
    radius_gradient: Tensor | None = None
