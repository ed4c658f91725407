"""Arcs and sines at any curvature κ, smooth as it passes zero."""

import math

from torchmeb.solvers.numba.geometry.interface import padded
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Vector
from torchmeb.solvers.numba.space import EPS

ARC_ERROR = 6 * EPS
"""Of `fill_arc_ratios`: eight roundings of half an epsilon, and those of the products that make it a distance."""
TERMS = 11
"""They sum the arctangent's series to a tenth of an epsilon, up to tan(π/16)."""
LEAST_SQUARED_SINE = -5.5
"""In hyperbolic space, the series' argument reaches that size here."""


@stage(reorder=True)
def fill_arc_ratios(curvature: float, squares: Vector, count: int, ratios: Vector, cosines: Vector) -> None:
    """φ/sin φ and cos φ, for the angles with sin²φ = κ·square. The library's functions would not vectorise.

    Two halvings give tan(φ/8) = r sin φ, with 1/r = 4 cos(φ/2) cos(φ/4) (1 + cos(φ/4)). With t = tan(φ/8),
    φ/sin φ = 8r (1 − t²/3 + t⁴/5 − …). Only squares of sines appear, so this holds for κ < 0 too.
    """
    for i in range(padded(count)):
        squared_sine = curvature * squares[i]
        squared_sine = 1.0 if squared_sine > 1 else squared_sine  # `min` would lose a NaN
        cosine = cosines[i] = math.sqrt(1 - squared_sine)
        half = math.sqrt(0.5 + 0.5 * cosine)
        quarter = math.sqrt(0.5 + 0.5 * half)
        ratio = 0.25 / (half * quarter * (1 + quarter))
        squared_tangent = squared_sine * ratio * ratio
        series = 0.0
        for k in range(TERMS):
            series = 1 / (2 * (TERMS - k) - 1) - squared_tangent * series
        ratios[i] = 8 * ratio * series
    if curvature < 0:
        for i in range(count):
            if curvature * squares[i] < LEAST_SQUARED_SINE:
                hyperbolic_sine = math.sqrt(-curvature * squares[i])
                ratios[i] = math.log(hyperbolic_sine + cosines[i]) / hyperbolic_sine


@stage()
def sine(curvature: float, length: float) -> float:
    """sin(√κ length)/√κ, the inverse of `arc`."""
    square = curvature * length * length
    if abs(square) < 1e-3:  # as in all but the first steps of Newton's method. The next term is below rounding.
        return length * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    angle = math.sqrt(abs(square))
    return length * ((math.sinh(angle) if curvature < 0 else math.sin(angle)) / angle)
