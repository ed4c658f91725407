"""The one record that goes into a solver, and the one that comes out."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.devices import on_device
from torchmeb._numerics.dtypes import has_exact_float32_matmul, result_dtype, widest_dtype
from torchmeb.geometry.base import Geometry, Model
from torchmeb.geometry.recognition import Spec, build, is_foreign, model_of
from torchmeb.solvers.options import Solver

PER_POINT = ("points", "mask", "index", "radii", "caps")
"""The fields of a `Problem` that lead with `(rows, n)`."""
CAP_TOLERANCE = 1e-12
"""Caps that sum to 1 in exact arithmetic do so within this in float64. See `Problem.caps`."""
NEVER_BINDS = 2.0
"""Stands for every cap of 1 or more. No weight reaches it, and its point is never left outside."""


@dataclasses.dataclass
class Problem:
    """Sets of points, and which balls to find. Each row is a set, unless `index` or `offsets` splits it."""

    spec: Spec
    solver: Solver
    points: Tensor
    """`(rows, n, *point_shape)`, in the caller's dtype."""
    mask: Tensor | None = None
    """`(rows, n)`: which points are present."""
    index: Tensor | None = None
    """`(rows, n)`: each point's number among the `groups`. A back end is given `offsets` instead."""
    radii: Tensor | None = None
    """`(rows, n)`."""
    caps: Tensor | None = None
    """`(rows, n)`: the bounds cᵢ on the weights of a soft ball. In each set they sum to 1 or more.

    A cap that is not positive makes its set invalid, and one of 1 or more never binds. The radius is the least R
    with Σ{cᵢ : dᵢ > R} ≤ 1 + `CAP_TOLERANCE` that leaves outside no point whose cap is 1 or more.
    """
    parameters: Sequence[Tensor] = ()
    """The manifold's tensors, such as its curvature."""
    nu: float | None = None
    """Stands for caps of 1/(νn), and is never given together with `caps`."""
    groups: int | None = None
    reports_objective: bool = False
    """The soft ball's radius is the root of its objective, Σ λᵢ dᵢ² at the optimum, as losses want."""
    may_wait: bool = True
    """False keeps a GPU kernel's balls of small groups, which enclose, rather than wait to see if one is unfinished."""
    offsets: Tensor | None = None
    """`(sets + 1,)`, for a single row: set i runs from `offsets[i]` to `offsets[i + 1]`."""

    @property
    def count(self) -> int:
        """The number of sets that a back end sees."""
        return self.points.shape[0] if self.offsets is None else self.offsets.shape[0] - 1

    @property
    def is_soft(self) -> bool:
        return self.nu is not None or self.caps is not None

    @property
    def model(self) -> Model | None:
        return model_of(self.spec)

    def replace(self, **changes: Any) -> "Problem":
        return Problem(**{**vars(self), **changes})

    def map(self, per_point: Callable[[Tensor], Tensor], **changes: Any) -> "Problem":
        """With a function applied to each tensor that goes by point, unless `changes` replaces it."""
        given = {name: getattr(self, name) for name in PER_POINT if name not in changes}
        return self.replace(**{name: per_point(value) for name, value in given.items() if value is not None}, **changes)

    def tensors(self) -> list[Any]:
        """As autograd passes them: the `PER_POINT` fields, then the parameters."""
        return [self.points, self.mask, self.index, self.radii, self.caps, *self.parameters]

    def with_tensors(self, tensors: Sequence[Any]) -> "Problem":
        """The inverse of `tensors`."""
        points, mask, index, radii, caps, *parameters = tensors
        return self.replace(points=points, mask=mask, index=index, radii=radii, caps=caps, parameters=parameters)

    def working_dtype(self) -> torch.dtype:
        """For tensor operations: float64 where the device has it, unless float32 is given and suffices.

        Only accelerators gain from float32. A CPU follows them for `backend="torch"`, which is how that is tested.
        A user's own manifold is given the user's own dtype. Neither holds where TF32 would round our products.
        """
        points = self.points
        suffices = self.model is not None and not self.is_soft and self.radii is None
        gains = not points.is_cpu or self.solver.backend == "torch"
        may_be_narrow = is_foreign(self.spec) or (suffices and gains)
        is_narrow = all(tensor.dtype != torch.float64 for tensor in (points, *self.parameters))
        if may_be_narrow and is_narrow and has_exact_float32_matmul(points.device):
            return result_dtype(points.dtype)
        return widest_dtype(points.device)

    def geometry(self, dtype: torch.dtype) -> Geometry:
        points = self.points
        parameters = [on_device(tensor, points.device, dtype) for tensor in self.parameters]
        return build(self.spec, parameters, points.shape[2:], torch.finfo(points.dtype).eps)


class Solution(NamedTuple):
    """The fields of a `Ball`, and one more for the backward pass. Exported programs rely on this order.

    The backward pass is not given `radius`, `gap` and `steps`, so the caller is free to change those in place.
    """

    center: Tensor
    radius: Tensor
    gap: Tensor
    weights: Tensor
    """`(rows, n)`, and zero for a point in no set."""
    steps: Tensor
    status: Tensor
    capped: Tensor | None = None
    """`(rows, n)`, for a soft ball: which weights the solver left at their cap. Rounded weights cannot tell."""

    def map(self, per_set: Callable[[Tensor], Tensor], per_point: Callable[[Tensor], Tensor]) -> "Solution":
        """With a function applied to each field that goes by set, and another to each that goes by point."""
        fields: list[Any] = [
            None if value is None else (per_point if name in ("weights", "capped") else per_set)(value)
            for name, value in zip(self._fields, self, strict=True)
        ]
        return Solution(*fields)


class GramSolution(NamedTuple):
    """For points that are known only by their Gram matrix, and so have no centre but their weights."""

    weights: Tensor
    """In the widest dtype."""
    capped: Tensor
    steps: Tensor
    status: Tensor
