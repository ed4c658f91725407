"""One pass over a set: validate its points, find the furthest, and keep the best candidates for the support."""

import math

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record
from torchmeb.solvers.numba.sets import Points
from torchmeb.solvers.numba.space import FLAT, Center, Space, arc, conformal, encoding_error

BLOCK = 1024
"""Points per block of a scan: few enough that a block's values stay in the first-level cache."""


@record
class Scan:
    """A point's *square* is s‖y − centre‖²: its squared chord, but for the centre's own scale."""

    factors: Vector
    scales: Vector
    squares: Vector
    """These three are of the current block."""
    candidates: Indices
    """Positions in the set."""
    candidate_squares: Vector
    keep: int = 0
    """The most candidates to find."""
    found: int = 0
    threshold: float = 0.0
    """Only a square above it makes a candidate."""
    largest: float = 0.0
    """The largest square, or the first threshold. NaN if any square is not finite."""
    share_outside: float = 0.0
    """Of the first block's points: those above the first threshold."""
    prepared: bool = False
    """Whether `factors` and `scales` are those of the set's first block."""


def scan_workspace(most: int) -> Scan:
    scan = allocate(Scan, 2 * most + BLOCK, keep=most)
    scan.factors[:] = scan.scales[:] = 1  # flat space leaves them alone
    return scan


@stage(reorder=True)
def fill_squares(
    space: Space, rows: Table, count: int, center: Vector, factors: Vector, scales: Vector, squares: Vector
) -> None:
    """Short rows are vectorised across the points, and the others along their coordinates."""
    width = space.width
    flat = rows[0]
    if width == space.length == 2:
        for i in range(count):
            x = factors[i] * flat[2 * i] - center[0]
            y = factors[i] * flat[2 * i + 1] - center[1]
            squares[i] = scales[i] * (x * x + y * y)
    elif width == space.length == 3:
        for i in range(count):
            x = factors[i] * flat[3 * i] - center[0]
            y = factors[i] * flat[3 * i + 1] - center[1]
            z = factors[i] * flat[3 * i + 2] - center[2]
            squares[i] = scales[i] * (x * x + y * y + z * z)
    else:
        # Four distant rows at a time keep more reads from memory in flight. The last may be done twice.
        quarter = (count + 3) // 4
        for a in range(quarter):
            b = min(a + quarter, count - 1)
            c = min(b + quarter, count - 1)
            d = min(c + quarter, count - 1)
            sum_a = sum_b = sum_c = sum_d = 0.0
            for k in range(width):
                column = k + space.lead
                sum_a += (factors[a] * rows[a, column] - center[k]) ** 2
                sum_b += (factors[b] * rows[b, column] - center[k]) ** 2
                sum_c += (factors[c] * rows[c, column] - center[k]) ** 2
                sum_d += (factors[d] * rows[d, column] - center[k]) ** 2
            squares[a] = scales[a] * sum_a
            squares[b] = scales[b] * sum_b
            squares[c] = scales[c] * sum_c
            squares[d] = scales[d] * sum_d


@stage()
def _count_above(values: Vector, count: int, threshold: float) -> int:
    """NaN counts."""
    within = 0
    for i in range(count):
        within += values[i] <= threshold
    return count - within


@stage(inline=True)
def _prune(scan: Scan) -> None:
    """Raise the threshold by bisection, until from three quarters of `keep` to all of it are left."""
    squares = scan.candidate_squares
    low = scan.threshold
    high = scan.largest
    above = 0
    for _ in range(64):
        middle = math.sqrt(low) * math.sqrt(high) if low > 0 else high / 4
        if 4 * above >= 3 * scan.keep or not low < middle < high:
            break
        count = _count_above(squares, scan.found, middle)
        if count > scan.keep:
            low = middle
        else:
            high = middle
            above = count
    ties = scan.keep - above if 4 * above < 3 * scan.keep else 0
    kept = 0
    for i in range(scan.found):
        square = squares[kept] = squares[i]
        scan.candidates[kept] = scan.candidates[i]
        is_tie = ties > 0 and low < square <= high
        ties -= is_tie
        kept += is_tie | (square > high)
    scan.found = kept
    scan.threshold = high


@stage(inline=True)
def _collect(points: Points, scan: Scan, start: int, size: int) -> None:
    """Add the block's candidates. Points with a weight are in the working set already."""
    squares = scan.candidate_squares
    candidates = scan.candidates
    threshold = scan.threshold
    end = found = scan.found
    for i in range(size):  # without a branch, which would be hard to predict
        square = squares[end] = scan.squares[i]
        candidates[end] = start + i
        end += not square <= threshold
    largest = scan.largest
    for i in range(found, end):
        square = squares[found] = squares[i]
        place = candidates[found] = candidates[i]
        if not square < math.inf:
            largest = math.nan
            break
        largest = max(largest, square)
        found += points.weights[place] == 0
    scan.largest = largest
    scan.found = found


@stage()
def scan_set(space: Space, points: Points, center: Center, scan: Scan, threshold: float) -> None:
    """Find the furthest candidates with a square above `threshold`."""
    squares = scan.squares
    scan.found = 0
    scan.threshold = scan.largest = threshold
    for start in range(0, points.size, BLOCK):
        size = min(points.size - start, BLOCK)
        if space.model != FLAT and not scan.prepared:
            conformal(space, points.rows[start:], size, scan.factors, scan.scales)
        scan.prepared = size == points.size
        fill_squares(space, points.rows[start:], size, center.coordinates, scan.factors, scan.scales, squares)
        if points.has_mask:
            mask = points.mask[start:]
            for i in range(size):
                squares[i] = squares[i] if mask[i] else -math.inf
        above = _count_above(squares, size, scan.threshold)
        if start == 0:
            scan.share_outside = above / size
        if above:
            _collect(points, scan, start, size)
        if math.isnan(scan.largest):
            return
        if scan.found > (scan.keep if start + size == points.size else 2 * scan.keep):
            _prune(scan)


@stage()
def scanned_radius(space: Space, center: Center, scan: Scan) -> float:
    """The largest distance of the last scan, rounded up."""
    radius = 2 * arc(space.curvature, math.sqrt(center.scale * scan.largest) / 2)
    return space.unit * (radius * (1 + space.relative_error) + encoding_error(space, center))
