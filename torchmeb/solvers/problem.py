"""A call as the back ends see it: a static `Problem`, and the tensors of a `Batch`."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import has_exact_float32_matmul, result_dtype, widest_dtype
from torchmeb.geometry.base import Geometry, Model
from torchmeb.geometry.recognition import Spec, build, is_foreign, model_of
from torchmeb.solvers.options import Solver


@dataclasses.dataclass(frozen=True)
class Batch:
    """Sets of points: one in each row, or with `offsets` one after another in a single row."""

    points: Tensor
    """`(rows, n, *point_shape)`, in the caller's dtype."""
    mask: Tensor | None = None
    """`(rows, n)`. Never together with `offsets`."""
    radii: Tensor | None = None
    """`(rows, n)`."""
    parameters: Sequence[Tensor] = ()
    """The manifold's tensors, such as its curvature."""
    offsets: Tensor | None = None
    """`(sets + 1,)`. Set i runs from `offsets[i]` to `offsets[i + 1]`. Points before the first are in no set."""

    @property
    def count(self) -> int:
        """The number of sets."""
        return len(self.points) if self.offsets is None else len(self.offsets) - 1


@dataclasses.dataclass(frozen=True)
class Problem:
    spec: Spec
    solver: Solver
    nu: float | None = None
    groups: int | None = None
    """The number of groups, where an index splits each row of points."""
    reports_objective: bool = False
    """With `nu`: the ball's radius is the root of the soft objective, Σ wᵢ dᵢ² at the optimum, as losses want."""

    @property
    def model(self) -> Model | None:
        return model_of(self.spec)

    def working_dtype(self, batch: Batch) -> torch.dtype:
        """For tensor operations: float64 where the device has it, unless float32 is given and suffices.

        Only accelerators gain from float32. A CPU follows them for `backend="torch"`, which is how that is tested.
        A user's own manifold is given the user's own dtype. Neither holds where TF32 would round our products.
        """
        points = batch.points
        suffices = self.model is not None and self.nu is None and batch.radii is None
        gains = not points.is_cpu or self.solver.backend == "torch"
        may_be_narrow = is_foreign(self.spec) or (suffices and gains)
        is_narrow = all(tensor.dtype != torch.float64 for tensor in (points, *batch.parameters))
        if may_be_narrow and is_narrow and has_exact_float32_matmul(points.device):
            return result_dtype(points.dtype)
        return widest_dtype(points.device)

    def geometry(self, batch: Batch, dtype: torch.dtype) -> Geometry:
        points = batch.points
        parameters = [tensor.to(points.device, dtype) for tensor in batch.parameters]
        return build(self.spec, parameters, points.shape[2:], torch.finfo(points.dtype).eps)
