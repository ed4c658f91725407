"""Pictures of balls and of Algorithm 1. Drawing needs matplotlib, the optional extra `plot`."""

from torchmeb.plot._ball import draw_ball
from torchmeb.plot._convergence import draw_convergence

__all__ = ["draw_ball", "draw_convergence"]
