"""The static part of a call, and the choices that follow from it."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeb._precision import has_exact_float32_matmul, result_dtype, widest_dtype
from torchmeb.geometry.base import Geometry
from torchmeb.geometry.recognition import Spec, build, is_foreign
from torchmeb.solvers.options import Exact, Solver

CONSTANT_CURVATURE = ("euclidean", "poincare", "stereographic", "lorentz", "sphere")


@dataclasses.dataclass(frozen=True)
class Problem:
    spec: Spec
    solver: Solver
    nu: float | None = None
    groups: int | None = None
    """The number of groups, where an index splits each row of points."""

    def base_name(self) -> str:
        """The kind of geometry beneath any scalings."""
        spec = self.spec
        while spec[0] == "scaled":
            spec = spec[1]
        return spec[0]

    def fits_kernel(self, radii: Tensor | None) -> bool:
        return self.base_name() in CONSTANT_CURVATURE and self.nu is None and radii is None

    def uses_kernel(self, points: Tensor, radii: Tensor | None) -> bool:
        wanted = isinstance(self.solver, Exact) and self.solver.backend != "torch"
        return wanted and points.device.type == "cpu" and self.fits_kernel(radii)

    def working_dtype(self, points: Tensor, radii: Tensor | None, tensors: Sequence[Tensor]) -> torch.dtype:
        """float64 where the device has it, unless float32, which GPUs prefer, is given and suffices."""
        suffices = self.fits_kernel(radii) and not self.uses_kernel(points, radii)
        if is_foreign(self.spec) or (suffices and has_exact_float32_matmul(points.device)):
            wide = any(tensor.dtype == torch.float64 for tensor in (points, *tensors))
            return widest_dtype(points.device) if wide else result_dtype(points.dtype)
        return widest_dtype(points.device)

    def geometry(self, points: Tensor, tensors: Sequence[Tensor], dtype: torch.dtype) -> Geometry:
        """For `(sets, n, *point_shape)` points in the caller's dtype."""
        tensors = [tensor.to(points.device, dtype) for tensor in tensors]
        return build(self.spec, tensors, points.shape[2:], torch.finfo(points.dtype).eps)
