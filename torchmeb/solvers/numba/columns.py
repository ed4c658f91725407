"""Points stored as columns, so that distances vectorise across the points in any dimension."""

from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import padded_length, table
from torchmeb.solvers.numba.runtime.views import Table, Vector


def columns_workspace(width: int, count: int) -> Table:
    """Rows of zeros make a multiple of four."""
    coordinates = table(-(-width // 4) * 4, padded_length(count))
    coordinates[width:] = 0
    return coordinates


@stage(reorder=True)
def fill_column(
    coordinates: Table, width: int, point: int, multiple: float, scales: Vector, start: int, stop: int, out: Vector
) -> None:
    """multiple · s‖y − y′‖² from one `point` y′ to those from `start` to `stop`, four coordinates at a time."""
    for k in range(0, width, 4):
        a = coordinates[k]
        b = coordinates[k + 1]
        c = coordinates[k + 2]
        d = coordinates[k + 3]
        own_a, own_b, own_c, own_d = a[point], b[point], c[point], d[point]
        for i in range(start, stop):
            total = (a[i] - own_a) ** 2 + (b[i] - own_b) ** 2 + (c[i] - own_c) ** 2 + (d[i] - own_d) ** 2
            total += out[i] if k > 0 else 0.0
            out[i] = total * multiple * scales[i] if k + 4 >= width else total
