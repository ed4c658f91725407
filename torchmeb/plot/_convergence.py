"""A picture of Algorithm 1's error beside the paper's bound on it."""

import math
from typing import TYPE_CHECKING

import geoopt
import torch
from torch import Tensor

from torchmeb.functional import distance, enclosing_ball
from torchmeb.plot._path import trace_geodesic
from torchmeb.plot._setup import new_axes, on_host, prepare_scene
from torchmeb.solvers.options import Geodesic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@torch.no_grad()
def draw_convergence(
    points: Tensor,
    manifold: geoopt.Manifold | None = None,
    *,
    solver: Geodesic | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the error in Algorithm 1's best squared radius against the steps, with the theorem's bound.

    For a set of diameter D, harmonic steps on a Hadamard space get Theorem 1's 4D²/(k+1). N constant steps
    get Theorem 2's 2√2 D²/√(N+1), which is for the last step, and assumes that the set is small for the
    curvature (the paper's Assumption B). Other rules have no bound. The error is taken from the default
    solver's lower bound, `radius - gap`, so it is never too small.

    Args:
        points: One set, `(n, *point_shape)`, on any manifold. Finding D takes n² distances.
        manifold: As for `enclosing_ball`.
        solver: Algorithm 1's settings. `None` is `Geodesic()`.
        ax: Where to draw. `None` makes a figure.

    Returns:
        The axes.

    Examples:
        >>> ax = draw_convergence(torch.eye(3), solver=Geodesic(steps=50))
        >>> ax.get_legend_handles_labels()[1]
        ['Algorithm 1', 'Theorem 1']
    """
    points, manifold, geometry = prepare_scene(points, manifold)
    solver = Geodesic() if solver is None else solver
    optimum = enclosing_ball(points, manifold)
    radii = on_host(trace_geodesic(points, manifold, solver)[1])
    errors = radii.cummin(0).values.square() - (on_host(optimum.radius) - on_host(optimum.gap)).square()
    counts = torch.arange(1, len(radii) + 1, dtype=torch.float64, device="cpu")
    diameter = max(float(distance(point, points, manifold).max()) for point in points)

    if ax is None:
        ax = new_axes()
    ax.plot(counts.numpy(), errors.numpy(), label="Algorithm 1")
    hadamard = bool(geometry.hadamard)
    rule = solver.step_size if solver.step_size != "auto" else "harmonic" if hadamard else "constant"
    if rule == "harmonic" and hadamard:
        ax.plot(counts.numpy(), (4 * diameter**2 / counts).numpy(), "--", color="0.4", label="Theorem 1")
    elif rule == "constant" and solver.tol is None:  # a tolerance changes the constant step
        bound = 2 * math.sqrt(2) * diameter**2 / math.sqrt(len(radii))
        ax.plot([len(radii)], [bound], "v", color="0.4", label="Theorem 2")
    ax.set(xscale="log", yscale="log", xlabel="iterates, k + 1", ylabel="error in the best squared radius")
    ax.legend(frameon=False, loc="lower left")
    return ax
