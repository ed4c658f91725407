"""Single pivots: the active-set method of `solvers.reference`, in the presence of rounding.

The point that most breaks the KKT conditions enters the basis. Weights then move towards equal scores, until one meets
a bound. The weights stay feasible, and the objective never falls.
"""

import math

from torchmeb.solvers.numba.quadratic_program.basis import (
    MOST_RELAXATION,
    RELAXATION,
    RIDGE,
    exchange,
    plan_step,
    solve_lower,
    solve_upper,
    take_step,
)
from torchmeb.solvers.numba.quadratic_program.gram import set_overlaps
from torchmeb.solvers.numba.quadratic_program.program import (
    QuadraticProgram,
    add_weights,
    fill_scores,
    quadratic_term,
    squared_distance,
    update_excess,
    violation,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.selection import argmax, ranked

LEAST_CANDIDATES = 96
"""Of more points than this, the pivots look only at those that are nearest to breaking the KKT conditions."""
REDUNDANT_HEIGHT = 1e-11
"""Of a squared distance. A free point that is nearer to the basis's span adds nothing to it."""


@record
class Pivots:
    candidates: Indices
    violations: Vector
    """By position among the candidates, of which so many are `listed`."""
    scratch: Table
    listed: int = 0
    entering: int = 0
    threshold: float = 0.0
    magnitude: float = 0.0
    """The size of a score's terms."""
    noise: float = 0.0
    """The program's, widened by each pivot that may only have chased rounding."""
    roughness: float = 0.0
    allowance: float = 0.0
    """The violation that this roughness permits, or 0 if that is less than rounding."""
    is_rough: bool = False
    """Whether the weights are optimal only by that allowance."""
    steps: int = 0


@stage(inline=True)
def start(program: QuadraticProgram, pivots: Pivots) -> None:
    pivots.noise = program.noise
    pivots.roughness = pivots.allowance = 0.0
    pivots.steps = 0


@stage(inline=True)
def even_scores(program: QuadraticProgram, pivots: Pivots) -> None:
    """One pivot in which no point enters."""
    _measure_basis(program, pivots)
    program.basis.members[program.basis.size] = program.basis.members[0]
    _pivot(program, pivots, RIDGE / 2)


@stage(inline=True)
def list_all(program: QuadraticProgram, pivots: Pivots) -> Indices:
    for i in range(program.count):
        pivots.candidates[i] = i
    pivots.listed = program.count
    return pivots.candidates


@stage()
def list_candidates(program: QuadraticProgram, pivots: Pivots, is_large: bool) -> int:
    """Gives how many points break the KKT conditions, if the program is large enough for that to matter."""
    basis = program.basis
    count = program.count
    list_all(program, pivots)
    if not is_large:
        return 0
    _measure_basis(program, pivots)
    _fill_violations(program, pivots)
    accepted = tolerance(pivots)
    wrong = 0
    for i in range(count):
        wrong += pivots.violations[i] > accepted
    wanted = max(LEAST_CANDIDATES, 2 * basis.size, int(4 * math.sqrt(count)))
    if count > wanted and not program.gram.is_explicit:
        _keep_worst(pivots, wanted, count // wanted if wrong > wanted else 0)
    return wrong


@stage(inline=True)
def _keep_worst(pivots: Pivots, wanted: int, stride: int) -> None:
    """About `wanted` candidates and, with a `stride`, a sample of the rest.

    The worst may all be copies of one point, which two or three pivots satisfy. The sample lets them go on.
    """
    least = ranked(pivots.violations, pivots.listed, wanted - 1, pivots.scratch)
    sampled = pivots.steps % stride if stride else -1
    listed = ties = 0
    for i in range(pivots.listed):
        is_tie = pivots.violations[i] == least
        ties += is_tie
        is_among_worst = ties <= wanted if is_tie else not pivots.violations[i] < least
        pivots.candidates[listed] = i
        listed += is_among_worst or i == sampled
        sampled += stride if i == sampled else 0
    pivots.listed = listed


@stage(inline=True)
def tolerance(pivots: Pivots) -> float:
    return max(pivots.noise * pivots.magnitude, pivots.allowance)


@stage(inline=True)
def solve(program: QuadraticProgram, pivots: Pivots, limit: int, queue: Queue) -> bool:
    """Pivot until `limit` steps in all. Gives whether no candidate is left that breaks the KKT conditions."""
    basis = program.basis
    if program.redundant and pivots.allowance == 0:
        _remove_redundant(program, pivots, queue)
    ceiling = MOST_RELAXATION * program.noise
    while True:
        worst = _measure_basis(program, pivots)
        if not basis.pending:
            # After a step that only evened the basis's scores, a new point is unlikely until they are even.
            if basis.enters or not worst > tolerance(pivots):
                worst = max(worst, _choose_entering(program, pivots))
            if not worst > tolerance(pivots):
                pivots.is_rough = program.redundant > 0 or worst > pivots.noise * pivots.magnitude
                return not math.isnan(worst)
            if queue.stop[0] or pivots.steps >= limit:
                return False
            basis.members[basis.size] = pivots.entering
        if worst <= ceiling * pivots.magnitude:
            pivots.noise = min(RELAXATION * pivots.noise, ceiling)
        _pivot(program, pivots, RIDGE / 2)


@stage()
def _remove_redundant(program: QuadraticProgram, pivots: Pivots, queue: Queue) -> None:
    """Bring each free point into the basis, or its weight to a bound. Then at most d + 1 points are free."""
    basis = program.basis
    for i in range(program.count):
        if 0 < basis.weights[i] < basis.caps[i] and not _is_member(basis.members, basis.size, i) and not queue.stop[0]:
            basis.members[basis.size] = i
            basis.pending = True
            while basis.pending:
                _measure_basis(program, pivots)
                _pivot(program, pivots, REDUNDANT_HEIGHT)
    program.redundant = 0


@stage(inline=True)
def _is_member(members: Indices, size: int, point: int) -> bool:
    found = False
    for k in range(size):
        found |= members[k] == point
    return found


@stage(reorder=True)
def _measure_basis(program: QuadraticProgram, pivots: Pivots) -> float:
    """Set the threshold, and each member's score above it. Gives the largest difference."""
    basis = program.basis
    update_excess(program)
    fill_scores(program, basis.members, basis.size, basis.changes)
    threshold = pivots.threshold = basis.changes[0]
    unevenness = 0 * threshold  # a NaN must show
    square = max(program.mean_linear, squared_distance(program, basis.members[0]))
    for k in range(1, basis.size):
        basis.changes[k] -= threshold
        unevenness = max(unevenness, abs(basis.changes[k]))
        square = max(square, squared_distance(program, basis.members[k]))
    pivots.magnitude = max(program.metric, 1.0) * square / 2
    pivots.entering = basis.members[0]
    if pivots.roughness > 0:
        allowance = pivots.roughness * quadratic_term(program)
        pivots.allowance = allowance if allowance > pivots.noise * pivots.magnitude else 0.0
    return unevenness


@stage(reorder=True)
def _fill_violations(program: QuadraticProgram, pivots: Pivots) -> None:
    basis = program.basis
    fill_scores(program, pivots.candidates, pivots.listed, pivots.violations)
    for j in range(pivots.listed):
        i = pivots.candidates[j]
        pivots.violations[j] = violation(pivots.violations[j] - pivots.threshold, basis.weights[i], basis.caps[i])


@stage(inline=True)
def _choose_entering(program: QuadraticProgram, pivots: Pivots) -> float:
    """The candidate that most breaks the KKT conditions. Gives by how much."""
    _fill_violations(program, pivots)
    position = argmax(pivots.violations, pivots.listed)
    worst = pivots.violations[position]
    if worst > 0:
        pivots.entering = pivots.candidates[position]
    pivots.magnitude = max(pivots.magnitude, max(program.metric, 1.0) * squared_distance(program, pivots.entering) / 2)
    return worst


@stage(reorder=True)
def _pivot(program: QuadraticProgram, pivots: Pivots, least_height: float) -> None:
    """On the point that follows the basis's members. If it is one of them, only even their scores."""
    basis = program.basis
    members = basis.members
    entering = members[basis.size]
    if _is_member(members, basis.size, entering):
        _plan_even_scores(program)
    else:
        fill_scores(program, members[basis.size :], 1, basis.changes[basis.size :])
        reduced_cost = basis.changes[basis.size] - pivots.threshold
        square = pivots.magnitude / max(program.metric, 1.0)
        edge_square = set_overlaps(program.gram, basis)
        plan_step(basis, edge_square, reduced_cost, RIDGE * square, tolerance(pivots) / 2, least_height * square)
    blocker = take_step(basis)
    add_weights(program, members, basis.size + 1, basis.changes)
    exchange(basis, blocker)
    pivots.steps += 1


@stage(inline=True)
def _plan_even_scores(program: QuadraticProgram) -> None:
    """The step to the basis's own optimum. With radii, the excess grows on the way, by the root of a quadratic.

    With a the scores above the threshold and b their slopes in the excess, both divided by the factor, the growth g has
    ‖a − g b‖² = metric (2g (mean deficit + excess) + g²).
    """
    basis = program.basis
    reduced_costs = basis.changes
    slopes = basis.overlaps
    for k in range(1, basis.size):
        slopes[k] = 0.0
        if program.has_deficits:
            slopes[k] = program.metric * (program.deficits[basis.members[k]] - program.deficits[basis.members[0]])
    solve_lower(basis)
    if program.has_deficits:
        constant = 0.0
        linear = program.metric * (program.mean_deficit + program.excess)
        quadratic = -program.metric
        for k in range(1, basis.size):
            constant += reduced_costs[k] * reduced_costs[k]
            linear += reduced_costs[k] * slopes[k]
            quadratic += slopes[k] * slopes[k]
        discriminant = linear * linear - quadratic * constant
        growth = constant / (linear + math.sqrt(discriminant)) if discriminant > 0 and linear > 0 else 0.0
        for k in range(1, basis.size):
            reduced_costs[k] -= growth * slopes[k]
    solve_upper(basis)
    basis.changes[basis.size] = 0.0
    basis.enters = False
