"""Block pivots, for a `QuadraticProgram` with a large support: each changes the state of any number of points.

A block pivot guesses which points are free, and solves for the weights that give them one score. On their own such
pivots can cycle, and their system is singular where more than d + 1 points are free. So a *round* solves the program
with the penalty ‖λ − λ₀‖²/2σ on leaving the last round's weights. Its optimum is

    λ = clip(λ₀ + σ (score − threshold), 0, cap),

with the scores taken at λ. Let α stand for λ on the right-hand side. A block pivot is then Newton's step for a convex
function of α and the threshold, so a line search makes it converge. This is the semismooth Newton method for the
augmented Lagrangian, of Li, Sun and Toh (SIAM J. Optim. 28, 2018).
"""

import math

from torchmeb.solvers.numba.blas import add_column_products, cholesky, cholesky_solve
from torchmeb.solvers.numba.quadratic_program.gram import Gram, add_rows, fill_edge_products, fill_products
from torchmeb.solvers.numba.quadratic_program.program import QuadraticProgram
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, padded_length, table
from torchmeb.solvers.numba.runtime.views import Flags, Indices, Table, Vector, record
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import add_multiple, copy, total
from torchmeb.solvers.problem import CAP_TOLERANCE

STEPS_PER_ROUND = 16
ROUND_ACCURACY = 0.1
GATHERED_ROWS = 128


@record
class BlockPivots:
    """The vectors up to `counted` go by position among the points that are still undecided."""

    places: Indices
    """Positions in the program."""
    previous: Vector
    """λ₀."""
    caps: Vector
    trial: Vector
    """λ."""
    auxiliary: Vector
    """α."""
    reduced_costs: Vector
    """Each score at α, less the threshold."""
    changes: Vector
    slopes: Vector
    """Newton's step adds `changes` to α, and takes `slopes` from the reduced costs."""
    is_free: Flags
    counted: Flags
    """Whether the point is in `moments` and `sums`, which are Σ vvᵀ and Σ v."""
    moments: Table
    sums: Vector
    free: Indices
    listed_places: Indices
    amounts: Vector
    """Some positions in the program, and a number for each: the arguments of `add_rows`."""
    image: Vector
    """Of the changes."""
    count: int = 0
    mass: float = 1.0
    """What the decided points leave of 1."""
    free_count: int = 0
    has_moments: bool = False
    sigma: float = 0.0


def block_workspace(width: int, capacity: int) -> BlockPivots:
    side = width if capacity > width + 1 else 0
    sums, image = table(2, width)
    return allocate(BlockPivots, capacity, moments=table(side, padded_length(side)), sums=sums, image=image)


@stage()
def solve_round(program: QuadraticProgram, block: BlockPivots, predicts: bool) -> int:
    """Block pivots until λ is much nearer to α than to λ₀. Gives their number, or 0 if it does not come to that.

    The last round's free points *predict* this round's far better than the formula does with the new σ.
    """
    for step in range(STEPS_PER_ROUND):
        is_prediction = predicts and step == 0
        if is_prediction:
            for j in range(block.free_count):
                block.trial[block.free[j]] += block.sigma * block.reduced_costs[block.free[j]]
        _plan_step(program, block)
        length = 1.0 if is_prediction else _line_search(block)
        error, movement = _advance(block, length)
        add_multiple(program.image, length, block.image, program.gram.width)  # until the end, it is α's
        if error <= ROUND_ACCURACY * movement + 1e-13:
            return step + 1 if fit_threshold(block) else 0
    return 0


@stage(reorder=True)
def _advance(block: BlockPivots, length: float) -> tuple[float, float]:
    """Take the step, and find λ and the free points. Gives Σ |λ − α| and Σ |λ − λ₀|."""
    previous, caps, trial, auxiliary = block.previous, block.caps, block.trial, block.auxiliary
    reduced_costs, changes, slopes, is_free = block.reduced_costs, block.changes, block.slopes, block.is_free
    sigma = block.sigma
    count = block.count
    for j in range(count):
        # A whole step must leave α exactly at λ where that is at a bound.
        auxiliary[j] = trial[j] if (length == 1) & (not is_free[j]) else auxiliary[j] + length * changes[j]
    for j in range(count):
        reduced_costs[j] -= length * slopes[j]
    error = movement = 0.0
    for j in range(count):
        weight = trial[j] = min(max(previous[j] + sigma * reduced_costs[j], 0.0), caps[j])
        error += abs(weight - auxiliary[j])
        movement += abs(weight - previous[j])
    for j in range(count):
        is_free[j] = (trial[j] > 0) & (trial[j] < caps[j])
    list_free(block)
    return error, movement


@stage()
def list_free(block: BlockPivots) -> None:
    """Without a free point, the one that is nearest to the threshold takes up any change in the sum."""
    free, is_free, reduced_costs = block.free, block.is_free, block.reduced_costs
    size = nearest = 0
    for j in range(block.count):
        free[size] = j
        size += is_free[j]
    if size == 0:
        for j in range(block.count):
            nearest = j if abs(reduced_costs[j]) < abs(reduced_costs[nearest]) else nearest
        free[0] = nearest
        is_free[nearest] = True
    block.free_count = max(size, 1)


@stage(reorder=True)
def _derivatives(block: BlockPivots, length: float) -> tuple[float, float]:
    """Of the convex function along the step: Σ (α − λ) slope, with α and λ as they are there, and its derivative."""
    sigma = block.sigma
    first = second = 0.0
    for j in range(block.count):
        slope = block.slopes[j]
        unclipped = block.previous[j] + sigma * (block.reduced_costs[j] - length * slope)
        trial = min(max(unclipped, 0.0), block.caps[j])
        first += (block.auxiliary[j] + length * block.changes[j] - trial) * slope
        second += (block.changes[j] + (sigma * slope if trial == unclipped else 0.0)) * slope
    return first, second


@stage()
def _line_search(block: BlockPivots) -> float:
    """The length up to 1 where the derivative is a twentieth of its first, by Newton's method in a bracket."""
    goal = abs(_derivatives(block, 0.0)[0]) / 20
    low = 0.0
    length = high = 1.0
    for _ in range(64):
        first, second = _derivatives(block, length)
        if not abs(first) > goal or (length == 1 and first < 0):
            break
        low, high = (length, high) if first < 0 else (low, length)
        guess = length - first / second
        length = guess if low < guess < high else (low + high) / 2
    return length


@stage(reorder=True)
def fit_threshold(block: BlockPivots) -> bool:
    """Move the threshold alone until λ sums to 1, again by Newton's method in a bracket. Gives whether it does."""
    shift = surplus = 0.0
    low, high = -math.inf, math.inf
    for attempt in range(128):
        surplus = -block.mass
        free = 0
        for j in range(block.count):
            unclipped = block.previous[j] + block.sigma * block.reduced_costs[j] - shift
            trial = min(max(unclipped, 0.0), block.caps[j])
            surplus += trial
            free += trial == unclipped
        if not abs(surplus) > 16 * EPS:
            break
        low, high = (shift, high) if surplus > 0 else (low, shift)
        guess = shift + (surplus / free if free else surplus * 2.0**attempt)
        guess = guess if low < guess < high else (low + high) / 2
        if not low < guess < high:
            break
        shift = guess
    for j in range(block.count):
        block.changes[j] = block.slopes[j] = 0.0
        block.reduced_costs[j] -= shift / block.sigma
    _advance(block, 0.0)
    return abs(surplus) <= CAP_TOLERANCE


@stage(reorder=True)
def _plan_step(program: QuadraticProgram, block: BlockPivots) -> None:
    """Newton's step: α goes to λ outside the free points, and on them it solves the round's KKT system."""
    gram = program.gram
    changes, slopes, free, count = block.changes, block.slopes, block.free, block.count
    shortfall = block.mass
    for j in range(count):
        changes[j] = block.trial[j] - block.auxiliary[j]
        shortfall -= block.auxiliary[j] if block.is_free[j] else block.trial[j]
    by_coordinates = program.count > gram.width + 1 and 4 * block.free_count > 3 * gram.width
    listed = 0
    for j in range(count):
        block.listed_places[listed] = block.places[j]
        block.amounts[listed] = changes[j]
        listed += (changes[j] != 0) & (by_coordinates | (not block.is_free[j]))
    for k in range(gram.width):
        block.image[k] = 0.0
    add_rows(gram, block.listed_places, listed, block.amounts, block.image)
    if by_coordinates:
        _solve_by_coordinates(program, block)
    else:
        _solve_by_points(program, block, shortfall)

    # On a free point, α + change = λ − σ slope. The threshold's share of the slopes makes the changes sum to zero.
    fill_products(gram, block.places, count, block.image, slopes)
    surplus = -shortfall
    for j in range(block.free_count):
        surplus += changes[free[j]] - block.sigma * slopes[free[j]]
    rise = surplus / (block.sigma * block.free_count)
    for j in range(count):
        slopes[j] += rise
    for j in range(block.free_count):
        changes[free[j]] -= block.sigma * slopes[free[j]]


@stage()
def _solve_by_points(program: QuadraticProgram, block: BlockPivots, shortfall: float) -> None:
    """Add the free points' changes, which sum to `shortfall`, to the image.

    The first of them takes the shortfall, and passes y along the edges E to the others:

        (EᵀE + (I + 11ᵀ)/σ) y = Eᵀ((λ − α − shortfall)/σ − K·changes)
    """
    gram = program.gram
    places, amounts = block.listed_places, block.amounts
    for j in range(block.free_count):
        places[j] = block.places[block.free[j]]
    size = block.free_count - 1
    ridge = 1 / block.sigma
    matrix = program.basis.factor
    fill_edge_products(gram, places, block.free_count, matrix)
    amounts[0] = shortfall
    add_rows(gram, places, 1, amounts, block.image)
    fill_products(gram, places, block.free_count, block.image, amounts)
    base = ridge * (block.changes[block.free[0]] - shortfall) - amounts[0]
    for j in range(size):
        amounts[j + 1] = ridge * block.changes[block.free[j + 1]] - amounts[j + 1] - base
        matrix[j, j] += ridge
        for k in range(j, size):
            matrix[j, k] += ridge
    cholesky(matrix, size, 0.0)
    cholesky_solve(matrix, size, amounts[1:])
    amounts[0] = -total(amounts[1:], size)
    add_rows(gram, places, block.free_count, amounts, block.image)


@stage(reorder=True)
def _solve_by_coordinates(program: QuadraticProgram, block: BlockPivots) -> None:
    """The same, by a system with an unknown for each coordinate. Here the image is of λ − α for all points, and v̄ is
    the mean of the free points' vectors:

    (I + σ Σ (v − v̄)(v − v̄)ᵀ) new image = image + (1 − Σ λ) v̄
    """
    gram = program.gram
    width = gram.width
    _update_moments(gram, block)
    add_multiple(block.image, (block.mass - total(block.trial, block.count)) / block.free_count, block.sums, width)
    matrix = program.basis.factor
    for j in range(width):
        mean = block.sums[j] / block.free_count
        for k in range(j, width):
            matrix[j, k] = block.sigma * (block.moments[j, k] - mean * block.sums[k])
        matrix[j, j] += 1
    cholesky(matrix, width, 0.0)
    cholesky_solve(matrix, width, block.image)


@stage()
def _update_moments(gram: Gram, block: BlockPivots) -> None:
    """Count the points that have become free and discount those that no longer are, or start afresh if that is less."""
    width = gram.width
    counted, is_free = block.counted, block.is_free
    switched = 0
    for j in range(block.count):
        switched += counted[j] != is_free[j]
    if not block.has_moments or switched > block.free_count:
        block.has_moments = True
        for j in range(block.count):
            counted[j] = False
        for j in range(width):
            block.sums[j] = 0.0
            for k in range(width):
                block.moments[j, k] = 0.0
    for sign in (1, -1):
        listed = 0
        for j in range(block.count):
            block.listed_places[listed] = block.places[j]
            block.amounts[listed] = sign
            listed += is_free[j] - counted[j] == sign
        add_rows(gram, block.listed_places, listed, block.amounts, block.sums)
        for start in range(0, listed, GATHERED_ROWS):
            rows = min(GATHERED_ROWS, listed - start)
            for j in range(rows):
                copy(gram.rows[block.listed_places[start + j]], gram.gathered[j], width)
            add_column_products(block.moments, float(sign), gram.gathered, rows, width, width)
    copy(is_free, counted, block.count)
