"""The barycentre of weighted points: their mean in the ambient model, brought back onto the manifold.

With T = Σ λs, P = Σ λsy, q = λᵀMλ and N = √(1 − κq), it is P/N in the ambient models and P/(T − 1 + N) in the others.
"""

import math

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.views import Indices, Vector, record
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import LORENTZ, SPHERE, Space, write_point
from torchmeb.solvers.numba.vectors import dot, offset


@record
class Support:
    places: Indices
    """Positions in the set."""
    weights: Vector
    factors: Vector
    scales: Vector
    anchor: Vector
    """The y of the largest λs. Sums of offsets from it keep the digits of a small set that is far out."""
    shift: Vector
    """P/T less the anchor."""
    coordinates: Vector
    """The barycentre's y, once it is written."""
    size: int = 0
    total: float = 0.0
    """T."""
    objective: float = 0.0
    """q."""


def support_workspace(width: int, most: int) -> Support:
    support = allocate(Support, max(most, width))
    support.factors[:] = support.scales[:] = 1  # flat space leaves them alone
    return support


@stage(inline=True)
def include(support: Support, place: int, weight: float, factor: float, scale: float) -> None:
    support.places[support.size] = place
    support.weights[support.size] = weight
    support.factors[support.size] = factor
    support.scales[support.size] = scale
    support.size += 1


@stage(reorder=True)
def find_barycenter(space: Space, points: Points, support: Support) -> None:
    """Make the weights sum to 1, and find T, P and q. As a variance, q has a small relative error."""
    width = space.width
    weights = support.weights
    scales = support.scales
    anchor = support.anchor
    shift = support.shift
    norm = total = 0.0
    heaviest = 0
    for i in range(support.size):
        norm += weights[i]
        total += weights[i] * scales[i]
        heaviest = i if weights[i] * scales[i] > weights[heaviest] * scales[heaviest] else heaviest
    row = points.rows[support.places[heaviest]][space.lead :]
    for k in range(width):
        anchor[k] = support.factors[heaviest] * row[k]
        shift[k] = 0.0

    # P/T = Σ (λs/T) y, and q = T Σ λs ‖y − P/T‖²
    for i in range(support.size):
        row = points.rows[support.places[i]][space.lead :]
        factor = support.factors[i]
        share = weights[i] * scales[i] / total
        for k in range(width):
            shift[k] += share * offset(factor, row[k], anchor[k])
    variance = 0.0
    for i in range(support.size):
        row = points.rows[support.places[i]][space.lead :]
        factor = support.factors[i]
        square = 0.0
        for k in range(width):
            square += _from_mean(factor, row[k], anchor[k], shift[k]) ** 2
        weights[i] /= norm
        variance += weights[i] * scales[i] * square
    support.total = total / norm
    support.objective = support.total * variance


@stage(inline=True)
def _from_mean(factor: float, value: float, anchor: float, shift: float) -> float:
    """Apart from any `reorder`, which would add the shift to the anchor first and so round it away."""
    return offset(factor, value, anchor) - shift


@stage(inline=True)
def write_barycenter(space: Space, support: Support, point: Vector) -> None:
    total = support.total
    squared_sine = space.curvature * support.objective
    cosine = math.sqrt(1 - squared_sine)
    versine = 0.0 if space.model == SPHERE else squared_sine / (1 + cosine)
    # y = P/(T − 1 + N) = (P/T)(1 + stretch)
    stretch = versine / (total - versine)
    coordinates = support.coordinates
    for k in range(space.width):
        coordinates[k] = support.anchor[k] + (support.shift[k] + (support.anchor[k] + support.shift[k]) * stretch)
    multiple = (total - versine) / cosine if space.model == LORENTZ else 1.0
    if space.model == SPHERE:
        multiple = 1 / math.sqrt(dot(coordinates, coordinates, space.width))
    write_point(space, coordinates, multiple, point)
