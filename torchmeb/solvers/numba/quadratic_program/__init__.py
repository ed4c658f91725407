"""The quadratic program behind every ball, and the order in which its methods are tried.

Single pivots begin and finish, so the result is always theirs. Each changes the state of one point. If many points are
still wrong after a few of them, those are changed in bulk: by pair moves where the Gram matrix is at hand or cheap, and
by block pivots where it is too large.
"""

from torchmeb.solvers.numba.quadratic_program import single_pivots
from torchmeb.solvers.numba.quadratic_program.block_pivots import BlockPivots, block_workspace
from torchmeb.solvers.numba.quadratic_program.gram import Gram
from torchmeb.solvers.numba.quadratic_program.matrix import (
    OtherForm,
    other_form_workspace,
    switch_back,
    switch_to_matrix,
)
from torchmeb.solvers.numba.quadratic_program.pair_moves import PairMoves, move_pairs
from torchmeb.solvers.numba.quadratic_program.program import QuadraticProgram, fill_scores, restore_basis, sum_weights
from torchmeb.solvers.numba.quadratic_program.rounds import take_block_pivots
from torchmeb.solvers.numba.quadratic_program.single_pivots import Pivots
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import record

MANY_POINTS = 32
"""Fewer wrong points than this are left to single pivots. A program of up to twice as many points never counts them."""
FIRST_PIVOTS = 16
"""While the support is small, so few may yet put every point right."""
FEW_PIVOTS = 4
"""The rounding that so few leave in the image is not worth a fresh sum."""
MOST_BULK_CHANGES = 2


@record
class Methods:
    """The workspace of each."""

    pivots: Pivots
    block: BlockPivots | None
    pairs: PairMoves
    other_form: OtherForm | None
    """A program that comes as a matrix needs neither this nor `block`, and Numba then leaves out their code."""


def methods_workspace(gram: Gram, capacity: int) -> Methods:
    return Methods(
        pivots=allocate(Pivots, capacity, scratch=table(2, capacity + 1)),
        block=None if gram.is_explicit else block_workspace(gram.width, capacity),
        pairs=allocate(PairMoves, capacity),
        other_form=None if gram.is_explicit else other_form_workspace(gram.width, capacity),
    )


@stage()
def solve(program: QuadraticProgram, methods: Methods, roughness: float, queue: Queue) -> bool:
    """Improve the weights until they are optimal, and give whether they are. The program's image follows them.

    Once block pivots have run, a violation of `roughness` times the program's quadratic term is accepted.
    """
    pivots = methods.pivots
    sum_weights(program)
    restore_basis(program)
    single_pivots.start(program, pivots)
    is_large = program.count > 2 * MANY_POINTS
    if is_large and program.basis.size > 1 and program.redundant <= MANY_POINTS:
        single_pivots.even_scores(program, pivots)  # after a Newton step, most points seem wrong only for lack of this
    limit = 50 * (program.basis.most + 10) + 8 * program.count
    bulk_changes = 0
    while True:
        wrong = single_pivots.list_candidates(program, pivots, is_large)
        if wrong > MANY_POINTS and _is_time_for_bulk_change(program, pivots, wrong, bulk_changes):
            _change_in_bulk(program, methods, methods.block, wrong, roughness, queue)
            bulk_changes += 1
            single_pivots.list_candidates(program, pivots, is_large)
        elif wrong > MANY_POINTS and program.redundant:
            pivots.roughness = pivots.allowance = 0.0  # so that the redundant points go: among them, pivots crawl
        # Until the first bulk change, count the wrong points again whenever the pivots have doubled.
        before = pivots.steps
        pause = min(2 * before + FIRST_PIVOTS, limit) if is_large and bulk_changes == 0 else limit
        is_optimal = single_pivots.solve(program, pivots, pause, queue)
        if not is_optimal:
            if pause <= pivots.steps < limit:
                continue
            break
        saw_all_points = pivots.listed == program.count
        if pivots.steps - before > (FEW_PIVOTS if saw_all_points else 0):
            sum_weights(program)
        if (saw_all_points or pivots.steps == before) and (pivots.allowance > 0 or not program.redundant):
            break
    switch_back(program, methods.other_form)
    return is_optimal


@stage(inline=True)
def _is_time_for_bulk_change(program: QuadraticProgram, pivots: Pivots, wrong: int, bulk_changes: int) -> bool:
    if bulk_changes > 0:  # again only if single pivots have been at it for long, and are still far from done
        return bulk_changes < MOST_BULK_CHANGES and min(wrong, pivots.steps) > 2 * program.basis.size
    is_hopeless = wrong > 8 * MANY_POINTS and program.support_size > MANY_POINTS
    return pivots.steps >= FIRST_PIVOTS or is_hopeless or program.redundant > MANY_POINTS or program.gram.is_explicit


@stage(inline=True)
def _change_in_bulk(
    program: QuadraticProgram, methods: Methods, block: BlockPivots | None, wrong: int, roughness: float, queue: Queue
) -> None:
    pivots, pairs = methods.pivots, methods.pairs
    if 3 * max(wrong, program.redundant) > program.count:  # with fewer, all the block pivots cost less than the matrix
        switch_to_matrix(program, methods.other_form)
    if program.gram.is_explicit:
        fill_scores(program, single_pivots.list_all(program, pivots), program.count, pairs.scores)
        pairs.tolerance = single_pivots.tolerance(pivots)
        move_pairs(pairs, program.gram.rows, program.basis, program.count, 2 * program.basis.most, queue)
        sum_weights(program)
    elif block is not None:
        take_block_pivots(program, block, roughness, queue)
        pivots.roughness = roughness
    restore_basis(program)
