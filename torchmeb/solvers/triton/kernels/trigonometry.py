"""Ratios of arcs, chords and sines, at a curvature of either sign and smooth through zero.

They use `log`, `exp`, roots and series alone, which every GPU and the interpreter have.
"""

import triton
import triton.language as tl

SERIES_LIMIT = tl.constexpr(0.125)
"""Below this θ², `cotangent_defect` would cancel, and seven terms of its series reach 1e-13."""


@triton.jit
def arc_over_chord(square, half_cosine, curvature):
    """d/chord, from sin²(θ/2) = κ chord²/4 and cos(θ/2), for θ = √κ d."""
    ratio = tl.full(square.shape, 1, square.dtype)
    if curvature < 0:
        # asinh x = log(1 + growth). Dividing by what 1 + growth really added undoes its rounding (Kahan's log1p).
        sine = tl.sqrt(-square)
        growth = sine - square / (1 + half_cosine)
        rounded = 1 + growth
        ratio = tl.where(rounded == 1, 1, tl.log(rounded) * (growth / sine) / (rounded - 1))
    elif curvature > 0:
        # Three halvings of the angle leave a tangent below 0.2, where the arctangent's series is quick.
        shrink = 1 / (1 + half_cosine)
        for _ in tl.static_range(2):
            shrink = shrink / (1 + tl.sqrt(1 + square * shrink * shrink))
        tangent_square = square * shrink * shrink
        series = tl.zeros(square.shape, square.dtype)
        for term in tl.static_range(10 if square.dtype == tl.float64 else 4, -1, -1):
            series = 1 / (2 * term + 1) - tangent_square * series
        ratio = 8 * shrink * series
    return ratio


@triton.jit
def sine_over_arc(square):
    """sin θ/θ from θ², up to π². It is sinh |θ|/|θ| for a negative square."""
    series = tl.full(square.shape, 1, square.dtype)
    for term in tl.static_range(13 if square.dtype == tl.float64 else 8, 0, -1):
        series = 1 - square * series * (1 / (2 * term * (2 * term + 1)))
    angle = tl.sqrt(tl.abs(square))
    growth = tl.exp(angle)
    return tl.where(square < -1, (growth - 1 / growth) / (2 * angle), series)


@triton.jit
def cotangent_defect(square, across):
    """(1 − θ cot θ)/θ², from θ² and `across` = θ cot θ."""
    series = 1382 / 638512875 + square * (4 / 18243225)
    series = 1 / 4725 + square * (2 / 93555 + square * series)
    series = 1 / 3 + square * (1 / 45 + square * (2 / 945 + square * series))
    return tl.where(tl.abs(square) < SERIES_LIMIT, series, (1 - across) / square)
