"""Minimal enclosing balls as a differentiable, batched operation on geoopt manifolds."""

from torchmeb.ball import Ball, BallWarning, Status
from torchmeb.solvers.options import Exact, Geodesic

__all__ = ["Ball", "BallWarning", "Exact", "Geodesic", "Status"]
