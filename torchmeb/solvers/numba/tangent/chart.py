"""A pool of points as seen from the centre: their logarithms, the Hessian, and the lower bound from their weights.

Tangent vectors are in the orthonormal frame along the coordinate axes; on the unit sphere, in the ambient one.
"""

import math

import numpy as np

from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import (
    EPS,
    FLAT,
    LORENTZ,
    SPHERE,
    STEREOGRAPHIC,
    Center,
    Space,
    arc,
    encoding_error,
    write_point,
)
from torchmeb.solvers.numba.tangent.survey import Survey
from torchmeb.solvers.numba.vectors import add_multiple, dot, set_offsets
from torchmeb.solvers.numba.views import Table, Vector, record

LEAST_HALF_COSINE = 0.02
"""cos(√κ d/2). Nearer to the antipode, a logarithm has no reliable direction."""
LEAST_SCALE = 0.25
"""Nearer to the pole of a projected sphere, the terms of a logarithm cancel."""


@record
class Chart:
    places: Vector
    """Positions in the set."""
    factors: Vector
    scales: Vector
    depths: Vector
    """How much smaller than the largest each point's own radius is, without the space's unit."""
    distances: Vector
    vectors: Table
    """The logarithms v."""
    across: Vector
    """√κ d cot √κ d: the Hessian of ½d² across the geodesic. Along it, that is 1."""
    bends: Vector
    pull: Vector
    """Σ wv."""
    capacity: int
    count: int = 0
    stiffness: float = 1.0
    """The Hessian of Σ w ½d² is this multiple of the identity, plus Σ bend·vvᵀ."""
    half_cosine: float = 1.0
    """The least cos(√κ d/2), or 1."""


def chart_workspace(width: int, capacity: int) -> Chart:
    factors, scales, depths, distances, across, bends = np.empty((6, capacity))
    places = np.empty(capacity + 1, np.int64)
    vectors = np.empty((capacity, width))
    return Chart(places, factors, scales, depths, distances, vectors, across, bends, np.empty(width), capacity)


@stage(inline=True)
def append(space: Space, points: Points, survey: Survey, chart: Chart, place: int) -> None:
    chart.places[chart.count] = place
    chart.factors[chart.count] = survey.factors[place]
    chart.scales[chart.count] = survey.scales[place]
    chart.depths[chart.count] = (
        (survey.largest_radius - points.radii[place]) * (1 / space.unit) if points.has_radii else 0.0
    )
    chart.count += 1


@stage()
def keep_weighted(chart: Chart, weights: Vector) -> None:
    """Drop the other points. The chart must then be drawn again."""
    kept = 0
    for i in range(chart.count):
        if weights[i] > 0:
            weights[kept] = weights[i]
            chart.places[kept] = chart.places[i]
            chart.factors[kept] = chart.factors[i]
            chart.scales[kept] = chart.scales[i]
            chart.depths[kept] = chart.depths[i]
            kept += 1
    chart.count = kept


@stage(reorder=True)
def draw(space: Space, points: Points, center: Center, chart: Chart) -> bool:
    """Take the logarithms at `center`. Gives whether they are accurate."""
    width = space.width
    curvature = space.curvature
    base = center.coordinates
    least = 1.0
    for i in range(chart.count):
        row = points.rows[chart.places[i]][space.lead :]
        vector = chart.vectors[i]
        scale = chart.scales[i]
        set_offsets(vector, chart.factors[i], row, base, width)
        half_chord = math.sqrt(center.scale * scale * dot(vector, vector, width)) / 2
        distance = chart.distances[i] = 2 * arc(curvature, half_chord)
        chart.across[i] = 1.0
        if space.model == FLAT:
            continue
        versine = 2 * curvature * half_chord * half_chord
        half_cosine = math.sqrt(max(1 - versine / 2, 0.0))
        least = min(least, half_cosine)
        arc_over_sine = distance / (2 * half_chord * half_cosine) if half_chord > 0 else 1.0
        chart.across[i] = (1 - versine) * arc_over_sine
        for k in range(width):
            vector[k] = arc_over_sine * (scale * vector[k] + versine * base[k])
    chart.half_cosine = least
    near_pole = space.model == STEREOGRAPHIC and center.scale < LEAST_SCALE
    return least > LEAST_HALF_COSINE and center.scale < math.inf and not near_pole


@stage()
def is_spread(chart: Chart) -> bool:
    """Whether a point is on or beyond the equator, where its distance is no longer convex."""
    return chart.half_cosine**2 <= 0.5 + 4 * EPS


@stage()
def weigh(space: Space, chart: Chart, weights: Vector) -> float:
    """Set the pull and the Hessian. Gives the largest distance that has a weight."""
    for k in range(space.width):
        chart.pull[k] = 0.0
    stiffness = extent = 0.0
    for i in range(chart.count):
        chart.bends[i] = 0.0
        if weights[i] > 0:
            distance = chart.distances[i]
            add_multiple(chart.pull, weights[i], chart.vectors[i], space.width)
            stiffness += weights[i] * chart.across[i]
            extent = max(extent, distance)
            if chart.across[i] != 1:
                chart.bends[i] = weights[i] * (1 - chart.across[i]) / (distance * distance)
    chart.stiffness = stiffness
    return extent


@stage()
def reweigh(chart: Chart, weights: Vector, power: int) -> None:
    """Between the multipliers μ of d² ≤ (R − r)², and those, λ ∝ μ (R − r), of d + r ≤ R. Power 1 is μ to λ."""
    room = widest = 0.0
    for i in range(chart.count):
        if weights[i] > 0:
            room = max(room, chart.distances[i] - chart.depths[i])
            widest = max(widest, chart.depths[i])
    total = 0.0
    for i in range(chart.count):
        if weights[i] > 0 and room + widest > 0:
            share = max((room + chart.depths[i]) / (room + widest), EPS)
            weights[i] *= share if power > 0 else 1 / share
        total += weights[i]
    for i in range(chart.count):
        weights[i] /= total


@stage()
def larger_root(mean_depth: float, surplus: float) -> float:
    """The ρ ≥ 0 with Σ w (ρ + depth)² = Σ w depth² + surplus: how far the radius exceeds the largest point's own."""
    return surplus / (mean_depth + math.sqrt(mean_depth * mean_depth + surplus)) if surplus > 0 else 0.0


@stage()
def lower_bound(space: Space, center: Center, chart: Chart, weights: Vector, largest_radius: float) -> float:
    """The bound of `solvers.torch.certificate` on the radius, or on the root of the soft objective."""
    weigh(space, chart, weights)
    relative = space.relative_error / chart.half_cosine + 2 * EPS
    moved = encoding_error(space, center)
    total = surplus = mean_depth = mean_error = 0.0
    total_lost = surplus_lost = 0.0  # by Kahan's summation, since a soft ball can rest on very many points
    for i in range(chart.count):
        if weights[i] > 0:
            error = relative * chart.distances[i] + moved
            distance = max(chart.distances[i] - error, 0.0)
            depth = chart.depths[i] * (1 + 4 * EPS)
            term = weights[i] * (distance - depth) * (distance + depth) - surplus_lost
            surplus_lost = (surplus + term) - surplus - term
            surplus += term
            term = weights[i] - total_lost
            total_lost = (total + term) - total - term
            total += term
            mean_depth += weights[i] * depth
            mean_error += weights[i] * error

    drift = math.sqrt(dot(chart.pull, chart.pull, space.width)) + mean_error
    squared_slack = drift * drift
    if space.curvature > 0:  # d² is convex in cos d, and its tangent line there has a minimum in closed form
        stiffness = chart.stiffness - 2 * math.sqrt(space.curvature) * mean_error / chart.half_cosine**4
        length = math.sqrt(stiffness * stiffness + space.curvature * drift * drift)
        squared_slack *= 2 / (length + stiffness)
        if stiffness <= 0:
            squared_slack = 2 * (length - stiffness) / space.curvature
    # Weights that sum to less than 1 would pass their cap once normalised, so they count as they are.
    room = larger_root(mean_depth / total, (surplus - squared_slack) / max(total, 1.0))
    return max((largest_radius + space.unit * room) * (1 - 4 * EPS), largest_radius)


@stage()
def write_center(space: Space, coordinates: Vector, scale: float, point: Vector) -> None:
    """The point of the caller's model that has these coordinates, and about this scale."""
    multiple = scale if space.model == LORENTZ else 1.0
    if space.model == SPHERE:
        multiple = 1 / math.sqrt(dot(coordinates, coordinates, space.width))
    write_point(space, coordinates, multiple, point)


@stage()
def sine(curvature: float, length: float) -> float:
    """sin(√κ length)/√κ, the inverse of `arc`."""
    if abs(curvature) * length * length < EPS:
        return length
    angle = math.sqrt(abs(curvature)) * length
    return length * ((math.sinh(angle) if curvature < 0 else math.sin(angle)) / angle)
