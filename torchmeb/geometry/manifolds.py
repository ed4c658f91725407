"""The geoopt manifolds that torchmeb adds."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torchmeb._numerics.first_order import first_order_only
from torchmeb.geometry import bures_wasserstein
from torchmeb.geometry.matrices import symmetric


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
        geometry = _geometry(x)
        distances = geometry.distance(geometry.encode(first_order_only(x)), geometry.encode(first_order_only(y)))
        return distances[..., None, None] if keepdim else distances

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        geometry = _geometry(x)
        base = geometry.encode(first_order_only(x))
        change, *_ = geometry.align(base, geometry.encode(first_order_only(y)))
        return 2 * symmetric(geometry.matrices(change) @ geometry.matrices(base).mT)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        stretch = _lyapunov(x, u)
        return symmetric(x + u + stretch @ x @ stretch)

    retr = expmap

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return (_lyapunov(x, u) * (u if v is None else v)).sum((-2, -1), keepdim=keepdim) / 2

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return symmetric(u).expand(torch.broadcast_shapes(x.shape, u.shape))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 4 * symmetric(symmetric(u) @ x)

    def projx(self, x: Tensor) -> Tensor:
        values, axes = torch.linalg.eigh(symmetric(x))
        floor = 64 * x.shape[-1] * torch.finfo(x.dtype).eps * values.abs().amax(-1, keepdim=True)
        return symmetric((axes * values.abs().maximum(floor).unsqueeze(-2)) @ axes.mT)

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **kwargs: Any) -> Tensor:
        noise = torch.randn(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(symmetric(torch.linalg.matrix_exp(symmetric(noise) / 2)), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        ones = torch.ones(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(ones.tril().triu(), manifold=self)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        valid = bool(_geometry(x).contains(x).all())
        return valid, None if valid else "`x` is not symmetric and positive definite"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        valid = torch.allclose(u, u.mT, atol=atol, rtol=rtol)
        return valid, None if valid else "`u` is not symmetric"


def _geometry(point: Tensor) -> bures_wasserstein.BuresWasserstein:
    return bures_wasserstein.BuresWasserstein(tuple(point.shape[-2:]), torch.finfo(point.dtype).eps)


def _lyapunov(point: Tensor, vector: Tensor) -> Tensor:
    """S with S X + X S = U."""
    values, axes = torch.linalg.eigh(point.detach())

    def solve(target: Tensor) -> Tensor:
        return axes @ (axes.mT @ target @ axes / (values.unsqueeze(-1) + values.unsqueeze(-2))) @ axes.mT

    # X enters through a change that is zero in value, since eigh has no derivative at repeated eigenvalues.
    point = first_order_only(point)
    stretch = solve(vector)
    return stretch - solve(2 * symmetric(stretch @ (point - point.detach())))
