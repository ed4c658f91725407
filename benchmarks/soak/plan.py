"""Divide the soak into batches, each of which can be drawn again from its seed and number."""

import dataclasses
import itertools
import math
from fractions import Fraction

import numpy as np

from benchmarks.soak.geometries import CONSTANT_CURVATURE, SPD_AND_PRODUCTS

DTYPES = ("float64", "float32")
METHODS = {"cpu": 0.6, "torch": 0.35, "nu": 0.015, "radii": 0.015, "geodesic": 0.02}
"""Each one's share of the constant-curvature sets. The first two are `Exact`'s back ends."""
NEWTON_METHODS = {"torch": 0.64, "nu": 0.12, "radii": 0.12, "geodesic": 0.12}

# (n, dimension or matrix size, most sets in a batch)
SIZES = [(2, 1, 1000), (3, 2, 2000), (4, 3, 2000), (5, 1, 1000), (6, 2, 2000), (8, 3, 2000), (12, 2, 1000)]
SIZES += [(7, 12, 500), (16, 5, 500), (30, 3, 300), (64, 16, 30), (3000, 4, 4)]
NEWTON_SIZES = [(2, 2, 120), (3, 3, 120), (5, 2, 120), (8, 3, 120), (20, 2, 60), (10, 5, 20), (1000, 2, 2)]


@dataclasses.dataclass(frozen=True)
class Batch:
    seed: int
    number: int
    geometry: str
    dtype: str
    method: str
    count: int
    n: int
    dimension: int
    nu: Fraction | None
    family: str | None = None
    """Keep only this pattern or placement, of the very sets that the whole batch has."""


def plan(seed, constant_sets, newton_sets):
    """Batches that hold at least so many sets."""
    rng, batches = np.random.default_rng(seed), []
    for total, geometries, methods, sizes in (
        (constant_sets, CONSTANT_CURVATURE, METHODS, SIZES),
        (newton_sets, SPD_AND_PRODUCTS, NEWTON_METHODS, NEWTON_SIZES),
    ):
        for geometry, dtype, method in itertools.product(geometries, DTYPES, methods):
            left = math.ceil(total * methods[method] / len(geometries) / len(DTYPES))
            most = math.ceil(left / (3 if methods[method] > 0.3 else 1))  # so that a short run mixes sizes too
            while left:
                n, dimension, count = sizes[rng.integers(len(sizes))]
                count = min(count, most, left)
                nu = Fraction(int(rng.choice([1, 2, 3, 5, 10])), 10) if method == "nu" else None
                batches.append(Batch(seed, len(batches), geometry, dtype, method, count, n, dimension, nu))
                left -= count
    return batches
