"""The public functions: read the input, name the geometry, solve, and report."""

import math
import numbers
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchmeb import _autograd
from torchmeb._frontend import checking, inputs
from torchmeb._numerics.dtypes import result_dtype, widest_dtype, without_autocast
from torchmeb._numerics.first_order import first_order_only
from torchmeb._numerics.memory import require_memory
from torchmeb.ball import Ball
from torchmeb.geometry.recognition import build, describe, is_foreign, is_twice_differentiable, point_ndim
from torchmeb.solvers.options import Solver


def enclosing_ball(
    points: Any,
    manifold: geoopt.Manifold | None = None,
    *,
    mask: Any = None,
    radii: Any = None,
    nu: float | None = None,
    solver: Solver | None = None,
    check: bool = True,
) -> Ball:
    """The smallest ball around each set of points, differentiable in the points, radii and curvature.

    Args:
        points: `(*batch, n, *point_shape)`: a tensor, an array or nested lists.
        manifold: A geoopt manifold. `None` takes a `ManifoldTensor`'s own, and otherwise Euclidean space.
        mask: `(*batch, n)`, True where a point is present. The other slots may hold anything.
        radii: `(*batch, n)`. Encloses balls of these radii about the points.
        nu: In (0, 1]. Gives the soft ball, which minimises R² + Σ max(0, dᵢ² − R²)/(νn) and leaves at most
            νn points outside. At 1, its centre is the Fréchet mean.
        solver: `Exact` or `Geodesic`. `None` is `Exact()` where the geometry has it.
        check: Raise for an invalid set, and warn of an uncertified ball. That reads the status on the host,
            so pass False under `torch.compile` and `torch.vmap`.

    Returns:
        One ball for each set, in float32 for half-precision points and float64 for integers.

    Examples:
        >>> ball = enclosing_ball(torch.tensor([[0.0, 0.0], [2.0, 1.0], [6.0, 8.0]]))
        >>> ball.center, ball.radius, ball.weights
        (tensor([3., 4.]), tensor(5.0000), tensor([0.5000, 0.0000, 0.5000]))
    """
    manifold = inputs.manifold_of(points, manifold)
    points = inputs.as_points(points)
    shape = _leading_shape(points, manifold, "(*batch, n, *point_shape)", 1)
    mask = None if mask is None else inputs.as_mask(mask, shape, points)
    return _balls(points, manifold, shape, mask, radii, nu, solver, None, check)


def grouped_balls(
    points: Any,
    index: Any,
    manifold: geoopt.Manifold | None = None,
    *,
    num_groups: int | None = None,
    radii: Any = None,
    nu: float | None = None,
    solver: Solver | None = None,
    check: bool = True,
) -> Ball:
    """One ball for each group of points, in time and memory that follow the number of points.

    Args:
        points: `(N, *point_shape)`.
        index: `(N,)` group numbers from 0. A point with −1 is in no group, and may hold anything.
        manifold: As for `enclosing_ball`.
        num_groups: `None` is the largest index plus one. Give it under `torch.compile` and `torch.vmap`.
        radii: `(N,)`. Encloses balls of these radii about the points.
        nu: As for `enclosing_ball`, with each group's own n.
        solver: As for `enclosing_ball`.
        check: As for `enclosing_ball`.

    Returns:
        `num_groups` balls, with `(N,)` weights. A group without a member has status `EMPTY`.

    Examples:
        >>> grouped_balls(torch.tensor([[0.0], [9.0], [4.0]]), [0, 1, 0]).center
        tensor([[2.],
                [9.]])
    """
    manifold = inputs.manifold_of(points, manifold)
    points = inputs.as_points(points)
    shape = _leading_shape(points, manifold, "(N, *point_shape)", 1)
    if len(shape) != 1:
        raise ValueError(
            f"points must have shape (N, *point_shape), not {tuple(points.shape)}. Flatten the batch into the index."
        )
    index = inputs.as_index(index, shape, points)
    if num_groups is None:
        num_groups = max(int(index.max()) + 1, 0) if len(index) else 0
    elif not isinstance(num_groups, (numbers.Integral, torch.SymInt)) or num_groups < 0:
        raise ValueError(f"num_groups must be a non-negative integer or None, not {num_groups!r}.")
    return _balls(points, manifold, shape, index, radii, nu, solver, num_groups, check)


def distance(x: Any, y: Any, manifold: geoopt.Manifold | None = None) -> Tensor:
    """The geodesic distance, accurate near the boundary and between close points.

    It broadcasts, and is differentiable with gradient zero where the points coincide. Like torch's own
    functions it never raises on a value: a point off the manifold gives NaN.

    Args:
        x: `(..., *point_shape)`.
        y: `(..., *point_shape)`.
        manifold: As for `enclosing_ball`.

    Examples:
        >>> distance(torch.tensor([1.0, 0.0]), torch.tensor([0.0, 1.0]), geoopt.Sphere())
        tensor(1.5708)
    """
    manifold = inputs.manifold_of(y, inputs.manifold_of(x, manifold))
    x, y = inputs.as_points(x, "x"), inputs.as_points(y, "y")
    leading = [_leading_shape(points, manifold, "(..., *point_shape)", 0) for points in (x, y)]
    shape = x.shape[len(leading[0]) :]
    if shape != y.shape[len(leading[1]) :]:
        raise ValueError(
            f"x and y must hold points of one shape, but have shapes {tuple(x.shape)} and {tuple(y.shape)}."
        )
    if not torch.compiler.is_compiling():
        require_memory(32 * math.prod((*torch.broadcast_shapes(*leading), *shape)), x.device, "This table of distances")

    spec, tensors = describe(manifold)
    result = result_dtype(torch.promote_types(x.dtype, y.dtype))
    dtype = result if is_foreign(spec) else widest_dtype(x.device)
    if not is_twice_differentiable(spec):
        x, y = first_order_only(x), first_order_only(y)
    tensors = [tensor.to(x.device, dtype) for tensor in tensors]
    with without_autocast(x.device):
        codes, valid = [], []
        for points in (x, y):
            geometry = build(spec, tensors, shape, torch.finfo(points.dtype).eps)
            usable, inside = geometry.sanitized(points.to(dtype))
            codes.append(geometry.encode(usable))
            valid.append(inside)
        # A factor of NaN, unlike a selected NaN, also reaches the gradient of the other point.
        apart = (x != y).reshape((*torch.broadcast_shapes(*leading), math.prod(shape))).any(-1)
        return (geometry.distance(*codes) * torch.where(valid[0] & valid[1], apart, torch.nan)).to(result)


def _leading_shape(points: Tensor, manifold: geoopt.Manifold | None, expected: str, least: int) -> torch.Size:
    split = points.dim() - point_ndim(manifold)
    if split < least or 0 in points.shape[split:]:
        raise ValueError(
            f"Points must have shape {expected}, where a point has {point_ndim(manifold)} dimension(s) and at least "
            f"one coordinate, not {tuple(points.shape)}. For numbers on a line, use points.unsqueeze(-1)."
        )
    return points.shape[:split]


def _balls(
    points: Tensor,
    manifold: geoopt.Manifold | None,
    shape: torch.Size,
    layout: Tensor | None,
    radii: Any,
    nu: float | None,
    solver: Solver | None,
    groups: int | None,
    check: bool,
) -> Ball:
    radii = None if radii is None else inputs.as_radii(radii, shape, points)
    spec, tensors = describe(manifold)
    problem = inputs.as_problem(spec, nu, solver, points, radii, groups)
    flat = (math.prod(shape[:-1]), shape[-1])
    points = points.reshape((*flat, *points.shape[len(shape) :]))
    layout, radii = (None if value is None else value.reshape(flat) for value in (layout, radii))

    ball = _autograd.solve(problem, points, layout, radii, tensors)
    if len(shape) != 2:
        fields = (ball.center, ball.radius, ball.gap, ball.weights, ball.steps, ball.status)
        ball = Ball(*[value.reshape((*shape[:-1], *value.shape[1:])) for value in fields])
    if check:
        checking.report(ball, problem, points, layout, radii, tensors)
    return ball
