"""The largest of some numbers, the k-th largest, and the same where each has a weight. Few branches depend on them."""

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, bits
from torchmeb.solvers.numba.vectors import add_compensated

FEW_VALUES = 24
"""So few are quicker to compare in all pairs."""
BLOCK = 512
POSITION_BITS = 2**20 - 1


@stage()
def argmax(values: Vector, count: int) -> int:
    """The first largest, if it is not negative. The bits order such values as integers, which vectorises."""
    integers = bits(values)
    largest = 0
    for i in range(count):
        largest = max(largest, integers[i])
    position = count
    for i in range(count):
        position = min(position, i if integers[i] == largest else count)
    return position if position < count else 0


@stage()
def take_largest(values: Vector, count: int, most: int, positions: Indices) -> int:
    """List the `most` largest of the positive values, in descending order, and make them 0. Gives how many they are."""
    for size in range(most):
        positions[size] = argmax(values, count)
        if not values[positions[size]] > 0:
            return size
        values[positions[size]] = 0.0
    return most


@stage(inline=True)
def rough_argmax(values: Vector, count: int) -> int:
    """In one pass, to nine digits: each position rides in the last bits of its value. For up to 2²⁰ values."""
    integers = bits(values)
    largest = 0
    for i in range(count):
        largest = max(largest, (integers[i] & ~POSITION_BITS) | i)
    return largest & POSITION_BITS


@stage(inline=True)
def _median_of_three(values: Vector, count: int) -> float:
    first, middle, last = values[0], values[count // 2], values[count - 1]
    return max(min(first, middle), min(max(first, middle), last))


@stage()
def ranked(values: Vector, count: int, rank: int, scratch: Table) -> float:
    """The value that has `rank` others before it in descending order, by Hoare's selection."""
    while True:
        pivot = _median_of_three(values, count)
        above = below = 0
        for i in range(count):
            above += values[i] > pivot
            below += values[i] < pivot
        if above <= rank < count - below:
            return pivot
        sign = 1.0 if rank < above else -1.0
        rank -= 0 if rank < above else count - below
        kept = scratch[0]
        size = 0
        for i in range(count):
            value = kept[size] = values[i]
            size += sign * value > sign * pivot
        values = kept
        count = size


@stage()
def weighted_quantile(values: Vector, weights: Vector, count: int, mass: float, scratch: Table) -> float:
    """The least R ≥ 0 such that the values above R weigh at most `mass`, likewise."""
    floor = 0.0
    while count > FEW_VALUES:
        pivot = _median_of_three(values, count)
        above, at_least = weights_above(values, weights, count, pivot)
        if above <= mass < at_least:
            return max(pivot, 0.0)
        sign = 1.0 if above > mass else -1.0
        floor = max(floor, pivot) if above > mass else floor
        mass -= 0.0 if above > mass else at_least
        kept_values, kept_weights = scratch[0], scratch[1]
        size = 0
        for i in range(count):
            value = kept_values[size] = values[i]
            kept_weights[size] = weights[i]
            size += sign * value > sign * pivot
        values, weights = kept_values, kept_weights
        count = size
    for i in range(count):
        floor = max(floor, values[i] if _weights_in_block(values, weights, count, values[i])[1] > mass else 0.0)
    return floor


@stage()
def weights_above(values: Vector, weights: Vector, count: int, threshold: float) -> tuple[float, float]:
    """The weight of the values above the threshold, and of those at or above it.

    A running sum of very many equal weights would drift, so the sums go by blocks, and then by Kahan's method.
    """
    above = at_least = lost_above = lost_at_least = 0.0
    for start in range(0, count, BLOCK):
        first, second = _weights_in_block(values[start:], weights[start:], min(BLOCK, count - start), threshold)
        above, lost_above = add_compensated(above, lost_above, first)
        at_least, lost_at_least = add_compensated(at_least, lost_at_least, second)
    return above, at_least


@stage(reorder=True, inline=True)
def _weights_in_block(values: Vector, weights: Vector, count: int, threshold: float) -> tuple[float, float]:
    above = at_least = 0.0
    for i in range(count):
        weight = weights[i]
        above += weight if values[i] > threshold else 0.0
        at_least += weight if values[i] >= threshold else 0.0
    return above, at_least
