"""What every picture starts from: one set of points on the CPU, and axes."""

from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torchmeb._frontend.inputs import as_points, manifold_of
from torchmeb.geometry import point_ndim
from torchmeb.geometry.base import Geometry
from torchmeb.geometry.recognition import build, describe


class Scene(NamedTuple):
    points: Tensor  # as the caller gave them, for the solvers
    manifold: geoopt.Manifold | None
    geometry: Geometry  # in float64 on the CPU, for drawing


def prepare_scene(points: Tensor, manifold: geoopt.Manifold | None) -> Scene:
    manifold = manifold_of(points, manifold)
    points = as_points(points).detach()
    if points.ndim != 1 + point_ndim(manifold) or len(points) == 0:
        raise ValueError(
            f"A picture shows one set of at least one point, (n, *point_shape), not {tuple(points.shape)}. "
            "Index the batch first."
        )
    spec, tensors = describe(manifold)
    precision = torch.finfo(points.dtype).eps
    return Scene(points, manifold, build(spec, [on_host(each) for each in tensors], points.shape[1:], precision))


def on_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def new_axes(projection: str | None = None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'torchmeb.plot needs matplotlib. In a clone of torchmeb, run: pip install ".[plot]"'
        ) from error
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)
