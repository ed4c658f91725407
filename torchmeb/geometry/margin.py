"""The margin 1 + κ‖y‖² of a stereographic point, which cancels near the boundary of the ball.

Where the dtype has no digits to spare, each factor is split into parts on two grids, on which sums and products are
exact, and a tiny tail. That nearly doubles the mantissa. It is the error-free extraction of Rump, Ogita and Oishi,
"Accurate floating-point summation, part I" (2008), with fixed grids, as all the terms are below 2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeb._numerics.norms import norm_error
from torchmeb._numerics.tensors import dot

LEAST_CURVATURE = 2.0**-40
"""A flatter space is measured in the units of this one, which keeps them finite at κ = 0."""


class Grids(NamedTuple):
    """Squares on the coarse grid have exact sums, and so have their cross terms with the fine one."""

    coarse: float
    fine: float


GRIDS = {torch.float32: Grids(2.0**-11, 2.0**-19), torch.float64: Grids(2.0**-25, 2.0**-44)}


class _Curvature(NamedTuple):
    """κ = (high + low) unit², for a power of two `unit` that brings the sum near ±1."""

    cells: Tensor
    """unit/coarse, which turns a coordinate into cells of the coarse grid."""
    high: Tensor
    """On the coarse grid."""
    low: Tensor
    whole: Tensor


class Margin:
    """y -> 1 + κ‖y‖², with a last dimension of 1 and without gradients."""

    def __init__(self, curvature: Tensor, precision: float) -> None:
        self._curvature = curvature
        self._precision = precision
        self._split: _Curvature | None = None

    def __call__(self, coordinates: Tensor) -> Tensor:
        coordinates = coordinates.detach()
        if self._has_spare_digits(coordinates.dtype):
            return 1 + self._curvature.detach() * dot(coordinates, coordinates)
        grids = GRIDS[coordinates.dtype]
        if self._split is None:
            self._split = _split_curvature(self._curvature.detach(), grids)
        return _compensated(coordinates, self._split, grids)

    def error(self, dtype: torch.dtype, width: int) -> float:
        """What the margin's rounding adds to a distance from y, as a share of s‖y‖."""
        eps = torch.finfo(dtype).eps
        if self._has_spare_digits(dtype):
            return (1 + norm_error(width)) * eps
        return 2 * GRIDS[dtype].fine * math.sqrt(width) * eps

    def _has_spare_digits(self, dtype: torch.dtype) -> bool:
        return self._precision > torch.finfo(dtype).eps and dtype == torch.float64


def _split_curvature(curvature: Tensor, grids: Grids) -> _Curvature:
    unit = torch.exp2(torch.ceil(torch.log2(curvature.abs().clamp(min=LEAST_CURVATURE)) / 2 - 0.5))
    whole = curvature / (unit * unit)
    high = (whole / grids.coarse).round() * grids.coarse
    return _Curvature(unit / grids.coarse, high, whole - high, whole)


def _compensated(coordinates: Tensor, curvature: _Curvature, grids: Grids) -> Tensor:
    coarse, fine = grids
    # In cells of the coarse grid, each coordinate is high + middle·(fine/coarse) + low.
    cells = coordinates * curvature.cells
    high = cells.round()
    rest = cells - high
    middle = (rest * (coarse / fine)).round_()
    low = rest.sub(middle, alpha=fine / coarse)
    tail = torch.addcmul(rest * rest, high, low, value=2).sum(-1, keepdim=True)

    # The square is coarse·square_high + fine·(square_middle + square_low), with whole numbers for the first two.
    square = dot(high, high) * coarse
    square_high = square.round()
    square = ((square - square_high) * (coarse / fine)).add(dot(high, middle), alpha=2 * coarse)
    square_middle = square.round()
    square_low = (square - square_middle).add(tail, alpha=coarse**2 / fine)

    # Largest first: the terms that cancel are exact.
    margin = 1 + (curvature.high * coarse) * square_high
    margin = margin.addcmul(curvature.high, square_middle, value=fine)
    margin = margin.addcmul(curvature.low, square_high, value=coarse)
    return margin.add(torch.addcmul(curvature.low * square_middle, curvature.whole, square_low), alpha=fine)
