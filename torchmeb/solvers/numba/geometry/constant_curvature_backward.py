"""The derivatives of a `Space`: through a point's coordinates y and scale s, to the caller's point x and to κ."""

import math

import numpy as np

from torchmeb.solvers.numba.geometry import interface
from torchmeb.solvers.numba.geometry.interface import Chart, Derivatives, implements
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Vector
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import FLAT, LORENTZ, SPHERE, STEREOGRAPHIC, Space, move_to
from torchmeb.solvers.numba.vectors import dot, offset, unrolled


@implements(interface.fill_rhs, Space)
@stage(reorder=True)
def fill_rhs(space: Space, chart: Chart, grad_center: Vector, rhs: Vector, found: Derivatives) -> None:
    state = chart.state
    move_to(space, state.center, chart.center)
    base, scale, curvature = state.center.coordinates, state.center.scale, space.curvature
    own = rhs[state.column :]
    slope = 0.0
    if space.has_height:  # x₀ = √(‖x‖² − 1/κ), with x = sy
        slope = grad_center[space.lead - 1] / math.sqrt(scale * scale * dot(base, base, space.width) - 1 / curvature)
        found.curvatures[state.factor] += slope / (2 * curvature * curvature)
    for k in range(space.width):
        own[k] = grad_center[space.lead + k] + slope * scale * base[k]
    # A step z moves x by z − κs⟨y, z⟩y in the ambient models, and by z/s in the others.
    is_ambient = space.model in (LORENTZ, SPHERE)
    radial = -curvature * scale * dot(own, base, space.width) if is_ambient else 0.0
    multiple = state.stretch / (space.unit if is_ambient else space.unit * scale)
    for k in range(space.width):
        own[k] = multiple * (own[k] + radial * base[k])


@implements(interface.differentiate, Space)
@stage(reorder=True)
def differentiate(
    space: Space, points: Points, chart: Chart, weights: Vector, adjoint: Vector, shares: Vector, found: Derivatives
) -> None:
    own = adjoint[chart.state.column :]
    if space.model == FLAT:
        _differentiate_flat(space.width, space, chart, weights, own, shares, found)
    else:
        move_to(space, chart.state.center, chart.center)
        _differentiate_curved(space.width, space, points, chart, weights, own, shares, found)


@unrolled
def _differentiate_flat(
    width: int, space: Space, chart: Chart, weights: Vector, adjoint: Vector, shares: Vector, found: Derivatives
) -> None:
    total = 0.0
    for i in range(chart.count):
        log = chart.logs[i][chart.state.column :]
        grad_point = found.points[chart.places[i]][space.lead :]
        weight, share = space.unit * weights[i], space.unit * shares[i]
        square = 0.0
        for k in range(width):
            square += log[k] * log[k]
            grad_point[k] = weight * adjoint[k] + share * log[k]
        total += shares[i] * square
    found.units[chart.state.factor] += total / space.unit


@unrolled
def _differentiate_curved(
    width: int,
    space: Space,
    points: Points,
    chart: Chart,
    weights: Vector,
    adjoint: Vector,
    shares: Vector,
    found: Derivatives,
) -> None:
    """Without the unit, the logarithm is ψσ, with σ = sᵢ(yᵢ − y) + κMy, ψ = d/S and S² = M(2 − κM) = sin²θ/κ."""
    state = chart.state
    curvature, unit = space.curvature, space.unit
    base, center_scale, grad_base = state.center.coordinates, state.center.scale, state.grad_coordinates
    along_base = dot(adjoint, base, width)
    grad_curvature = grad_unit = grad_center_scale = 0.0
    for k in range(width):
        grad_base[k] = 0.0

    for i in range(chart.count):
        place = chart.places[i]
        row, grad_point = points.rows[place][space.lead :], found.points[place][space.lead :]
        factor, scale = state.factors[state.factor, place], state.scales[state.factor, place]
        half_square = along_offset = row_square = row_offset = row_adjoint = 0.0
        for k in range(width):
            value = np.float64(row[k])
            entry = offset(factor, value, base[k])
            half_square += entry * entry
            along_offset += entry * adjoint[k]
            row_square += value * value
            row_offset += value * entry
            row_adjoint += value * adjoint[k]
        half_square /= 2
        chord = center_scale * scale * half_square  # M

        # To M, by ∂½d²/∂M = ψ and ∂ψ/∂M = ψ² (1 − θ cot θ)/d².
        ratio = state.arcs_over_sines[state.factor, i]  # ψ
        ratio_slope = (unit * ratio) ** 2 * state.unit_terms[state.factor, i]
        share, weight = unit * unit * shares[i], unit * state.stretch * weights[i] * ratio
        grad_ratio = unit * state.stretch * weights[i] * (scale * along_offset + curvature * chord * along_base)
        grad_chord = share * ratio + grad_ratio * ratio_slope + weight * curvature * along_base

        # To sᵢ, and to yᵢ, whose gradient is a multiple of the adjoint plus one of the offset.
        of_adjoint, of_offset = weight * scale, grad_chord * center_scale * scale
        grad_scale = weight * along_offset + grad_chord * center_scale * half_square
        along_row = of_adjoint * row_adjoint + of_offset * row_offset
        grad_square = through_square(space, factor, scale, along_row, grad_scale)
        of_row = -along_row * factor * factor * factor if space.model == SPHERE else 2 * curvature * grad_square
        for k in range(width):
            grad_coordinate = of_adjoint * adjoint[k] + of_offset * offset(factor, row[k], base[k])
            grad_point[k] = factor * grad_coordinate + of_row * row[k]
        if not found.is_learnable:
            continue

        for k in range(width):
            grad_base[k] += (weight * curvature * chord - of_adjoint) * adjoint[k]
            grad_base[k] -= of_offset * offset(factor, row[k], base[k])
        grad_center_scale += grad_chord * scale * half_square
        grad_curvature += row_square * grad_square + chord * weight * along_base
        if chord > 0:  # at a fixed M, κ moves d by the slope, and S by −M²/2S
            sine = math.sqrt(chord * (2 - curvature * chord))
            slope = distance_slope(curvature, chord, sine, ratio * sine)
            grad_curvature += share * ratio * sine * slope
            grad_curvature += grad_ratio * (slope / sine + ratio * (chord / sine) ** 2 / 2)
            grad_unit += share * (ratio * sine) ** 2 / unit

    if found.is_learnable:  # the centre is held fixed as the caller has it, so its y and s follow κ
        row = chart.center[0][space.lead :]
        factor = 1 / center_scale if space.model == LORENTZ else 1.0
        grad_square = through_square(space, factor, center_scale, dot(grad_base, row, width), grad_center_scale)
        found.curvatures[state.factor] += grad_curvature + dot(row, row, width) * grad_square
        found.units[state.factor] += grad_unit


@stage(inline=True)
def through_square(space: Space, factor: float, scale: float, along_row: float, grad_scale: float) -> float:
    """The gradient of κ‖x‖², through which y and s depend on both. `along_row` is x times the gradient of y."""
    if space.model == LORENTZ:
        return (along_row * factor * factor - grad_scale) / (2 * (scale - 1))
    return -scale * scale * grad_scale / 2 if space.model == STEREOGRAPHIC else 0.0


@stage(inline=True)
def distance_slope(curvature: float, chord: float, sine: float, distance: float) -> float:
    """∂d/∂κ at a fixed M, which is (2M/S − d)/2κ."""
    square = curvature * chord / 2
    if abs(square) < 1e-4:  # the series, where the closed form cancels
        return chord * math.sqrt(chord / 2) * (1 / 6 + square * (3 / 20 + square * 15 / 112))
    return (2 * chord / sine - distance) / (2 * curvature)
