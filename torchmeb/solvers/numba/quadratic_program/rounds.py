"""The rounds of `block_pivots`: how the penalty fades, which points are decided, and when single pivots take over.

The constants were tuned on normalised vectors, clusters and text embeddings, from 16 to 384 coordinates. They bear on
the time alone, since single pivots check the result.
"""

from torchmeb.solvers.numba.quadratic_program.block_pivots import BlockPivots, fit_threshold, list_free, solve_round
from torchmeb.solvers.numba.quadratic_program.program import (
    QuadraticProgram,
    fill_scores,
    quadratic_term,
    squared_distance,
    sum_weights,
    violation,
)
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Vector
from torchmeb.solvers.numba.vectors import total

ROUNDS = 40
SLOW_GROWTH, GROWTH, FAST_GROWTH, FASTEST_GROWTH = 3.0, 6.0, 18.0, 1000.0
BAND = 2.0
"""Times the reduced cost that moves the heaviest weight by its own size. A point beyond that is decided."""
FEW_CHANGES = 24
SPARE_FREE_POINTS = 64
"""So many are quickly dealt with by single pivots."""
LINEAR_SIGMA = 1e4
LARGEST_SIGMA = 1e13
"""Both in units of 1/d². Beyond the second, σ magnifies the rounding of a score to the size of a weight."""


@stage()
def take_block_pivots(program: QuadraticProgram, block: BlockPivots, roughness: float, queue: Queue) -> None:
    """Bring the weights near their optimum. The basis is lost."""
    magnitude = _start(program, block)
    rank = program.gram.width + 1
    for round_number in range(ROUNDS):
        steps = solve_round(program, block, round_number > 0)
        if steps == 0 or queue.stop[0]:
            break
        switched, largest_change, heaviest = _measure_round(block)
        growth = _growth(block, rank, steps)
        _accept_round(block, program.basis.weights)

        tolerance = max(program.noise * magnitude, roughness * quadratic_term(program) / 4)
        # A weight's change over σ is how far its score is from the threshold.
        if largest_change <= block.sigma * tolerance or block.sigma * magnitude > LARGEST_SIGMA:
            break
        if _suits_single_pivots(block, rank, switched, round_number, magnitude):
            break
        _drop_decided(program, block, BAND * heaviest / block.sigma)
        block.sigma *= growth
    sum_weights(program)


@stage()
def _start(program: QuadraticProgram, block: BlockPivots) -> float:
    """Choose σ so that a typical violation moves a weight by a fifth. Gives the size of a score's terms."""
    basis = program.basis
    for i in range(program.count):
        block.places[i] = i
    fill_scores(program, block.places, program.count, block.reduced_costs)
    threshold = block.reduced_costs[basis.members[0]]
    square = violations = heaviest = 0.0
    wrong = 0
    for i in range(program.count):
        weight = block.previous[i] = block.auxiliary[i] = basis.weights[i]
        reduced_cost = block.reduced_costs[i] = block.reduced_costs[i] - threshold
        block.caps[i] = basis.caps[i]
        amount = violation(reduced_cost, weight, basis.caps[i])
        violations += max(amount, 0.0)
        wrong += amount > 0
        heaviest = max(heaviest, weight)
        square += weight * squared_distance(program, i)
    block.count = program.count
    block.has_moments = False
    block.mass = 1.0
    magnitude = max(program.metric, 1.0) * square / 2
    block.sigma = min(wrong / (5 * violations * program.support_size), LARGEST_SIGMA / magnitude)
    fit_threshold(block)
    if program.support_size > FEW_CHANGES:  # a smaller one says too little of the optimum
        _drop_decided(program, block, BAND * heaviest / block.sigma)
    return magnitude


@stage(inline=True)
def _measure_round(block: BlockPivots) -> tuple[int, float, float]:
    """How many points changed their state, the largest change of a weight, and the heaviest weight."""
    switched = 0
    largest_change = heaviest = 0.0
    for j in range(block.count):
        new, old, cap = block.trial[j], block.previous[j], block.caps[j]
        switched += ((new > 0) != (old > 0)) | ((new < cap) != (old < cap))
        largest_change = max(largest_change, abs(new - old))
        heaviest = max(heaviest, new)
    return switched, largest_change, heaviest


@stage(inline=True)
def _growth(block: BlockPivots, rank: int, steps: int) -> float:
    """Of σ. The next round should move the free weights about as far as they are from their bounds."""
    change = leeway = 0.0
    for k in range(block.free_count):
        j = block.free[k]
        change += abs(block.trial[j] - block.previous[j])
        leeway += min(block.trial[j], block.caps[j] - block.trial[j])
    least = GROWTH
    if rank < block.free_count < 4 * rank:  # a round stalls if its first guess frees fewer than d + 1 points
        least = SLOW_GROWTH
    elif block.free_count > rank and steps == 1:
        least = FAST_GROWTH
    return min(max(leeway / change, least), FASTEST_GROWTH) if change > 0 else least


@stage(inline=True)
def _accept_round(block: BlockPivots, weights: Vector) -> None:
    for j in range(block.count):
        weights[block.places[j]] = block.previous[j] = block.trial[j]


@stage(inline=True)
def _suits_single_pivots(block: BlockPivots, rank: int, switched: int, round_number: int, magnitude: float) -> bool:
    free = block.free_count
    is_small = switched + free <= FEW_CHANGES
    is_settled = round_number > 0 and switched <= 2 + free // 50 and free <= rank + SPARE_FREE_POINTS
    # With just over d + 1 free points and a large σ, the program is like a linear one, on which rounds stall.
    is_linear = rank < free < 1.15 * rank and block.sigma * magnitude > LINEAR_SIGMA and 8 * switched > free
    return is_small or is_settled or is_linear


@stage()
def _drop_decided(program: QuadraticProgram, block: BlockPivots, band: float) -> None:
    """Leave at its bound each point whose reduced cost is outside the `band`. Single pivots will check them."""
    if 2 * block.free_count > program.gram.width and block.count < 16 * program.gram.width:
        return  # the KKT system costs more than the points do
    kept = 0
    for j in range(block.count):
        is_open = block.is_free[j] | (block.has_moments & block.counted[j]) | (block.trial[j] != block.auxiliary[j])
        block.free[kept] = j
        is_kept = is_open | (abs(block.reduced_costs[j]) <= band)
        block.amounts[j] = 0.0 if is_kept else block.trial[j]
        kept += is_kept
    if 8 * kept > 7 * block.count:  # too few to be worth moving the rest
        list_free(block)
        return
    block.mass -= total(block.amounts, block.count)
    for new in range(kept):
        j = block.free[new]
        block.places[new] = block.places[j]
        block.previous[new] = block.trial[new] = block.trial[j]
        block.caps[new] = block.caps[j]
        block.auxiliary[new] = block.auxiliary[j]
        block.reduced_costs[new] = block.reduced_costs[j]
        block.is_free[new] = block.is_free[j]
        block.counted[new] = block.counted[j]
    block.count = kept
    list_free(block)
