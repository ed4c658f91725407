"""The quadratic program of a ball in flat space, which is also the dual of each of Newton's steps:

    maximise  Σ λᵢ (dᵢ² − (excess + deficitᵢ)²) − λᵀKλ / metric   over   Σ λ = 1,  0 ≤ λᵢ ≤ capᵢ.

Kᵢⱼ = ⟨vᵢ, vⱼ⟩ for the logarithms v, whose lengths are d. A step z makes each d² about d² − 2⟨v, z⟩ + metric·‖z‖², and
the best step is Σ λv / metric. The bracket with the *excess* is there only for points with radii: a point's *deficit*
is how much smaller its radius is than the largest, and the excess is how much larger the ball's is, as far as is
proved.

A point's *score* is its entry in the gradient. The KKT conditions say that the free points share one score, the
*threshold*, that capped points are above it, and that points without weight are below. A score less the threshold
is a *reduced cost*.
"""

import math

import numpy as np

from torchmeb.solvers.numba.quadratic_program.basis import Basis, basis_workspace
from torchmeb.solvers.numba.quadratic_program.gram import Gram, add_rows, factor_basis, fill_products
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.views import Indices, Vector, record
from torchmeb.solvers.numba.selection import take_largest, weights_above
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import add_compensated, dot
from torchmeb.solvers.problem import CAP_TOLERANCE, NEVER_BINDS


@record
class QuadraticProgram:
    gram: Gram
    basis: Basis
    """It holds the weights and their caps."""
    linear: Vector
    """d² − deficit²: the part of the linear term that the excess leaves alone."""
    deficits: Vector
    image: Vector
    """Of the weights. With vectors, it is Σ λv."""
    support: Indices
    support_weights: Vector
    """As `sum_weights` last found them."""
    leeways: Vector
    """How far each weight is from its nearer bound, for `restore_basis`."""
    noise: float
    """The rounding of a score, as a share of its terms."""
    has_deficits: bool = False
    count: int = 0
    support_size: int = 0
    metric: float = 1.0
    mean_linear: float = 0.0
    mean_deficit: float = 0.0
    excess: float = 0.0
    redundant: int = 0
    """How many free points the basis lacks, since its members span them."""


def program_workspace(gram: Gram, capacity: int, **shared: Vector) -> QuadraticProgram:
    """`shared` names the fields that the caller has vectors for."""
    most = capacity if gram.is_explicit else min(capacity, gram.width + 1)
    noise = max((16 + gram.width / 8) * EPS, float(np.finfo(gram.rows.dtype).eps) / 16)
    basis = basis_workspace(most, capacity)
    return allocate(QuadraticProgram, capacity, gram=gram, basis=basis, noise=noise, **shared)


@stage(inline=True)
def solver_cap(cap: float) -> float:
    return cap if cap < 1 - 4 * EPS else NEVER_BINDS


@stage()
def fill_caps(basis: Basis, values: Vector, count: int, threshold: float) -> None:
    """The first weights: at their caps where the value is above the threshold, and what is left where it is equal."""
    weights, caps = basis.weights, basis.caps
    left = 1 - weights_above(values, caps, count, threshold)[0]
    lost = 0.0
    for i in range(count):
        weights[i] = caps[i] if values[i] > threshold else 0.0
    if left > CAP_TOLERANCE:
        for i in range(count):
            if values[i] == threshold and left > CAP_TOLERANCE:
                weights[i] = min(caps[i], left)
                left, lost = add_compensated(left, lost, -weights[i])


@stage()
def fill_scores(program: QuadraticProgram, places: Indices, count: int, scores: Vector) -> None:
    """A score is metric/2 times the gradient's entry, up to a term that all points share."""
    fill_products(program.gram, places, count, program.image, scores)
    for j in range(count):
        lowered = program.linear[places[j]] / 2
        if program.has_deficits:
            lowered -= program.excess * program.deficits[places[j]]
        scores[j] = program.metric * lowered - scores[j]


@stage(inline=True)
def violation(reduced_cost: float, weight: float, cap: float) -> float:
    """Positive where a point breaks the KKT conditions."""
    return max(reduced_cost if weight < cap else -math.inf, -reduced_cost if weight > 0 else -math.inf)


@stage(inline=True)
def squared_distance(program: QuadraticProgram, i: int) -> float:
    return abs(program.linear[i] + program.deficits[i] ** 2) if program.has_deficits else abs(program.linear[i])


@stage()
def add_weights(program: QuadraticProgram, places: Indices, count: int, changes: Vector) -> None:
    """Keep the sums in step with changes of the weights."""
    add_rows(program.gram, places, count, changes, program.image)
    for j in range(count):
        program.mean_linear += changes[j] * program.linear[places[j]]
    if program.has_deficits:
        for j in range(count):
            program.mean_deficit += changes[j] * program.deficits[places[j]]


@stage()
def sum_weights(program: QuadraticProgram) -> None:
    """Make the sums afresh, so that their rounding does not build up."""
    size = 0
    for i in range(program.count):
        program.support[size] = i
        program.support_weights[size] = program.basis.weights[i]
        size += program.basis.weights[i] > 0
    program.support_size = size
    for k in range(program.gram.width):
        program.image[k] = 0.0
    program.mean_linear = program.mean_deficit = program.excess = 0.0
    add_weights(program, program.support, size, program.support_weights)
    update_excess(program)


@stage(inline=True)
def update_excess(program: QuadraticProgram) -> None:
    if program.has_deficits:
        program.excess = larger_root(program.mean_deficit, program.mean_linear - quadratic_term(program))


@stage(inline=True)
def quadratic_term(program: QuadraticProgram) -> float:
    """λᵀKλ / metric."""
    other = program.basis.weights if program.gram.is_explicit else program.image
    return dot(other, program.image, program.gram.width) / program.metric


@stage(inline=True)
def larger_root(mean_deficit: float, surplus: float) -> float:
    """The excess e ≥ 0 with Σ λ (e + deficit)² = Σ λ deficit² + surplus."""
    return surplus / (mean_deficit + math.sqrt(mean_deficit * mean_deficit + surplus)) if surplus > 0 else 0.0


@stage()
def restore_basis(program: QuadraticProgram) -> None:
    """After `sum_weights`, make a basis of free points. Without one, the nearest capped point sets the threshold."""
    basis = program.basis
    free = 0
    for j in range(program.support_size):
        i = basis.members[min(free, basis.most)] = program.support[j]
        free += basis.weights[i] < basis.caps[i]
    if basis.most < free < 2 * basis.most:  # those that are nearest to a bound are the likeliest to end there
        for i in range(program.count):
            program.leeways[i] = min(basis.weights[i], basis.caps[i] - basis.weights[i])
        take_largest(program.leeways, program.count, basis.most, basis.members)
    if free == 0:
        nearest = program.support[0]
        for j in range(program.support_size):
            i = program.support[j]
            nearest = i if program.linear[i] < program.linear[nearest] else nearest
        basis.members[0] = nearest
    factor_basis(program.gram, basis, min(free, basis.most), 0.0)
    program.redundant = max(free - basis.size, 0)
    basis.pending = False
    basis.enters = True


@stage()
def settle(program: QuadraticProgram) -> None:
    """Where weights meet their bounds at once, rounding leaves some just short. Put them there.

    A lone free weight is what the caps leave of 1, so it is found anew from them.
    """
    weights = program.basis.weights
    caps = program.basis.caps
    total = lost = 0.0
    free = last = 0
    for i in range(program.count):
        rounding_error = 8 * EPS * caps[i] if caps[i] < 1 else 0.0
        if weights[i] >= caps[i] - rounding_error:
            weights[i] = caps[i]
            total, lost = add_compensated(total, lost, caps[i])
        elif weights[i] > rounding_error:
            free += 1
            last = i
        else:
            weights[i] = 0.0
    if free == 1:
        left = 1 - total
        weights[last] = caps[last] if left >= caps[last] - CAP_TOLERANCE else left if left > CAP_TOLERANCE else 0.0
