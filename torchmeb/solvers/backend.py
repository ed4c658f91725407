"""What a back end offers, and the records that pass between it and `select`."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from torchmeb.ball import Ball
from torchmeb.solvers.problem import Batch, Problem

Result = TypeVar("Result")


class Solved(NamedTuple):
    """What the backward pass knows of each ball. A gradient that is `None` is zero."""

    center: Tensor
    weights: Tensor
    status: Tensor
    center_gradient: Tensor | None
    radius_gradient: Tensor | None

    def rearranged(self, per_set: Callable[[Tensor], Tensor], weights: Tensor) -> "Solved":
        """With new `weights`, which go by point, and `per_set` applied to the fields that go by set."""
        return Solved(
            center=per_set(self.center),
            weights=weights,
            status=per_set(self.status),
            center_gradient=None if self.center_gradient is None else per_set(self.center_gradient),
            radius_gradient=None if self.radius_gradient is None else per_set(self.radius_gradient),
        )


class Gradients(NamedTuple):
    """With the shapes and dtypes of a `Batch`'s tensors."""

    points: Tensor
    radii: Tensor | None
    parameters: list[Tensor]
    """Empty unless the manifold is learnable."""

    @classmethod
    def zeros(cls, batch: Batch, learnable: bool) -> "Gradients":
        return cls(
            batch.points.new_zeros(batch.points.shape),
            None if batch.radii is None else batch.radii.new_zeros(batch.radii.shape),
            [tensor.new_zeros(tensor.shape) for tensor in batch.parameters if learnable],
        )

    def flat(self) -> list[Tensor]:
        return [self.points, *([] if self.radii is None else [self.radii]), *self.parameters]


class Attempt(NamedTuple, Generic[Result]):
    """A result for every set but the declined ones, which the torch back end then takes."""

    result: Result
    declined: Tensor | None = None
    """The positions of those sets. Their balls may hold anything, and their gradients are zero."""


class Backend(Protocol):
    """A package with these three functions. It is given at least one set and one point, with autograd off."""

    def refusal(self, problem: Problem, batch: Batch) -> str | None:
        """Why it cannot take the call, in words that follow "it", or None. This reads no value, and is quick."""

    def solve(self, problem: Problem, batch: Batch) -> Attempt[Ball]:
        """One ball for each set, and `(rows, n)` weights that are zero for a point in no set."""

    def pull_back(self, problem: Problem, batch: Batch, solved: Solved, learnable: bool) -> Attempt[Gradients]:
        """The gradients of balls that any back end may have found."""
