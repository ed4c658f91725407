"""The distance from each of some points to each of others, as accurate as `distance`, in memory for the table alone.

At constant curvature a distance follows from the Euclidean length between two codes, so a GPU kernel or
`separations` does the work. Other geometries go through their own formula, a block of pairs at a time.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmeb import _autograd
from torchmeb._frontend import distances, separations
from torchmeb._frontend.checking import is_readable
from torchmeb._frontend.distances import Encoded, Ruler
from torchmeb._numerics.dtypes import without_autocast
from torchmeb._numerics.memory import require_memory
from torchmeb._numerics.modes import has_values, needs_autograd
from torchmeb.geometry.constant_curvature import ConstantCurvature, Curved
from torchmeb.geometry.recognition import describe
from torchmeb.geometry.scaled import unscaled

SMALL_TABLE = 2**14
"""Up to this many coordinates in all pairs, their differences take less time than setting up a product."""
BLOCK = 2**21
"""The coordinates in one block of pairs: 16 MiB for each temporary."""
BYTES_PER_ENTRY = 32
"""A table and its temporaries: four of them, in float64."""
NEAR_ANTIPODE = 15 / 16
"""Of sin²(√κ d/2). Beyond this, the arcsine would magnify its rounding more than fourfold."""
NEARLY_FLAT = 1e-4
"""The closed forms divide by √|κ|, so their derivative in a smaller curvature would lose over four digits."""
FACTOR_RANGE = 2.0**200
"""Two factors within this of 1 give a product whose square neither overflows nor underflows."""


def distance_table(x: Tensor, y: Tensor, manifold: Any) -> Tensor:
    """`(len(x), len(y))` distances between points of one shape. If `x is y`, the work on them is shared.

    Off the CPU, and in traced graphs, it reads no value.
    """
    table = _by_kernel(x, y, manifold, paired=False)
    if table is not None:
        return table
    if not torch.compiler.is_compiling():
        require_memory(BYTES_PER_ENTRY * len(x) * len(y), x.device, "This table of distances")
    with without_autocast(x.device):
        ruler = Ruler(x, y, manifold)
        first = ruler.encode(x)
        second = first if x is y else ruler.encode(y)
        return _table(ruler, first, second).to(ruler.result_dtype)


def paired_distances(x: Tensor, y: Tensor, manifold: Any) -> Tensor:
    """`(len(x),)` distances from each point of `x` to the point of `y` in the same place."""
    found = _by_kernel(x, y, manifold, paired=True)
    return distances.distance(x, y, manifold) if found is None else found


def _by_kernel(x: Tensor, y: Tensor, manifold: Any, paired: bool) -> Tensor | None:
    """None unless a GPU kernel takes them."""
    if not has_values(x):
        return None
    spec, parameters = describe(manifold)
    return _autograd.table(spec, x, y, parameters, paired)


def _table(ruler: Ruler, first: Encoded, second: Encoded) -> Tensor:
    geometry, scale = unscaled(ruler.geometry)
    table = None
    if isinstance(geometry, ConstantCurvature):
        if not is_readable(first.codes):
            table = _by_differences(geometry, scale, first, second)
        elif first.codes.numel() * len(second.codes) > SMALL_TABLE:
            table = _by_products(ruler, geometry, scale, first, second)
        else:
            table = _by_rows(ruler, first, second)
    if table is not None:
        return table
    return _by_triangle(ruler, first) if first is second else _by_rows(ruler, first, second)


def _by_products(
    ruler: Ruler, geometry: ConstantCurvature, scale: Tensor | float, first: Encoded, second: Encoded
) -> Tensor | None:
    """One matrix product, and the accurate formula again for the pairs that cancelled. None if it cannot serve."""
    all_digits = ruler.result_dtype == ruler.dtype
    squares = separations.by_products(geometry.coordinates(first.codes), geometry.coordinates(second.codes), all_digits)
    if squares is None:
        return None
    values = squares.values
    doubtful = None
    if values.detach().amin() < separations.CANCELLED:
        doubtful = values < separations.CANCELLED
        values = values.clamp(min=separations.CANCELLED)

    if not isinstance(geometry, Curved):
        table = _times(values.sqrt(), (scale * squares.unit) * _scales(geometry, first), _scales(geometry, second))
    else:
        curvature = torch.as_tensor(geometry.curvature, dtype=values.dtype, device=values.device)
        row_factors = curvature.abs() / 4 * squares.unit * squares.unit * _scales(geometry, first)
        column_factors = _scales(geometry, second)
        if not _suits_closed_forms(curvature, torch.cat([row_factors, column_factors])):
            return None
        sines = _times(values, row_factors, column_factors)  # sin²(√κ d/2), or sinh² for κ < 0
        if curvature > 0 and not sines.detach().amax() <= NEAR_ANTIPODE:
            doubtful = sines > NEAR_ANTIPODE if doubtful is None else doubtful | (sines > NEAR_ANTIPODE)
            sines = sines.clamp(max=NEAR_ANTIPODE)
        table = _arcs(sines, curvature, scale)

    if doubtful is not None and first is second:
        doubtful.fill_diagonal_(False)
        table = _without_diagonal(table)
    if doubtful is None or not doubtful.any():
        return table
    rows, columns = doubtful.nonzero(as_tuple=True)
    return table.index_put((rows, columns), _by_pairs(ruler, first, second, rows, columns))


def _suits_closed_forms(curvature: Tensor, factors: Tensor) -> bool:
    if not curvature.abs() > (NEARLY_FLAT if needs_autograd(curvature) else 0):
        return False
    return not ((factors < 1 / FACTOR_RANGE) | (factors > FACTOR_RANGE)).any()


def _arcs(sines: Tensor, curvature: Tensor, scale: Tensor | float) -> Tensor:
    """From the squared sines, with one root and one cheap function. `from_chord` takes twice as long."""
    unit = scale * curvature.abs().rsqrt()
    if curvature > 0:
        return (2 * unit) * sines.sqrt().asin()
    # With q = sinh²(t/2), eᵗ − 1 = 2q + 2√(q + q²).
    return unit * (2 * (sines + torch.addcmul(sines, sines, sines).sqrt())).log1p()


def _by_differences(geometry: ConstantCurvature, scale: Tensor | float, first: Encoded, second: Encoded) -> Tensor:
    lengths = separations.by_differences(geometry.coordinates(first.codes), geometry.coordinates(second.codes))
    table = _times(lengths, _scales(geometry, first).sqrt(), _scales(geometry, second).sqrt())
    if isinstance(geometry, Curved):
        antipodal_chords = None
        if geometry.hadamard is not True:
            antipodes = -geometry.to_sphere(second.codes)
            antipodal_chords = separations.by_differences(geometry.to_sphere(first.codes), antipodes)
        table = geometry.from_chord(table, antipodal_chords)
    return scale * table if isinstance(scale, Tensor) else table


def _scales(geometry: ConstantCurvature, points: Encoded) -> Tensor:
    """s in chord² = sᵢ sⱼ ‖yᵢ − yⱼ‖², and NaN for an invalid point. As a factor, that reaches the other's gradient."""
    _, scales = geometry.split(points.codes)
    return torch.where(points.valid, scales.squeeze(-1), torch.nan)


def _times(table: Tensor, row_factors: Tensor, column_factors: Tensor) -> Tensor:
    return table * row_factors.unsqueeze(-1) * column_factors


def _without_diagonal(table: Tensor) -> Tensor:
    """Zero from each point to itself, unless it is NaN."""
    return table * torch.ones_like(table, dtype=torch.bool).fill_diagonal_(False)


def _by_rows(ruler: Ruler, first: Encoded, second: Encoded) -> Tensor:
    def measure(block: slice) -> Tensor:
        return ruler.between(first.at((block, None)), second)

    return _in_blocks(
        measure, first.codes.shape[0], second.codes.numel(), [first.codes, second.codes, *ruler.parameters]
    )


def _by_triangle(ruler: Ruler, points: Encoded) -> Tensor:
    """Each pair once."""
    count = points.codes.shape[0]
    rows, columns = torch.triu_indices(count, count, offset=1, device=points.codes.device)
    found = _by_pairs(ruler, points, points, rows, columns)
    upper = found.new_zeros((count, count)).index_put((rows, columns), found)
    return torch.where(points.valid, upper + upper.mT, torch.nan)


def _by_pairs(ruler: Ruler, first: Encoded, second: Encoded, rows: Tensor, columns: Tensor) -> Tensor:
    def measure(block: slice) -> Tensor:
        return ruler.between(first.at(rows[block]), second.at(columns[block]))

    return _in_blocks(measure, rows.shape[0], first.codes.shape[-1], [first.codes, second.codes, *ruler.parameters])


def _in_blocks(measure: Callable[[slice], Tensor], count: int, width: int, inputs: list[Tensor]) -> Tensor:
    """`measure` of `count` items of `width` coordinates each. The backward pass computes each block again."""
    if torch.compiler.is_compiling() or count * width <= BLOCK:
        return measure(slice(None))
    if not has_values(inputs[0]):  # transforms cannot compute a block again
        require_memory(distances.BYTES_PER_COORDINATE * count * width, inputs[0].device, "This table of distances")
        return measure(slice(None))
    size = max(BLOCK // width, 1)
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    if not needs_autograd(*inputs):
        return torch.cat([measure(block) for block in blocks])
    return torch.cat([checkpoint(measure, block, use_reentrant=False, preserve_rng_state=False) for block in blocks])
