"""Exact hard balls at constant curvature, compiled by Numba. It reads either dtype and computes in float64."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype
from torchmeb._numerics.memory import require_memory
from torchmeb.ball import Ball, Status
from torchmeb.geometry.base import Geometry, membership_tolerance
from torchmeb.geometry.euclidean import Euclidean
from torchmeb.geometry.lorentz import Lorentz
from torchmeb.geometry.scaled import unscaled
from torchmeb.geometry.sphere import Sphere
from torchmeb.geometry.stereographic import Stereographic
from torchmeb.solvers.numba import batches, jit, kernel
from torchmeb.solvers.options import Exact


def solve(geometry: Geometry, points: Tensor, mask: Tensor | None, solver: Exact) -> tuple[Ball | None, Tensor | None]:
    """The balls, and the positions of any sets left to the tensor path. A broken manifold gets no balls."""
    model, scale = unscaled(geometry)
    assert isinstance(model, Euclidean | Sphere | Stereographic)
    dtype, array = result_dtype(points.dtype), _as_array(points)
    present = np.empty((len(points), 0), np.bool_) if mask is None else mask.contiguous().numpy()
    space = _space(model, scale, array)
    usable = 0 < space.scale < math.inf and math.isfinite(space.curvature)
    if not usable or (space.kind == jit.LORENTZ and space.curvature >= 0):
        return None, None
    # In half precision a point is too far off these two manifolds to be returned as a centre.
    verbatim = dtype == points.dtype or space.kind in (jit.FLAT, jit.STEREOGRAPHIC)
    out, unusual = batches.solve(space, array, present, solver, verbatim)
    ball = Ball(*map(torch.from_numpy, (out[0].reshape(-1, *geometry.shape), *out[1:])))

    if isinstance(model, Sphere) and model.projector is not None:
        outside = ~model.contains(points.double())
        ball.status[(outside if mask is None else outside & mask).any(-1)], unusual = kernel.UNSOLVED, True
    if not unusual:
        return ball, None
    ball.center[ball.status == Status.EMPTY] = geometry.origin(ball.center.double()).to(dtype)
    unsolved = (ball.status == kernel.UNSOLVED).nonzero().squeeze(-1)
    return ball, unsolved if len(unsolved) else None


def pull_back(
    geometry: Geometry,
    points: Tensor,
    weights: Tensor,
    status: Tensor,
    center_gradient: Tensor | None,
    radius_gradient: Tensor | None,
) -> tuple[Tensor, list[tuple[Tensor | float, float]]] | None:
    """The points' gradient, and the curvature and the scale each with its own. None is for the tensor path."""
    model, scale = unscaled(geometry)
    assert isinstance(model, Euclidean | Sphere | Stereographic)
    array = _as_array(points)
    by_center = np.empty((len(array), 0), array.dtype)
    if center_gradient is not None:
        by_center = center_gradient.detach().contiguous().numpy().reshape(len(array), -1)
    by_radius = (
        np.zeros(len(array), array.dtype) if radius_gradient is None else radius_gradient.detach().contiguous().numpy()
    )
    solved = (array, weights.contiguous().numpy(), status.contiguous().numpy(), by_center, by_radius)
    out = batches.pull_back(_space(model, scale, array), solved)
    if out is None:
        return None
    gradient = torch.from_numpy(out[0].reshape(points.shape)).to(points.dtype)
    return gradient, list(zip([model.curvature, scale], out[1].sum(0).tolist(), strict=True))


def _as_array(points: Tensor) -> np.ndarray:
    dtype = result_dtype(points.dtype)
    if dtype != points.dtype or not points.is_contiguous():
        require_memory(points.numel() * dtype.itemsize, points.device, "A contiguous copy of the points")
    return points.detach().to(dtype).contiguous().numpy().reshape(*points.shape[:2], -1)


def _space(model: Euclidean | Sphere | Stereographic, scale: Tensor | float, points: np.ndarray) -> jit.Space:
    kinds = {Euclidean: jit.FLAT, Sphere: jit.SPHERE, Lorentz: jit.LORENTZ}
    kind = kinds.get(type(model), jit.STEREOGRAPHIC)
    # float32 results leave float64 so many spare digits that compensation is needed only much further out.
    floor = 1 / 16 if points.dtype == np.float64 else 1e-4
    error = (8 + points.shape[-1] / 16) * jit.EPS / (floor if kind == jit.STEREOGRAPHIC else 1)
    curvature, scale = (value.item() if isinstance(value, Tensor) else value for value in (model.curvature, scale))
    return jit.Space(kind, curvature, scale, membership_tolerance(model.precision), floor, error)
