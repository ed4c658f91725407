"""From a geometry of tensors to the record that describes it to the kernels."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmeb.geometry.base import Geometry, Model
from torchmeb.geometry.matrices import FINEST_PRECISION, SINGULAR_EPSILONS
from torchmeb.geometry.product import Product
from torchmeb.geometry.scaled import unscaled
from torchmeb.solvers.numba.geometry.product import ProductSpace
from torchmeb.solvers.numba.space import EPS, LORENTZ, STEREOGRAPHIC, Space

LARGEST_UNIT = 1e12
"""Lengths include the unit, and their squares must stay in range."""


class Factor(NamedTuple):
    geometry: Any
    unit: Tensor | float

    @property
    def curvature(self) -> Tensor | float:
        return 0.0 if self.geometry.model is None else self.geometry.curvature


def factors_of(geometry: Geometry, outer_unit: Tensor | None = None) -> list[Factor]:
    """Beneath all scalings and products."""
    inner, unit = unscaled(geometry)
    if outer_unit is not None:
        unit = outer_unit * unit
    if not isinstance(inner, Product):
        return [Factor(inner, unit)]
    return [own for factor in inner.factors for own in factors_of(factor, unit if isinstance(unit, Tensor) else None)]


def space_of(geometry: Geometry, rows: np.ndarray) -> Any:
    """For points stored as these rows. None if the manifold's own parameters are invalid, or out of range."""
    spaces = []
    start = 0
    for factor in factors_of(geometry):
        curvature, unit = _number(factor.curvature), _number(factor.unit)
        most = 0 if factor.geometry.model in (Model.LORENTZ, Model.SPATIAL) else math.inf
        if not (1 / LARGEST_UNIT < unit < LARGEST_UNIT and -math.inf < curvature < most):
            return None
        if factor.geometry.model is None:
            return _matrix_space(factor.geometry, unit, rows)
        model, entries = factor.geometry.model, math.prod(factor.geometry.shape)
        spaces.append(_vector_space(model, curvature, unit, start, entries, rows.shape[1], rows.itemsize))
        start = spaces[-1].lead + spaces[-1].width
    return spaces[0] if len(spaces) == 1 else _product_space(spaces)


def layout_of(space: Any) -> tuple:
    """All that a workspace may depend on. It stays the same while a curvature is learned."""
    kind = getattr(space, "model", None), getattr(space, "factor_count", 1), space.max_curvature > 0
    return type(space), space.width, space.length, kind


def effort_of(space: Any) -> int:
    """About how much longer an entry of a point takes than in a vector space. It decides when threads pay."""
    return 1 if isinstance(space, Space | ProductSpace) else 16


def _number(value: Tensor | float) -> float:
    return float(value.item() if isinstance(value, Tensor) else value)


@functools.lru_cache
def _vector_space(
    given: Model, curvature: float, unit: float, start: int, entries: int, length: int, itemsize: int
) -> Space:
    """For so many `entries` from `start` on, in rows of this `length`."""
    model = LORENTZ if given is Model.SPATIAL else int(given)
    has_height = given is Model.LORENTZ
    width = entries - has_height
    # A sum of squares, in any order, is within width/2 epsilons. A chord is its root.
    error = (8 + width / 4) * EPS
    # float32 results leave float64 so many spare digits that compensation is needed only much further out.
    floor = 1e-4 if itemsize == 4 else 1 / 16 if width <= 256 else 1 / 2
    return Space(
        model=model,
        curvature=curvature,
        unit=unit,
        width=width,
        lead=start + has_height,
        length=length,
        has_height=has_height,
        margin_floor=floor,
        relative_error=error / floor if model == STEREOGRAPHIC else error,
        is_flat=curvature == 0,
        max_curvature=curvature / (unit * unit),
        curvature_radius=unit / math.sqrt(abs(curvature)) if curvature else math.inf,
    )


def _product_space(spaces: list[Space]) -> ProductSpace:
    fields: list[Any] = [np.array(values) for values in zip(*spaces, strict=True)]
    *columns, width = itertools.accumulate((space.width for space in spaces), initial=0)
    return ProductSpace(
        factor_count=len(spaces),
        factors=Space(*fields),
        columns=np.array(columns),
        factor=spaces[0],
        width=width,
        length=spaces[0].length,
        is_flat=all(space.is_flat for space in spaces),
        max_curvature=max(0.0, *(space.max_curvature for space in spaces)),  # a plane across two factors is flat
        curvature_radius=min(space.curvature_radius for space in spaces),
    )


def _matrix_space(geometry: Any, unit: float, rows: np.ndarray) -> Any:
    # Late, since the operators of `lanes` slow down the compiling of all other arithmetic.
    from torchmeb.solvers.numba.geometry.affine_invariant import AffineInvariantSpace
    from torchmeb.solvers.numba.geometry.log_euclidean import LogEuclideanSpace

    size = geometry.shape[0]
    return (LogEuclideanSpace if geometry.flat else AffineInvariantSpace)(
        size=size,
        unit=unit,
        largest_sensitivity=1 / (SINGULAR_EPSILONS * max(float(np.finfo(rows.dtype).eps), FINEST_PRECISION)),
        width=geometry.dimension,
        length=size * size,
        is_flat=geometry.flat,
        max_curvature=0.0,
        curvature_radius=unit,
    )
