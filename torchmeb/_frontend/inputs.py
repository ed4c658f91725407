"""Turn what users pass into tensors of the right shape, or say what is wrong with it."""

import numbers
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import widest_dtype
from torchmeb.geometry.recognition import Spec, is_foreign
from torchmeb.solvers import select
from torchmeb.solvers.options import Exact, Geodesic, Solver
from torchmeb.solvers.problem import Batch, Problem

_FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


def as_points(points: Any, name: str = "points") -> Tensor:
    """A floating-point tensor. Integers and Python numbers become float64, which holds them unchanged."""
    tensor = _as_tensor(points, name)
    if tensor.dtype in _FLOATS:
        return tensor
    if tensor.is_complex() or tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be real numbers of 16 bits or more, not {tensor.dtype}. Convert with .float().")
    return tensor.to(widest_dtype(tensor.device))


def manifold_of(points: Any, manifold: geoopt.Manifold | None) -> geoopt.Manifold | None:
    first = _first_item(points)
    return first.manifold if manifold is None and isinstance(first, geoopt.ManifoldTensor) else manifold


def as_mask(mask: Any, shape: torch.Size, points: Tensor) -> Tensor:
    tensor = _per_point(mask, "mask", shape, points)
    if tensor.dtype != torch.bool:
        raise TypeError(f"mask must be boolean, with True where a point is present, not {tensor.dtype}. Use .bool().")
    return tensor


def as_radii(radii: Any, shape: torch.Size, points: Tensor) -> Tensor:
    return as_points(_per_point(radii, "radii", shape, points), "radii")


def as_index(index: Any, shape: torch.Size, points: Tensor) -> Tensor:
    tensor = _per_point(index, "index", shape, points)
    if tensor.numel() and (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool):
        raise TypeError(f"index must hold integer group numbers, not {tensor.dtype}. Use .long().")
    return tensor.long()


def require_options(nu: float | None, solver: Solver | None) -> None:
    if solver is not None and not isinstance(solver, (Exact, Geodesic)):
        raise TypeError(f"solver must be torchmeb.Exact(), torchmeb.Geodesic() or None, not {solver!r}.")
    if nu is None:
        return
    if isinstance(nu, bool) or not isinstance(nu, numbers.Real):
        raise TypeError(f"nu must be a number in (0, 1] or None, not {nu!r}.")
    if not 0 < nu <= 1:
        raise ValueError(f"nu is the share of points that may lie outside, in (0, 1], not {nu}. None is the hard ball.")
    if isinstance(solver, Geodesic):
        raise ValueError("nu cannot be combined with Geodesic, which finds hard balls only. Use Exact().")


def as_problem(
    spec: Spec,
    nu: float | None,
    solver: Solver | None,
    points: Tensor,
    radii: Tensor | None,
    groups: int | None,
) -> Problem:
    """Fill in the default solver, and refuse the combinations that no solver has."""
    require_options(nu, solver)
    if nu is not None and radii is not None:
        raise ValueError("nu cannot be combined with radii: a ball of balls is always hard. Leave one of them out.")
    if is_foreign(spec) and (nu is not None or isinstance(solver, Exact)):
        raise ValueError(
            f"{'Exact' if nu is None else 'nu'} cannot be combined with this manifold, whose curvature torchmeb "
            "does not know. Use Geodesic(), without nu."
        )
    if solver is None:
        solver = Geodesic() if is_foreign(spec) else Exact()
    if isinstance(nu, np.floating):
        nu = float(str(nu))  # float32's 0.7 means 0.7, and νn must not fall just short of a whole number
    problem = Problem(spec, solver, None if nu is None else float(nu), groups)
    if solver.backend != "auto":
        select.choose(problem, Batch(points, radii=radii))  # a refusal raises now, and not inside a traced graph
    return problem


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        if values.layout != torch.strided or values.is_nested:
            raise TypeError(f"{name} must be a dense tensor. Use .to_dense(), or pad the sets and pass a mask.")
        return values
    if np.ma.is_masked(values):
        raise TypeError(f"{name} is a masked array. Pass its .data, and say which points are present with mask=.")
    try:
        if isinstance(_first_item(values), Tensor):  # stacking keeps their gradients
            return torch.stack([_as_tensor(value, name) for value in values])
        array = np.asarray(values)
        # torch takes neither negative strides, foreign byte order nor read-only memory.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be rectangular. For sets of different sizes, pad them and pass a mask, or use grouped_balls."
        ) from error
    except TypeError as error:
        raise TypeError(
            f"{name} must be a tensor, an array or nested lists of numbers, not {type(values).__name__}."
        ) from error


def _first_item(values: Any) -> Any:
    while isinstance(values, (list, tuple)) and values:
        values = values[0]
    return values


def _per_point(values: Any, name: str, shape: torch.Size, points: Tensor) -> Tensor:
    tensor = _as_tensor(values, name)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have one entry per point, shape {tuple(shape)}, not {tuple(tensor.shape)}.")
    if isinstance(values, Tensor) and tensor.device != points.device:
        raise ValueError(f"{name} is on {tensor.device}, but the points are on {points.device}. Move it with .to().")
    return tensor.to(points.device, widest_dtype(points.device) if tensor.dtype == torch.float64 else tensor.dtype)
