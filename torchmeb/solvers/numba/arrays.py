"""A `Problem`'s tensors as the arrays that the kernels take."""

import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype
from torchmeb._numerics.memory import require_memory
from torchmeb.geometry.base import Geometry
from torchmeb.solvers.numba.geometry.spaces import space_of
from torchmeb.solvers.numba.sets import Points, Sets
from torchmeb.solvers.problem import Problem, Solution

_NO_FLAGS = np.empty(0, np.bool_)
_NO_NUMBERS = np.empty(0)


def as_sets(problem: Problem, geometry: Geometry, solution: Solution | None = None) -> Sets:
    """With the weights of a `solution`, or with space for them."""
    given = problem.points
    dtype = result_dtype(given.dtype)
    if dtype != given.dtype or not given.is_contiguous():
        require_memory(given.numel() * dtype.itemsize, given.device, "A contiguous copy of the points")
    count, n = given.shape[:2]
    rows = as_array(given, dtype).reshape(count * n, -1)
    if solution is None:
        weights = np.empty(len(rows), rows.dtype)
        capped = np.zeros(len(rows), np.bool_) if problem.is_soft else _NO_FLAGS
    else:
        weights = as_array(solution.weights, dtype).reshape(-1)
        capped = _NO_FLAGS if solution.capped is None else as_array(solution.capped, torch.bool).reshape(-1)
    points = Points(
        rows=rows,
        weights=weights,
        capped=capped,
        mask=_NO_FLAGS if problem.mask is None else as_array(problem.mask, torch.bool).reshape(-1),
        radii=_NO_NUMBERS if problem.radii is None else as_array(problem.radii, torch.float64).reshape(-1),
        caps=_NO_NUMBERS if problem.caps is None else as_array(problem.caps, torch.float64).reshape(-1),
        has_mask=problem.mask is not None,
        has_radii=problem.radii is not None,
        has_caps=problem.caps is not None,
    )
    if problem.offsets is None:
        offsets = np.arange(0, len(rows) + 1, n)
    else:
        offsets = problem.offsets.numpy()
        n = max(int((offsets[1:] - offsets[:-1]).max()), 1)
    return Sets(space_of(geometry, rows), points, points, offsets, n)


def as_array(values: Tensor, dtype: torch.dtype) -> np.ndarray:
    if values.dtype != dtype or not values.is_contiguous():
        values = values.to(dtype).contiguous()
    return values.numpy(force=True)
