"""The operations of a `Space`: flat, spherical or hyperbolic, on its own or as a factor of a product.

The centre is a point of the caller's model, in float64. Tangent vectors are in the orthonormal frame along the
coordinate axes; on the unit sphere, in the ambient one. θ = √κ d is the angle to a point.
"""

import math

from torchmeb.solvers.numba.geometry import interface
from torchmeb.solvers.numba.geometry.interface import Chart, implements, padded
from torchmeb.solvers.numba.geometry.trigonometry import ARC_ERROR, fill_arc_ratios, sine
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, padded_length, table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.scan import fill_squares
from torchmeb.solvers.numba.sets import Points, is_present
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LARGEST_SQUARE,
    LORENTZ,
    SMALLEST_SQUARE,
    SPHERE,
    STEREOGRAPHIC,
    Center,
    Space,
    conformal,
    encoding_error,
    move_to,
    write_point,
)
from torchmeb.solvers.numba.vectors import copy, dot, offset, unrolled

LEAST_HALF_COSINE = 1e-3
"""cos(θ/2). Nearer to the antipode, a logarithm has no reliable direction."""
LEAST_SCALE = 0.25
"""Nearer to the pole of a projected sphere, the terms of a logarithm cancel."""
LONGEST_STEP = 6.0
"""In units of 1/√−κ. The exponential's rounding grows with the step."""


@record
class VectorState:
    """Each table has a row for every factor of a product. H is hessian_scale·I + Σ curvature_term·vvᵀ."""

    factors: Table
    scales: Table
    """These two are by point of the set, and the next five by slot of the chart."""
    half_cosines: Table
    """cos(θ/2)."""
    arcs_over_sines: Table
    """θ/sin θ."""
    across: Table
    """θ cot θ: the Hessian of ½d² across the geodesic. Along it, that is 1."""
    unit_terms: Table
    """(1 − across)/d²: the curvature term of a weight of 1."""
    curvature_terms: Table
    support: Indices
    """The slots that have a weight in H."""
    hessian_scales: Vector
    stretches: Vector
    step_stretches: Vector
    """See `product`. These three are by factor."""
    squares: Vector
    """Of half chords: sin²(θ/2)/κ."""
    ratios: Vector
    cosines: Vector
    squared_distances: Vector
    squared_errors: Vector
    """Where a product adds up its factors."""
    center: Center
    coordinates: Vector
    grad_coordinates: Vector
    factor: int = 0
    """The row of the tables that is in use."""
    column: int = 0
    """Where that factor begins in a tangent vector."""
    stretch: float = 1.0
    """The multiple of its logs that the chart holds, and of a step that it takes."""
    support_size: int = 0


@interface.state_workspace.register
def state_workspace(space: Space, n: int, capacity: int, factor_count: int = 1) -> VectorState:
    by_point = {name: table(factor_count, n) for name in ("factors", "scales")}
    names = ("half_cosines", "arcs_over_sines", "across", "unit_terms", "curvature_terms")
    by_slot = {name: table(factor_count, padded_length(capacity)) for name in names}
    return allocate(
        VectorState, max(n, space.width, factor_count), center=allocate(Center, space.width), **by_point, **by_slot
    )


@implements(interface.prepare, Space)
@stage()
def prepare(space: Space, points: Points, chart: Chart, start: int, stop: int) -> None:
    factors = chart.state.factors[chart.state.factor][start:]
    scales = chart.state.scales[chart.state.factor][start:]
    if space.model != FLAT:
        conformal(space, points.rows[start:], stop - start, factors, scales)
        return
    for i in range(stop - start):
        factors[i] = scales[i] = 1.0


@implements(interface.encode, Space)
@stage(inline=True)
def encode(space: Space, chart: Chart, point: Table) -> None:
    copy(point[0], chart.center[0], space.length)


@implements(interface.decode, Space)
@stage(inline=True)
def decode(space: Space, chart: Chart, point: Table) -> None:
    copy(chart.center[0], point[0], space.length)


@implements(interface.move_to_mean, Space)
@stage(reorder=True)
def move_to_mean(space: Space, points: Points, chart: Chart, largest_radius: float) -> None:
    """The barycentre, in the terms of `barycenter`.

    In hyperbolic space it is near the centre of a ball of balls, once the weights grow with the radii.
    """
    state = chart.state
    factors, scales = state.factors[state.factor], state.scales[state.factor]
    weights, multiples, mean = state.ratios, state.cosines, state.coordinates
    growth = 1 / space.curvature_radius if space.curvature < 0 and points.has_radii else 0.0
    weight_sum = mass = 0.0
    for i in range(points.size):
        weights[i] = multiples[i] = 0.0
        if is_present(points, i):
            weights[i] = math.exp(growth * (points.radii[i] - largest_radius)) if growth else 1.0
            multiples[i] = weights[i] * scales[i] * factors[i]
            weight_sum += weights[i]
            mass += weights[i] * scales[i]
    _combine_rows(space.width, space.lead, points, multiples, 1 / mass, mean)

    scale = 1.0
    if space.curvature != 0 and space.model != SPHERE:
        fill_squares(space, points.rows, points.size, mean, factors, scales, state.squares)
        variance = 0.0
        for i in range(points.size):
            variance += weights[i] * state.squares[i] if weights[i] > 0 else 0.0
        total = mass / weight_sum  # T
        cosine = math.sqrt(1 - space.curvature * total * variance / weight_sum)  # N
        scale = (total - 1 + cosine) / cosine
        for k in range(space.width):
            mean[k] *= total / (total - 1 + cosine)
    write_center(space, mean, scale, chart.center[0])


@unrolled
def _combine_rows(width: int, lead: int, points: Points, multiples: Vector, overall: float, total: Vector) -> None:
    rows = points.rows
    for k in range(width):
        total[k] = 0.0
    for i in range(points.size):
        multiple = overall * multiples[i]
        if multiple != 0:  # a masked row may hold NaN
            for k in range(width):
                total[k] += multiple * rows[i, lead + k]


@implements(interface.fill_distances, Space)
@stage()
def fill_distances(space: Space, points: Points, chart: Chart, point: Table, distances: Vector) -> float:
    state = chart.state
    center, squares, ratios = state.center, state.squares, state.ratios
    size = points.size
    move_to(space, center, point)
    factors, scales = state.factors[state.factor], state.scales[state.factor]
    fill_squares(space, points.rows, size, center.coordinates, factors, scales, squares)
    # Widening the sine, and not the distance, also covers the arcsine's steep end.
    widening = center.scale / 4 * (1 + 2 * space.relative_error)
    for i in range(padded(size)):
        squares[i] *= widening
        ratios[i] = 1.0
    if not space.is_flat:
        fill_arc_ratios(space.curvature, squares, size, ratios, state.cosines)
    multiple = 2 * space.unit * (1 + (2 * EPS if space.is_flat else ARC_ERROR))
    moved = space.unit * (encoding_error(space, center) + SMALLEST_SQUARE)  # the second covers squares that underflow
    for i in range(padded(size)):
        distance = multiple * math.sqrt(squares[i]) * ratios[i] + moved
        distances[i] = distance if squares[i] < LARGEST_SQUARE else math.nan
    return 4 * moved


@implements(interface.fill_logs, Space)
@stage(reorder=True)
def fill_logs(space: Space, points: Points, chart: Chart) -> bool:
    """v = θ/sin θ · (sᵢ(yᵢ − y) + (1 − cos θ) y), for the centre y."""
    state = chart.state
    center, squares, ratios, cosines = state.center, state.squares, state.ratios, state.half_cosines[state.factor]
    distances, errors = chart.distances, chart.errors
    curvature, unit, relative_error = space.curvature, space.unit, space.relative_error
    move_to(space, center, chart.center)
    _fill_offsets(space.width, space.lead, points, chart)
    chart.rounding_error = unit * center.rounding_error
    chart.relative_error = relative_error
    chart.is_spread = False
    if space.model == FLAT and unit == 1:
        for i in range(padded(chart.count)):
            distances[i] = 2 * math.sqrt(squares[i])
            errors[i] = distances[i] * (relative_error + 2 * EPS)
        return True

    fill_arc_ratios(curvature, squares, chart.count, ratios, cosines)
    moved = unit * encoding_error(space, center)
    for i in range(padded(chart.count)):
        distances[i] = 2 * unit * math.sqrt(squares[i]) * ratios[i]
        errors[i] = distances[i] * (relative_error / min(cosines[i], 1.0) + ARC_ERROR) + moved
    arcs_over_sines, across = state.arcs_over_sines[state.factor], state.across[state.factor]
    for i in range(padded(chart.count)):
        arc_over_sine = arcs_over_sines[i] = ratios[i] / cosines[i]
        across[i] = (1 - 2 * curvature * squares[i]) * arc_over_sine
    unit_terms = state.unit_terms[state.factor]
    for i in range(padded(chart.count)):
        unit_terms[i] = (1 - across[i]) / (distances[i] * distances[i] + SMALLEST_SQUARE**2)
    _offsets_to_logs(space.width, curvature, unit * state.stretch, chart)

    least = 1.0
    if curvature > 0:
        for i in range(chart.count):
            least = min(least, cosines[i])
    chart.is_spread = least * least <= 0.5 + 4 * EPS
    near_pole = space.model == STEREOGRAPHIC and center.scale < LEAST_SCALE
    return least > LEAST_HALF_COSINE and center.scale < math.inf and not near_pole


@unrolled
def _fill_offsets(width: int, lead: int, points: Points, chart: Chart) -> None:
    """Put each yᵢ − y in the place of its logarithm, and set the squares."""
    state = chart.state
    rows, logs, places, column, squares = points.rows, chart.logs, chart.places, state.column, state.squares
    factors, scales = state.factors[state.factor], state.scales[state.factor]
    base = state.center.coordinates
    quarter_scale = state.center.scale / 4
    for i in range(chart.count):
        place = places[i]
        factor = factors[place]
        square = 0.0
        for k in range(width):
            entry = logs[i, column + k] = offset(factor, rows[place, lead + k], base[k])
            square += entry * entry
        squares[i] = quarter_scale * scales[place] * square


@unrolled
def _offsets_to_logs(width: int, curvature: float, unit: float, chart: Chart) -> None:
    state = chart.state
    logs, places, column, squares = chart.logs, chart.places, state.column, state.squares
    scales, arcs_over_sines = state.scales[state.factor], state.arcs_over_sines[state.factor]
    base = state.center.coordinates
    for i in range(chart.count):
        along_offset = unit * arcs_over_sines[i] * scales[places[i]]
        along_base = unit * arcs_over_sines[i] * 2 * curvature * squares[i]
        for k in range(width):
            logs[i, column + k] = along_offset * logs[i, column + k] + along_base * base[k]


@implements(interface.set_hessian, Space)
@stage(reorder=True)
def set_hessian(space: Space, chart: Chart, weights: Vector) -> None:
    state = chart.state
    chart.hessian_scale = state.hessian_scales[state.factor] = 1.0
    if space.is_flat:
        return
    across, unit_terms = state.across[state.factor], state.unit_terms[state.factor]
    terms, support = state.curvature_terms[state.factor], state.support
    scale = 0.0
    size = 0
    for i in range(chart.count):  # without a branch, which would be hard to predict
        scale += weights[i] * across[i]
        terms[i] = weights[i] * unit_terms[i]
        support[size] = i
        size += weights[i] > 0
    state.support_size = size
    chart.hessian_scale = state.hessian_scales[state.factor] = scale


@implements(interface.apply_hessian, Space)
@stage(inline=True)
def apply_hessian(space: Space, chart: Chart, vector: Vector, image: Vector) -> None:
    column = chart.state.column
    _apply_terms(space.width, 0 if space.is_flat else chart.state.support_size, chart, vector[column:], image[column:])


@unrolled
def _apply_terms(width: int, count: int, chart: Chart, vector: Vector, image: Vector) -> None:
    state = chart.state
    terms, scale = state.curvature_terms[state.factor], state.hessian_scales[state.factor] * state.stretch**2
    logs, support, column = chart.logs, state.support, state.column
    for k in range(width):
        image[k] = scale * vector[k]
    for j in range(count):
        log = logs[support[j]][column:]
        along = 0.0
        for k in range(width):
            along += log[k] * vector[k]
        along *= terms[support[j]]
        for k in range(width):
            image[k] += along * log[k]


@stage(inline=True)
def longest_step(space: Space) -> float:
    return (1.0 if space.curvature > 0 else LONGEST_STEP) * space.curvature_radius


@implements(interface.exp, Space)
@stage()
def exp(space: Space, chart: Chart, start: Table, step: Vector, share: float) -> None:
    """In the ambient model, cos(√κ t) times the start plus sin(√κ t)/√κ times the direction."""
    state = chart.state
    move_to(space, state.center, start)
    base, target = state.center.coordinates, state.coordinates
    own = step[state.column :]
    curvature = space.curvature
    norm = math.sqrt(dot(own, own, space.width))
    half_sine = sine(curvature, min(share * state.stretch * norm, longest_step(space)) / (2 * space.unit))
    versine = 2 * curvature * half_sine * half_sine
    along = 2 * half_sine * math.sqrt(1 - versine / 2) / norm if norm > 0 else 0.0
    # A point is (s − 1, sy) there, which gives the new s, and y as a change of the old.
    scale = 1.0
    if space.model != FLAT:  # on the unit sphere the step is orthogonal to the start, so this stays 1
        outward = along * dot(base, own, space.width)
        scale = versine + state.center.scale * (1 - versine - curvature * outward)
    for k in range(space.width):
        target[k] = base[k] + (along * own[k] - versine * base[k]) / scale
    write_center(space, target, scale, chart.center[0])


@implements(interface.slack, Space)
@stage()
def slack(space: Space, chart: Chart, mean_error: float) -> float:
    state = chart.state
    mean_log = chart.mean_log[state.column :]
    drift = math.sqrt(dot(mean_log, mean_log, space.width)) / state.stretch + mean_error
    curvature = space.max_curvature
    if curvature <= 0:  # the logarithm never stretches a distance
        return drift * drift
    # d² is convex in cos θ, and its tangent line there has a minimum in closed form.
    least = 1.0
    for j in range(state.support_size):
        least = min(least, state.half_cosines[state.factor, state.support[j]])
    scale_error = 2 * math.sqrt(curvature) * mean_error / least**4
    scale = state.hessian_scales[state.factor] - scale_error
    # σ² = 2(√(h² + κm²) − h)/κ, for the Hessian's scale h and the mean log's length m
    length = math.sqrt(scale * scale + curvature * drift * drift)
    return drift * drift * 2 / (length + scale) if scale > 0 else 2 * (length - scale) / curvature


@stage()
def write_center(space: Space, coordinates: Vector, scale: float, point: Vector) -> None:
    """The point of the caller's model that has these coordinates, and about this scale."""
    multiple = scale if space.model == LORENTZ else 1.0
    if space.model == SPHERE:
        multiple = 1 / math.sqrt(dot(coordinates, coordinates, space.width))
    write_point(space, coordinates, multiple, point)
