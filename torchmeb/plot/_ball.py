"""A picture of one set and its ball."""

from typing import TYPE_CHECKING

import geoopt
import torch
from torch import Tensor

from torchmeb.ball import Ball
from torchmeb.functional import enclosing_ball
from torchmeb.plot._path import trace_geodesic
from torchmeb.plot._setup import new_axes, on_host, prepare_scene
from torchmeb.plot._views import choose_view
from torchmeb.solvers.options import Geodesic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@torch.no_grad()
def draw_ball(
    points: Tensor,
    manifold: geoopt.Manifold | None = None,
    *,
    ball: Ball | None = None,
    path: Geodesic | None = None,
    color: str = "C0",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a set, its ball, and the support that holds the ball in place.

    It draws the plane, the two-dimensional Poincaré and stereographic models, the Lorentz model (as the
    Poincaré disc), the sphere in three dimensions, and 2 × 2 SPD matrices (as ellipses).

    Args:
        points: One set, `(n, *point_shape)`.
        manifold: As for `enclosing_ball`.
        ball: The set's ball, such as a soft one. `None` finds the smallest enclosing ball.
        path: Also draw the path that Algorithm 1 takes with these settings.
        color: A matplotlib colour for the ball.
        ax: Where to draw; for the sphere, axes with `projection="3d"`. `None` makes a figure.

    Returns:
        The axes. The parts are labelled, so `legend()` names them.

    Examples:
        >>> ax = draw_ball(torch.tensor([[0.0, 0.0], [1.0, 0.2], [0.3, 0.9]]), path=Geodesic(steps=20))
        >>> ax.get_legend_handles_labels()[1]
        ['points', 'ball', 'support', 'Algorithm 1', 'centre']
    """
    points, manifold, geometry = prepare_scene(points, manifold)
    view = choose_view(geometry)
    if ball is None:
        ball = enclosing_ball(points, manifold)
    elif ball.center.shape != points.shape[1:] or ball.weights.shape != points.shape[:1]:
        raise ValueError("ball must be the one ball of these points. Solve this set alone, or leave ball out.")
    if ax is None:
        ax = new_axes(view.projection)
    elif (ax.name == "3d") != (view.projection == "3d"):
        raise ValueError('The sphere, and only the sphere, needs axes made with projection="3d".')

    dots, center = on_host(points), on_host(ball.center)
    view.draw_space(ax, center)
    view.draw_points(ax, dots, label="points", color=color, alpha=0.45, marker="o", markersize=3, linewidth=0.6)
    view.draw_boundary(ax, center, float(ball.radius), label="ball", color=color, linewidth=1.5)
    support = dots[ball.weights.cpu() > 0]
    view.draw_points(ax, support, label="support", color=color, marker="o", markersize=7, linewidth=2)
    if path is not None:
        iterates, _ = trace_geodesic(points, manifold, path)
        view.draw_path(ax, on_host(iterates), label="Algorithm 1", color="C1", linewidth=1)
    view.draw_points(ax, center[None], label="centre", color="black", marker="+", markersize=9, linewidth=2.5)
    return ax
