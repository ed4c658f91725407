"""The chain rule from a point's coordinates y and scale s to the caller's point and the curvature."""

import math

from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.space import LORENTZ, SPHERE, STEREOGRAPHIC, Space, arc
from torchmeb.solvers.numba.vectors import dot
from torchmeb.solvers.numba.views import Table, Vector, record


@record
class Incoming:
    """For each set: what was found, and the gradients that have come back."""

    centers: Table
    statuses: Vector
    by_centers: Table
    by_radii: Vector
    has_by_centers: bool


@record
class Outgoing:
    """It starts as zeros."""

    by_points: Table
    by_radii: Vector
    """For each point."""
    by_curvature: Vector
    by_unit: Vector
    declined: Vector
    """These three are for each set."""


@stage()
def through_model(
    space: Space, point: Vector, factor: float, scale: float, by_coordinates: Vector, by_scale: float, by_point: Vector
) -> float:
    """Write the gradient of a point as the caller gave it. Gives its part in the curvature's."""
    width = space.width
    row = point[space.lead :]
    target = by_point[space.lead :]
    radial = by_curvature = 0.0
    if space.model == SPHERE:
        radial = -dot(by_coordinates, row, width) * factor * factor * factor
    elif space.model in (STEREOGRAPHIC, LORENTZ):
        by_square = -scale * scale * by_scale / 2  # of κ‖x‖², through which y and s depend on both
        if space.model == LORENTZ:
            by_square = (dot(by_coordinates, row, width) * factor / scale - by_scale) / (2 * (scale - 1))
        radial = 2 * space.curvature * by_square
        by_curvature = dot(row, row, width) * by_square
    for k in range(width):
        target[k] = factor * by_coordinates[k] + radial * row[k]
    return by_curvature


@stage()
def through_height(space: Space, coordinates: Vector, multiple: float, by_center: Vector, by_spatial: Vector) -> float:
    """Fold the gradient of a centre's x₀ = √(‖x‖² − 1/κ) into that of x, a `multiple` of the coordinates.

    Gives its part in the curvature's. Without an x₀, this is a copy.
    """
    slope = 0.0
    if space.lead:
        square = multiple * multiple * dot(coordinates, coordinates, space.width)
        slope = by_center[0] / math.sqrt(square - 1 / space.curvature)
    for k in range(space.width):
        by_spatial[k] = by_center[k + space.lead] + slope * multiple * coordinates[k]
    return slope / (2 * space.curvature * space.curvature) if space.lead else 0.0


@stage()
def arc_slope(curvature: float, squared_sine: float) -> float:
    """The derivative of `arc` in the curvature, at a fixed sine."""
    sine = math.sqrt(squared_sine)
    square = curvature * squared_sine
    if abs(square) < 1e-4:  # the series, where the closed form cancels
        return sine * squared_sine * (1 / 6 + square * (3 / 20 + square * 15 / 112))
    return (sine / math.sqrt(1 - square) - arc(curvature, sine)) / (2 * curvature)
