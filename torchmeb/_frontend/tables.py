"""The distance from each of some points to each of others, as accurate as `distance`, in memory for the table alone.

At constant curvature a distance follows from the Euclidean length between two codes, so `separations` does the
work. Other geometries go through their own formula, a block of pairs at a time.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmeb._frontend import distances, separations
from torchmeb._frontend.checking import is_readable
from torchmeb._frontend.distances import Encoded, Ruler
from torchmeb._numerics.dtypes import without_autocast
from torchmeb._numerics.memory import require_memory
from torchmeb._numerics.modes import has_values, needs_autograd
from torchmeb.geometry.constant_curvature import ConstantCurvature, Curved
from torchmeb.geometry.scaled import unscaled

SMALL_TABLE = 2**14
"""Up to this many coordinates in all pairs, their differences take less time than setting up a product."""
BLOCK = 2**21
"""The coordinates in one block of pairs: 16 MiB for each temporary."""
BYTES_PER_ENTRY = 32
"""A table and its temporaries: four of them, in float64."""
NEAR_ANTIPODE = 0.25
"""Of 4 − κ chord², the squared chord to the antipode. Below this, the subtraction has lost four bits."""


def distance_table(x: Tensor, y: Tensor, manifold: Any) -> Tensor:
    """`(len(x), len(y))` distances between points of one shape. If `x is y`, the work on them is shared.

    Off the CPU, and in traced graphs, it reads no value.
    """
    if not torch.compiler.is_compiling():
        require_memory(BYTES_PER_ENTRY * len(x) * len(y), x.device, "This table of distances")
    with without_autocast(x.device):
        ruler = Ruler(x, y, manifold)
        first = ruler.encode(x)
        second = first if x is y else ruler.encode(y)
        return _table(ruler, first, second).to(ruler.result_dtype)


def paired_distances(x: Tensor, y: Tensor, manifold: Any) -> Tensor:
    """`(len(x),)` distances from each point of `x` to the point of `y` in the same place."""
    return distances.distance(x, y, manifold)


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
    """One matrix product, and the accurate formula again for the pairs that cancelled in it."""
    all_digits = ruler.result_dtype == ruler.dtype
    squares = separations.by_products(geometry.coordinates(first.codes), geometry.coordinates(second.codes), all_digits)
    if squares is None:
        return None
    values = squares.values
    doubtful = None
    if values.detach().amin() < separations.CANCELLED:
        doubtful = values < separations.CANCELLED
        values = values.clamp(min=separations.CANCELLED)
    chords = _chords(geometry, values.sqrt(), squares.unit, first, second)

    antipodal_chords = None
    if _may_have_antipodes(geometry):
        antipodal_squares = 4 - geometry.curvature * chords.square()
        if not antipodal_squares.detach().amin() >= NEAR_ANTIPODE:
            near_antipode = antipodal_squares < NEAR_ANTIPODE
            doubtful = near_antipode if doubtful is None else doubtful | near_antipode
            antipodal_squares = antipodal_squares.clamp(min=NEAR_ANTIPODE)
        antipodal_chords = antipodal_squares.sqrt()
    table = _arcs(geometry, scale, chords, antipodal_chords)

    if doubtful is not None and first is second:
        doubtful.fill_diagonal_(False)
        table = _without_diagonal(table)
    if doubtful is None or not doubtful.any():
        return table
    rows, columns = doubtful.nonzero(as_tuple=True)
    return table.index_put((rows, columns), _by_pairs(ruler, first, second, rows, columns))


def _by_differences(geometry: ConstantCurvature, scale: Tensor | float, first: Encoded, second: Encoded) -> Tensor:
    lengths = separations.by_differences(geometry.coordinates(first.codes), geometry.coordinates(second.codes))
    antipodal_chords = None
    if _may_have_antipodes(geometry):
        assert isinstance(geometry, Curved)
        antipodal_chords = separations.by_differences(
            geometry.to_sphere(first.codes), -geometry.to_sphere(second.codes)
        )
    return _arcs(geometry, scale, _chords(geometry, lengths, 1.0, first, second), antipodal_chords)


def _may_have_antipodes(geometry: ConstantCurvature) -> bool:
    return geometry.hadamard is not True


def _chords(geometry: ConstantCurvature, lengths: Tensor, unit: float, first: Encoded, second: Encoded) -> Tensor:
    """√(sᵢ sⱼ) ‖yᵢ − yⱼ‖, and NaN for an invalid point. As a factor, that reaches the other's gradient too."""

    def factors(points: Encoded) -> Tensor:
        return torch.where(points.valid, geometry.split(points.codes)[1].squeeze(-1).sqrt(), torch.nan)

    return lengths * (unit * factors(first)).unsqueeze(-1) * factors(second)


def _arcs(
    geometry: ConstantCurvature, scale: Tensor | float, chords: Tensor, antipodal_chords: Tensor | None
) -> Tensor:
    arcs = geometry.from_chord(chords, antipodal_chords) if isinstance(geometry, Curved) else chords
    return scale * arcs if isinstance(scale, Tensor) else arcs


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
    if not has_values(inputs[0]) or count * width <= BLOCK:
        return measure(slice(None))
    size = max(BLOCK // width, 1)
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    if not needs_autograd(*inputs):
        return torch.cat([measure(block) for block in blocks])
    return torch.cat([checkpoint(measure, block, use_reentrant=False, preserve_rng_state=False) for block in blocks])
