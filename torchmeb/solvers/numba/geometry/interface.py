"""What Newton's method and the backward pass need of a geometry.

A geometry is a record that describes the space, and one stage for each operation below. The record's class chooses the
stages when a kernel is compiled, so a user compiles only the geometries that they call.

Every length includes the space's unit. Tangent vectors are in orthonormal coordinates, unless `fill_logs` chooses
others in which the Hessian is nearer to a multiple of the identity. ⟨log, step⟩ must then keep its value.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

from numba import extending, typeof, types

from torchmeb.solvers.numba.runtime.jit import Function, stage
from torchmeb.solvers.numba.runtime.memory import LINE, allocate, table
from torchmeb.solvers.numba.runtime.views import Indices, Table, Vector, record, record_name
from torchmeb.solvers.numba.sets import Points


class Geometry(Protocol):
    """The fields that the record of every space has."""

    width: int
    """The coordinates of a tangent vector."""
    length: int
    """The entries of a point."""
    is_flat: bool
    max_curvature: float
    curvature_radius: float
    """The length beyond which a rounding error is no longer a first-order effect."""


@record
class Chart:
    """The working set, as seen from the centre."""

    state: Any
    """The geometry's own workspace."""
    center: Table
    """One row of `length` numbers, in the form that the geometry chooses."""
    places: Indices
    """Positions in the set."""
    radius_deficits: Vector
    """How much smaller than the largest each point's own radius is."""
    distances: Vector
    errors: Vector
    """An allowance for the rounding in each distance and logarithm."""
    logs: Table
    """The logarithms v."""
    mean_log: Vector
    """Σ λv."""
    capacity: int
    count: int = 0
    hessian_scale: float = 1.0
    """The multiple of the identity that best stands in for the Hessian."""
    rounding_error: float = 0.0
    """How far rounding its entries moves the centre, in epsilons."""
    relative_error: float = 0.0
    """How much the larger distances vary by rounding alone."""
    is_spread: bool = False
    """Whether a point is on or beyond an equator, where its distance is no longer convex."""


@record
class Derivatives:
    """The gradients of one set. They start as zeros."""

    points: Table
    curvatures: Vector
    units: Vector
    """These two have an entry for each factor of the space."""
    is_learnable: bool
    """Otherwise those two may hold anything."""


@functools.singledispatch
def state_workspace(space: Any, n: int, capacity: int) -> Any:
    """The geometry's part of a chart, for sets of up to `n` points and working sets of up to `capacity`."""
    raise NotImplementedError


def chart_workspace(space: Geometry, n: int, capacity: int) -> Chart:
    return allocate(
        Chart,
        capacity,
        state=state_workspace(space, n, capacity),
        center=table(1, space.length),
        logs=table(capacity, space.width),
        mean_log=table(1, space.width)[0],
        capacity=capacity,
    )


_STAGES: dict[tuple[Callable[..., Any], str], Callable[..., Any]] = {}


def operation(declaration: Function) -> Function:
    """In a kernel, a call of `declaration` becomes one of the stage that `implements` it for the space."""

    def chosen(space: types.Type) -> types.Type:
        return typeof(_STAGES[declaration, record_name(space)])

    @extending.type_callable(declaration)
    def type_call(typing_context: Any) -> Any:
        @functools.wraps(declaration)  # Numba reads the names of the arguments
        def signature(*kinds: types.Type) -> Any:
            return typing_context.resolve_function_type(chosen(kinds[0]), tuple(map(types.unliteral, kinds)), {})

        return signature

    @extending.lower_builtin(declaration, types.VarArg(types.Any))
    def lower_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(chosen(signature.args[0]), signature)(builder, values)

    return declaration


def implements(declaration: Callable[..., Any], *spaces: type) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        _STAGES.update({(declaration, space.__name__): function for space in spaces})
        return function

    return register


@stage(inline=True)
def padded(count: int) -> int:
    """A loop that runs on to a whole line needs no scalar end. `memory.allocate` leaves space for that."""
    return (count + LINE - 1) & -LINE


@operation
def prepare(space: Any, points: Points, chart: Chart, start: int, stop: int) -> None:
    """Read the set's points from `start` to `stop`. The other operations use no point that was not prepared."""


@operation
def encode(space: Any, chart: Chart, point: Table) -> None:
    """Put the centre on the first row of `point`, which is in the caller's model and dtype."""


@operation
def decode(space: Any, chart: Chart, point: Table) -> None:
    """Round the centre into the first row of `point`. After `encode`, that is the same point, bit for bit."""


@operation
def move_to_mean(space: Any, points: Points, chart: Chart, largest_radius: float) -> None:
    """Put the centre on a cheap mean of the set."""


@operation
def fill_distances(space: Any, points: Points, chart: Chart, point: Table, distances: Vector) -> float:
    """From the first row of `point` to the whole set, rounded up; NaN for a point that a kernel cannot judge.

    Gives a bound on the distance that it finds for a copy of `point`, or NaN if it cannot judge `point` itself.
    """
    raise NotImplementedError


@operation
def fill_logs(space: Any, points: Points, chart: Chart) -> bool:
    """Set the chart's logs, distances and errors, and what it says of the centre. Gives whether they are accurate."""
    raise NotImplementedError


@operation
def set_hessian(space: Any, chart: Chart, weights: Vector) -> None:
    """Make H the Hessian of Σ λ ½d² at the centre, and set `hessian_scale`."""


@operation
def apply_hessian(space: Any, chart: Chart, vector: Vector, image: Vector) -> None:
    """image = H vector."""


@operation
def exp(space: Any, chart: Chart, start: Table, step: Vector, share: float) -> None:
    """Put the centre where a `share` of `step` leads from `start`, an earlier centre. A long step may be cut short."""


@operation
def slack(space: Any, chart: Chart, mean_error: float) -> float:
    """σ²: nowhere is Σ λd² further below its value at the centre. H and `mean_log` must be those of λ."""
    raise NotImplementedError


@operation
def fill_rhs(space: Any, chart: Chart, grad_center: Vector, rhs: Vector, found: Derivatives) -> None:
    """The gradient of the decoded centre, as that of a step. Adds its direct part in the space's own gradients."""


@operation
def differentiate(
    space: Any, points: Points, chart: Chart, weights: Vector, adjoint: Vector, shares: Vector, found: Derivatives
) -> None:
    """Add the gradients of Σ λᵢ ⟨adjoint, vᵢ⟩ + Σ sharesᵢ ½dᵢ², at a fixed centre where Σ λᵢ vᵢ = 0."""
