"""The active-set method for a `QuadraticProgram`: pivot on the point that most breaks the KKT conditions.

Each pivot changes the state of one point. If many points are still wrong after a few of them, block pivots change
them all at once, and single pivots finish.
"""

import math

from torchmeb.solvers.numba.basis import (
    MOST_RELAXATION,
    RELAXATION,
    RIDGE,
    exchange,
    plan_step,
    solve_lower,
    solve_upper,
    take_step,
)
from torchmeb.solvers.numba.gram import Gram, set_overlaps
from torchmeb.solvers.numba.jit import stage
from torchmeb.solvers.numba.memory import allocate, table
from torchmeb.solvers.numba.pair_moves import PairMoves, move_pairs
from torchmeb.solvers.numba.quadratic_program.block_pivots import BlockPivots, block_workspace
from torchmeb.solvers.numba.quadratic_program.matrix import (
    OtherForm,
    other_form_workspace,
    switch_back,
    switch_to_matrix,
)
from torchmeb.solvers.numba.quadratic_program.program import (
    QuadraticProgram,
    add_weights,
    fill_scores,
    quadratic_term,
    restore_basis,
    squared_distance,
    sum_weights,
    update_excess,
    violation,
)
from torchmeb.solvers.numba.quadratic_program.rounds import take_block_pivots
from torchmeb.solvers.numba.selection import argmax, ranked
from torchmeb.solvers.numba.threads import Queue
from torchmeb.solvers.numba.views import Indices, Table, Vector, record

LEAST_CANDIDATES = 96
"""Of more points than this, the pivots look only at those that are nearest to breaking the KKT conditions."""
FEW_PIVOTS = 4
"""The rounding that so few leave in the image is not worth a fresh sum."""
FIRST_PIVOTS = 16
MANY_VIOLATIONS = 32
"""Block pivots take over if, after the first pivots, so many points are wrong."""
BLOCK_RUNS = 2
REDUNDANT_HEIGHT = 1e-11
"""Of a squared distance. A free point that is nearer to the basis's span adds nothing to it."""


@record
class Pivots:
    block: BlockPivots
    pairs: PairMoves
    other_form: OtherForm | None
    candidates: Indices
    violations: Vector
    scratch: Table
    listed: int = 0
    entering: int = 0
    threshold: float = 0.0
    magnitude: float = 0.0
    """The size of a score's terms."""
    noise: float = 0.0
    roughness: float = 0.0
    allowance: float = 0.0
    """A violation that the caller accepts."""
    is_rough: bool = False
    """Whether the weights are optimal only by that allowance."""
    steps: int = 0


def pivots_workspace(gram: Gram, capacity: int) -> Pivots:
    return allocate(
        Pivots,
        capacity,
        block=block_workspace(gram.width, capacity),
        pairs=allocate(PairMoves, capacity),
        other_form=None if gram.is_explicit else other_form_workspace(gram.width, capacity),
        scratch=table(2, capacity + 1),
    )


@stage()
def optimize(program: QuadraticProgram, pivots: Pivots, roughness: float, queue: Queue) -> bool:
    """Improve the weights until they are optimal, and give whether they are. The program's image follows them.

    Once block pivots have run, a violation of `roughness` times the step's square is accepted.
    """
    sum_weights(program)
    restore_basis(program)
    pivots.noise = program.noise
    pivots.roughness = pivots.allowance = 0.0
    pivots.steps = runs = 0
    limit = 50 * (program.basis.most + 10) + 8 * program.count
    is_large = program.count > 2 * MANY_VIOLATIONS
    if is_large and program.basis.size > 1 and program.redundant <= MANY_VIOLATIONS:
        # After a Newton step, most points seem wrong only because the basis's scores are uneven.
        _measure_basis(program, pivots)
        program.basis.members[program.basis.size] = program.basis.members[0]
        _pivot(program, pivots, RIDGE / 2)
    while True:
        wrong = _list_candidates(program, pivots, is_large)
        if wrong > MANY_VIOLATIONS and _wants_block_pivots(program, pivots, wrong, runs):
            _change_many_states(program, pivots, wrong, runs, roughness, queue)
            runs += 1
            _list_candidates(program, pivots, is_large)
        before = pivots.steps
        if program.redundant and pivots.allowance == 0:
            _remove_redundant(program, pivots, queue)
        # Until block pivots have run, count the wrong points again whenever the pivots have doubled.
        pause = min(2 * before + FIRST_PIVOTS, limit) if is_large and runs == 0 else limit
        is_optimal = _pivot_among_candidates(program, pivots, pause, queue)
        if not is_optimal and not pause <= pivots.steps < limit:
            break
        is_complete = pivots.listed == program.count
        if is_optimal and pivots.steps - before > (FEW_PIVOTS if is_complete else 0):
            sum_weights(program)
        if is_optimal and (is_complete or pivots.steps == before) and (pivots.allowance > 0 or not program.redundant):
            break
    switch_back(program, pivots.other_form)
    return is_optimal


@stage(inline=True)
def _change_many_states(
    program: QuadraticProgram, pivots: Pivots, wrong: int, runs: int, roughness: float, queue: Queue
) -> None:
    if 3 * max(wrong, program.redundant) > program.count:  # else block pivots form less of the matrix in all
        switch_to_matrix(program, pivots.other_form)
    is_matrix = program.gram.is_explicit
    if is_matrix and runs == 0:
        for i in range(program.count):
            pivots.candidates[i] = i
        fill_scores(program, pivots.candidates, program.count, pivots.pairs.scores)
        pivots.pairs.tolerance = _tolerance(pivots)
        move_pairs(pivots.pairs, program.gram.rows, program.basis, program.count, 2 * program.basis.most, queue)
        sum_weights(program)
    elif not is_matrix or program.count <= program.basis.most:
        take_block_pivots(program, pivots.block, roughness, queue)
    restore_basis(program)
    pivots.roughness = 0.0 if is_matrix else roughness


@stage(inline=True)
def _wants_block_pivots(program: QuadraticProgram, pivots: Pivots, wrong: int, runs: int) -> bool:
    """Given many `wrong` points. While the support is small, a few single pivots may yet put them all right."""
    if runs > 0:
        return runs < BLOCK_RUNS and wrong > 2 * program.basis.size and pivots.steps > 2 * program.basis.size
    is_hopeless = wrong > 8 * MANY_VIOLATIONS and program.support_size > MANY_VIOLATIONS
    is_hopeless |= program.gram.is_explicit
    return pivots.steps >= FIRST_PIVOTS or is_hopeless or program.redundant > MANY_VIOLATIONS


@stage(inline=True)
def _list_candidates(program: QuadraticProgram, pivots: Pivots, is_large: bool) -> int:
    """Gives how many points break the KKT conditions, if the program is large enough for that to matter."""
    basis = program.basis
    count = program.count
    for i in range(count):
        pivots.candidates[i] = i
    pivots.listed = count
    if not is_large:
        return 0
    _measure_basis(program, pivots)
    _fill_violations(program, pivots)
    tolerance = _tolerance(pivots)
    wrong = 0
    for i in range(count):
        wrong += pivots.violations[i] > tolerance
    wanted = max(LEAST_CANDIDATES, 2 * basis.size, int(4 * math.sqrt(count)))
    if count > wanted and not program.gram.is_explicit:
        least = ranked(pivots.violations, count, wanted - 1, pivots.scratch)
        listed = 0
        for i in range(count):
            pivots.candidates[listed] = i
            listed += not pivots.violations[i] < least
        pivots.listed = listed
    return wrong


@stage(inline=True)
def _tolerance(pivots: Pivots) -> float:
    return max(pivots.noise * pivots.magnitude, pivots.allowance)


@stage(inline=True)
def _pivot_among_candidates(program: QuadraticProgram, pivots: Pivots, limit: int, queue: Queue) -> bool:
    """Gives whether none of them is left that breaks the KKT conditions."""
    basis = program.basis
    ceiling = MOST_RELAXATION * program.noise
    while True:
        worst = _measure_basis(program, pivots)
        if not basis.pending:
            # After a step that only evened the basis's scores, a new point is unlikely until they are even.
            if basis.enters or not worst > _tolerance(pivots):
                worst = max(worst, _choose_entering(program, pivots))
            if not worst > _tolerance(pivots):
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
    square = max(program.mean_gain, squared_distance(program, basis.members[0]))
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
        margin = basis.changes[basis.size] - pivots.threshold
        square = pivots.magnitude / max(program.metric, 1.0)
        edge_square = set_overlaps(program.gram, basis)
        plan_step(basis, edge_square, margin, RIDGE * square, _tolerance(pivots) / 2, least_height * square)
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
    margins = basis.changes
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
            constant += margins[k] * margins[k]
            linear += margins[k] * slopes[k]
            quadratic += slopes[k] * slopes[k]
        discriminant = linear * linear - quadratic * constant
        growth = constant / (linear + math.sqrt(discriminant)) if discriminant > 0 and linear > 0 else 0.0
        for k in range(1, basis.size):
            margins[k] -= growth * slopes[k]
    solve_upper(basis)
    basis.changes[basis.size] = 0.0
    basis.enters = False
