"""The barycentre of weighted points: their mean in the ambient model, brought back onto the manifold.

With T = Σ λs, P = Σ λsy, q = λᵀMλ and N = √(1 − κq), it is P/N in the ambient models and P/(T − 1 + N) in the others.
"""

import math

from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.memory import allocate
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import LORENTZ, SPHERE, Space, write_point
from torchmeb.solvers.numba.vectors import dot, offset
from torchmeb.solvers.numba.views import Indices, Vector, record


@record
class Mixture:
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


def mixture_workspace(width: int, most: int) -> Mixture:
    mixture = allocate(Mixture, max(most, width))
    mixture.factors[:] = mixture.scales[:] = 1  # flat space leaves them alone
    return mixture


@stage(inline=True)
def include(mixture: Mixture, place: int, weight: float, factor: float, scale: float) -> None:
    mixture.places[mixture.size] = place
    mixture.weights[mixture.size] = weight
    mixture.factors[mixture.size] = factor
    mixture.scales[mixture.size] = scale
    mixture.size += 1


@stage(reorder=True)
def balance(space: Space, points: Points, mixture: Mixture) -> None:
    """Make the weights sum to 1, and find T, P and q. As a variance, q has a small relative error."""
    width = space.width
    weights = mixture.weights
    scales = mixture.scales
    anchor = mixture.anchor
    shift = mixture.shift
    norm = total = 0.0
    heaviest = 0
    for i in range(mixture.size):
        norm += weights[i]
        total += weights[i] * scales[i]
        heaviest = i if weights[i] * scales[i] > weights[heaviest] * scales[heaviest] else heaviest
    row = points.rows[mixture.places[heaviest]][space.lead :]
    for k in range(width):
        anchor[k] = mixture.factors[heaviest] * row[k]
        shift[k] = 0.0

    for i in range(mixture.size):
        row = points.rows[mixture.places[i]][space.lead :]
        factor = mixture.factors[i]
        share = weights[i] * scales[i] / total
        for k in range(width):
            shift[k] += share * offset(factor, row[k], anchor[k])
    variance = 0.0
    for i in range(mixture.size):
        row = points.rows[mixture.places[i]][space.lead :]
        factor = mixture.factors[i]
        square = 0.0
        for k in range(width):
            square += _from_mean(factor, row[k], anchor[k], shift[k]) ** 2
        weights[i] /= norm
        variance += weights[i] * scales[i] * square
    mixture.total = total / norm
    mixture.objective = mixture.total * variance


@stage(inline=True)
def _from_mean(factor: float, value: float, anchor: float, shift: float) -> float:
    """Apart from any `reorder`, which would add the shift to the anchor first and so round it away."""
    return offset(factor, value, anchor) - shift


@stage(inline=True)
def write_barycenter(space: Space, mixture: Mixture, point: Vector) -> None:
    total = mixture.total
    squared_sine = space.curvature * mixture.objective
    cosine = math.sqrt(1 - squared_sine)
    versine = 0.0 if space.model == SPHERE else squared_sine / (1 + cosine)
    stretch = versine / (total - versine)
    coordinates = mixture.coordinates
    for k in range(space.width):
        coordinates[k] = mixture.anchor[k] + (mixture.shift[k] + (mixture.anchor[k] + mixture.shift[k]) * stretch)
    multiple = (total - versine) / cosine if space.model == LORENTZ else 1.0
    if space.model == SPHERE:
        multiple = 1 / math.sqrt(dot(coordinates, coordinates, space.width))
    write_point(space, coordinates, multiple, point)
