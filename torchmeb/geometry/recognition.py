"""The one place that recognises geoopt objects.

A manifold becomes a *spec* of plain literals and a list of its live tensors. The two can cross an operator's
boundary, and autograd sees the tensors, so gradients reach a learnable curvature.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import geoopt
from torch import Tensor

from torchmeb.geometry import manifolds
from torchmeb.geometry.affine_invariant import AffineInvariant
from torchmeb.geometry.base import Geometry, Model
from torchmeb.geometry.bures_wasserstein import Bures
from torchmeb.geometry.euclidean import Euclidean
from torchmeb.geometry.foreign import Foreign
from torchmeb.geometry.log_euclidean import LogEuclidean
from torchmeb.geometry.lorentz import Lorentz
from torchmeb.geometry.product import Product
from torchmeb.geometry.scaled import Scaled
from torchmeb.geometry.sphere import Sphere
from torchmeb.geometry.stereographic import PoincareBall, Stereographic

Spec = tuple[Any, ...]
EUCLIDEAN: Spec = ("euclidean", 0)

# Each takes the shape of a point, the epsilon of the caller's dtype, and the manifold's tensors.
GEOMETRIES: dict[str, Any] = {
    "euclidean": Euclidean,
    "poincare": PoincareBall,
    "stereographic": Stereographic,
    "lorentz": Lorentz,
    "sphere": Sphere,
    "affine_invariant": AffineInvariant,
    "log_euclidean": LogEuclidean,
    "bures_wasserstein": Bures,
}


def point_ndim(manifold: geoopt.Manifold | None) -> int:
    """How many trailing dimensions make one point."""
    if manifold is None:
        return 1
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(
            f"manifold must be a geoopt manifold, such as geoopt.PoincareBall(), or None, not {manifold!r}."
        )
    if isinstance(manifold, geoopt.Scaled):
        return point_ndim(manifold.base)
    # geoopt's default Euclidean() is one-dimensional, but nobody means elementwise balls by it.
    return max(manifold.ndim, 1) if _is(manifold, geoopt.Euclidean) else manifold.ndim


def describe(manifold: geoopt.Manifold | None) -> tuple[Spec, list[Tensor]]:
    if isinstance(manifold, geoopt.Scaled):
        spec, tensors = describe(manifold.base)
        return ("scaled", spec), [*tensors, _scalar(manifold.scale, "scale")]
    if manifold is not None and _is(manifold, geoopt.ProductManifold):
        return _describe_product(manifold)
    name, tensors = _describe_single(manifold)
    if name == "foreign":
        state = _foreign_state(manifold)
        return (name, manifold, tuple(state)), list(state.values())
    return (name, len(tensors)), tensors


def build(spec: Spec, tensors: Sequence[Tensor], shape: Sequence[int], precision: float) -> Geometry:
    """The geometry of a description, for points of that shape whose own dtype has that epsilon."""
    return _build(spec, iter(tensors), tuple(shape), precision)


def is_foreign(spec: Spec) -> bool:
    """Whether the spec holds a manifold object, and so cannot be written out."""
    return "foreign" in _names(spec)


def model_of(spec: Spec) -> Model | None:
    """The model beneath any scalings."""
    name, *parts = spec
    if name == "scaled":
        return model_of(*parts)
    return GEOMETRIES[name].model if name in GEOMETRIES else None


def is_twice_differentiable(spec: Spec) -> bool:
    """Whether autograd's second derivative of the distance is right. For matrices it is not."""
    return not any(name in ("affine_invariant", "log_euclidean", "bures_wasserstein") for name in _names(spec))


def _names(spec: Spec) -> list[str]:
    if spec[0] == "product":
        return [name for factor, _ in spec[1:] for name in _names(factor)]
    return _names(spec[1]) if spec[0] == "scaled" else [spec[0]]


def _describe_single(manifold: Any) -> tuple[str, list[Tensor]]:
    if manifold is None or _is(manifold, geoopt.Euclidean):
        return "euclidean", []
    if _is(manifold, geoopt.Stereographic):
        name = "poincare" if isinstance(manifold, geoopt.PoincareBall) else "stereographic"
        return name, [_scalar(manifold.k, "curvature")]
    if _is(manifold, geoopt.Lorentz):
        return "lorentz", [_scalar(manifold.k, "curvature")]
    if _is(manifold, geoopt.Sphere):
        return "sphere", [] if manifold.projector is None else [manifold.projector]
    if _is(manifold, manifolds.BuresWasserstein):
        return "bures_wasserstein", []
    if _is(manifold, geoopt.SymmetricPositiveDefinite):
        if manifold.default_metric.value == "SM":
            raise ValueError(
                "The Stein divergence is no geodesic metric, so it has no geodesics to follow and its balls no "
                'certificate. Use default_metric="AIM" or "LEM", or torchmeb.BuresWasserstein().'
            )
        return "affine_invariant" if manifold.default_metric.value == "AIM" else "log_euclidean", []
    return "foreign", []


def _describe_product(manifold: geoopt.ProductManifold) -> tuple[Spec, list[Tensor]]:
    factors, tensors = [], []
    for factor, shape in zip(manifold.manifolds, manifold.shapes, strict=True):
        spec, own = describe(factor)
        # geoopt reads a factor's extra leading dimensions as so many copies of it.
        extra = 0 if spec[0] == "euclidean" else max(len(shape) - point_ndim(factor), 0)
        for _ in range(math.prod(shape[:extra])):
            factors.append((spec, tuple(shape[extra:])))
            tensors += own
    return ("product", *factors), tensors


def _foreign_state(manifold: Any) -> dict[str, Tensor]:
    missing = [name for name in ("dist", "logmap", "expmap") if _is_stub(getattr(manifold, name))]
    if missing:
        raise TypeError(
            f"{type(manifold).__name__} does not implement {' or '.join(missing)}. "
            "Enclosing balls need a distance, a logarithm and an exponential: dist, logmap and expmap."
        )
    state = {**dict(manifold.named_parameters()), **dict(manifold.named_buffers())}
    return {name: value for name, value in state.items() if value.is_floating_point()}


def _is_stub(method: Any) -> bool:
    return getattr(getattr(method, "__code__", None), "co_names", None) == ("NotImplementedError",)


def _build(spec: Spec, tensors: Iterator[Tensor], shape: tuple[int, ...], precision: float) -> Geometry:
    if spec[0] == "scaled":
        return Scaled(_build(spec[1], tensors, shape, precision), next(tensors))
    if spec[0] == "foreign":
        return Foreign(shape, precision, spec[1], {name: next(tensors) for name in spec[2]})
    if spec[0] != "product":
        return GEOMETRIES[spec[0]](shape, precision, *[next(tensors) for _ in range(spec[1])])
    product = Product([_build(factor, tensors, own, precision) for factor, own in spec[1:]])
    if product.shape != shape:
        raise ValueError(
            f"Points of this product have {product.shape[0]} coordinates, but these have {shape[0]}. "
            "Join the factors' points with manifold.pack_point."
        )
    return product


def _is(manifold: geoopt.Manifold, kind: type[geoopt.Manifold]) -> bool:
    """A subclass that redefines the geometry is not of its parent's kind."""
    own = type(manifold)
    return isinstance(manifold, kind) and own.dist is kind.dist and own.logmap is kind.logmap


def _scalar(value: Tensor, name: str) -> Tensor:
    if value.numel() != 1:
        raise ValueError(
            f"The manifold's {name} has shape {tuple(value.shape)}, but must be one number. "
            "Use one manifold for each value."
        )
    return value.reshape(()) if value.dim() else value
