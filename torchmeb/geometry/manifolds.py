"""The geoopt manifolds that torchmeb adds."""

import functools
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchmeb._numerics.dtypes import result_dtype, widest_dtype, without_autocast
from torchmeb._numerics.first_order import first_order_only
from torchmeb._numerics.linalg import eigh, symmetric
from torchmeb.geometry.bures_wasserstein import Bures
from torchmeb.geometry.matrices import SINGULAR_EPSILONS


class BuresWasserstein(geoopt.Manifold):
    """Positive-definite matrices as centred Gaussians, with the 2-Wasserstein distance.

    d²(X, Y) = tr X + tr Y − 2 tr (X^½ Y X^½)^½. Tangent vectors are symmetric matrices. The curvature is
    non-negative, and at most 3/(2λ) where the eigenvalues are at least λ. Geodesics can leave the cone,
    so an optimiser's steps should be short beside the square root of the least eigenvalue.

    Examples:
        >>> BuresWasserstein().dist(torch.eye(4), 9 * torch.eye(4))
        tensor(4.)
    """

    name = "BuresWasserstein"
    ndim = 2
    reversible = False
    __scaling__ = geoopt.Manifold.__scaling__.copy()

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        distances = _in_full_precision(functools.partial(_bures_distance, _bures(x), _bures(y)), x, y)
        return distances[..., None, None] if keepdim else distances

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return _in_full_precision(_bures_logarithm, x, y)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return _in_full_precision(_bures_exponential, x, u)

    retr = expmap

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return (_in_full_precision(_lyapunov, x, u) * (u if v is None else v)).sum((-2, -1), keepdim=keepdim) / 2

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return symmetric(u).expand(torch.broadcast_shapes(x.shape, u.shape))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 4 * symmetric(_in_full_precision(torch.matmul, symmetric(u), x))

    def projx(self, x: Tensor) -> Tensor:
        floor = 4 * SINGULAR_EPSILONS * x.shape[-1] * torch.finfo(x.dtype).eps
        return _in_full_precision(functools.partial(_made_definite, floor), x)

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **kwargs: Any) -> Tensor:
        noise = torch.randn(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(
            symmetric(_in_full_precision(torch.linalg.matrix_exp, symmetric(noise) / 2)), manifold=self
        )

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        ones = torch.ones(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(ones.tril().triu(), manifold=self)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        valid = bool(_bures(x).contains(x.to(widest_dtype(x.device))).all())
        return valid, None if valid else "`x` is not symmetric and positive definite"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        valid = torch.allclose(u, u.mT, atol=atol, rtol=rtol)
        return valid, None if valid else "`u` is not symmetric"


def _in_full_precision(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Out of the reach of autocast and TF32, in both passes."""
    device = tensors[0].device
    given = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
    with without_autocast(device):
        return function(*[tensor.to(widest_dtype(device)) for tensor in tensors]).to(result_dtype(given))


def _bures(point: Tensor) -> Bures:
    return Bures(tuple(point.shape[-2:]), torch.finfo(point.dtype).eps)


def _bures_distance(x_geometry: Bures, y_geometry: Bures, x: Tensor, y: Tensor) -> Tensor:
    start, x_valid = x_geometry.measurable(first_order_only(x))
    end, y_valid = y_geometry.measurable(first_order_only(y))
    return x_geometry.distance(start, end).masked_fill(~(x_valid & y_valid), torch.nan)


def _bures_logarithm(x: Tensor, y: Tensor) -> Tensor:
    geometry = _bures(x)
    base = geometry.encode(first_order_only(x))
    change = geometry.align(base, geometry.encode(first_order_only(y))).offsets
    return 2 * symmetric(geometry.matrices(change) @ geometry.matrices(base).mT)


def _bures_exponential(point: Tensor, vector: Tensor) -> Tensor:
    stretch = _lyapunov(point, vector)
    return symmetric(point + vector + stretch @ point @ stretch)


def _made_definite(floor: float, matrices: Tensor) -> Tensor:
    """With eigenvalues of the same size but positive, and at least `floor` times the largest."""
    values, axes = eigh(symmetric(matrices))
    values = values.abs().maximum(floor * values.abs().amax(-1, keepdim=True))
    # The last term keeps a NaN, which `eigh` reads as zero.
    return symmetric((axes * values.unsqueeze(-2)) @ axes.mT) + 0 * matrices


def _lyapunov(point: Tensor, vector: Tensor) -> Tensor:
    """S with S X + X S = U."""
    values, axes = eigh(point.detach())

    def solve(target: Tensor) -> Tensor:
        return axes @ (axes.mT @ target @ axes / (values.unsqueeze(-1) + values.unsqueeze(-2))) @ axes.mT

    # X enters through a change that is zero in value, since eigh has no derivative at repeated eigenvalues.
    point = first_order_only(point)
    stretch = solve(vector)
    return stretch - solve(2 * symmetric(stretch @ (point - point.detach())))
