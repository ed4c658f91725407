"""From the gradient of a point's coordinates y and scale s to those of the stored point and the curvature."""

import triton
import triton.language as tl

from torchmeb.solvers.triton.kernels.space import FLAT, SPHERE, STEREOGRAPHIC


@triton.jit
def through_coordinates(space, factors, scales, squares, outward, by_log_scale):
    """The stored point's gradient is factor·(that of y) + radial·y. Gives `radial` and the curvature's, in float64.

    `squares` is ‖y‖², `outward` is ⟨gradient of y, y⟩, and `by_log_scale` is s times the gradient of s.
    """
    radial = tl.zeros(scales.shape, tl.float64)
    by_curvature = tl.zeros(scales.shape, tl.float64)
    if space.model != FLAT:
        # The gradient of κ‖y‖² for stereographic points, and for a hyperboloid's through both y and s.
        by_bending = tl.where(space.hyperboloid, (outward - by_log_scale) / (scales - 1), -by_log_scale * scales)
        radial = by_bending * space.curvature
        by_curvature = by_bending * squares * tl.where(space.hyperboloid, scales, 1) / 2
        # Points of a sphere, and those moved off the boundary, are read at a fixed length.
        normalised = tl.where(space.model == STEREOGRAPHIC, factors != 1, space.model == SPHERE)
        radial = tl.where(normalised, -factors * outward / squares, radial)
        by_curvature = tl.where(normalised, -outward / (2 * space.curvature), by_curvature)
    return radial, by_curvature


@triton.jit
def by_parameter(space, by_curvature):
    """A hyperboloid's parameter is k = −1/κ."""
    return by_curvature * tl.where(space.hyperboloid, space.curvature * space.curvature, 1)
