"""The spaces of constant curvature κ, as the kernels compute in them: always in float64.

A point x has *coordinates* y = factor·x and a *scale* s, such that ½ sᵢ sⱼ ‖yᵢ − yⱼ‖² = (1 − cos √κ dᵢⱼ)/κ =: Mᵢⱼ.
`geometry.constant_curvature` has the same arithmetic for tensors.
"""

import math

import numpy as np

from torchmeb.geometry.base import Model
from torchmeb.geometry.membership import HALF_BITS, HALF_TOLERANCE, TOLERANCE
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.vectors import dot

FLAT = int(Model.FLAT)
STEREOGRAPHIC = int(Model.STEREOGRAPHIC)
LORENTZ = int(Model.LORENTZ)
SPHERE = int(Model.SPHERE)

EPS = float(np.finfo(np.float64).eps)
SMALLEST_SQUARE = 1e-140
LARGEST_SQUARE = 1e140
"""Between these, products of two squared lengths stay in range. Other sets are left to the torch back end."""
SMALLEST_MARGIN = 1e-7
"""Below this, 1 + κ‖y‖² needs the second split of `geometry.stereographic`, which the kernels lack."""
GRID = 2.0**25
"""Multiples of its reciprocal below 1 have squares, and sums of squares, that are exact in float64."""
_HALF_SPLITTER = 2.0 ** (53 - HALF_BITS)


@record
class Space:
    model: int
    curvature: float
    unit: float
    """The factor by which `geoopt.Scaled` multiplies distances."""
    width: int
    """The number of coordinates."""
    lead: int
    """The entries of a row before the coordinates: the hyperboloid's x₀, and the earlier factors of a product."""
    length: int
    """The entries of a whole row."""
    has_height: bool
    """Whether an x₀ stands just before the coordinates."""
    margin_floor: float
    """1 + κ‖y‖² is computed with compensation below this."""
    relative_error: float
    """The allowance for rounding in a chord, √(2M)."""
    is_flat: bool
    max_curvature: float
    curvature_radius: float
    """These two include the unit, as `geometry.interface` asks."""


@record
class Center:
    coordinates: Vector
    factor_and_scale: Vector
    """For `conformal` to write in."""
    scale: float = 1.0
    rounding_error: float = 0.0
    """s‖y‖: how far rounding its coordinates moves it, in epsilons."""


@stage()
def conformal(space: Space, points: Table, count: int, factors: Vector, scales: Vector) -> None:
    """Each point's factor and scale in a curved space. The scale is NaN for a point that a kernel cannot judge."""
    curvature = space.curvature
    for i in range(count):
        row = points[i][space.lead :]
        scales[i] = dot(row, row, space.width)
    if space.model == STEREOGRAPHIC:
        for i in range(count):
            margin = 1 + curvature * scales[i]
            if margin < space.margin_floor:
                margin = _compensated_margin(points[i][space.lead :], space.width, curvature)
            factors[i] = 1.0
            scales[i] = 2 / margin if SMALLEST_MARGIN < margin < 1e100 else math.nan
        return
    root = math.sqrt(-curvature)
    for i in range(count):
        if space.model == SPHERE:
            length = math.sqrt(scales[i])
            factors[i] = 1 / length
            scales[i] = 1.0
            departure = abs(length - 1)
        else:
            height = math.sqrt(1 - curvature * scales[i])
            factors[i] = 1 / (1 + height)
            scales[i] = 1 + height
            departure = abs(points[i, space.lead - 1] * root / height - 1) if space.has_height else 0.0
        if not departure <= TOLERANCE and not (departure <= HALF_TOLERANCE and _is_half(space, points[i])):
            scales[i] = math.nan


@stage(inline=True)
def _is_half(space: Space, point: Vector) -> bool:
    """Whether half precision could have made the point, by Veltkamp's splitting of each entry."""
    excess = 0.0
    for k in range(space.lead - space.has_height, space.lead + space.width):
        shifted = point[k] * _HALF_SPLITTER
        excess += abs((point[k] + shifted) - shifted - point[k])
    return excess == 0


@stage(inline=True)
def _compensated_margin(row: Vector, width: int, curvature: float) -> float:
    """1 + κ‖y‖² with half a mantissa to spare: factors are split on a grid where the leading products are exact."""
    unit = 2.0 ** np.ceil(math.log2(-curvature) / 2 - 0.5)
    square = tail = 0.0
    for k in range(width):
        value = unit * row[k]
        head = np.rint(value * GRID) * (1 / GRID)
        square += head * head
        tail += (value - head) * (value + head)
    reduced = curvature / (unit * unit)
    reduced_head = np.rint(reduced * GRID) * (1 / GRID)
    square_head = np.rint(square * GRID) * (1 / GRID)
    rest = reduced_head * (square - square_head) + (reduced - reduced_head) * square
    return (1 + reduced_head * square_head) + (rest + reduced * tail)


@stage()
def move_to(space: Space, center: Center, point: Table) -> None:
    """Put `center` on the first row of `point`, which is in the caller's model and dtype."""
    coordinates = center.coordinates
    factor = center.scale = 1.0
    if space.model != FLAT:
        conformal(space, point, 1, center.factor_and_scale, center.factor_and_scale[1:])
        factor = center.factor_and_scale[0]
        center.scale = center.factor_and_scale[1]
    row = point[0][space.lead :]
    for k in range(space.width):
        coordinates[k] = factor * row[k]
    center.rounding_error = center.scale * math.sqrt(dot(coordinates, coordinates, space.width))


@stage()
def write_point(space: Space, coordinates: Vector, multiple: float, point: Vector) -> None:
    """Round a `multiple` of the coordinates to the caller's dtype, and add the hyperboloid's x₀."""
    row = point[space.lead :]
    for k in range(space.width):
        row[k] = multiple * coordinates[k]
    if space.has_height:
        point[space.lead - 1] = math.sqrt(dot(row, row, space.width) - 1 / space.curvature)


@stage()
def encoding_error(space: Space, center: Center) -> float:
    """The allowance in a distance from `center` for the rounding of y. Two models use x as it is."""
    if space.model in (FLAT, STEREOGRAPHIC):
        return 0.0
    error = 6 * EPS * center.rounding_error
    # Further out, y no longer tells depths apart.
    return error if 16 * error * error * -space.curvature <= 1 else math.nan


@stage(inline=True)
def arc(curvature: float, sine: float) -> float:
    """The length r with sin(√κ r)/√κ = sine. A distance is twice the arc of half its chord."""
    if abs(curvature) * sine * sine < EPS:  # the next term is below rounding
        return sine
    angle = math.sqrt(abs(curvature)) * sine
    if curvature > 0:
        return sine * (math.asin(min(angle, 1.0)) / angle)
    # The logarithm is twice as fast, and from 1 on it does not cancel.
    return sine * ((math.log(angle + math.sqrt(angle * angle + 1)) if angle > 1 else math.asinh(angle)) / angle)
