"""Positive-definite matrices with the metric ‖log X − log A‖: flat space, after a logarithm."""

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb.geometry.base import Chart
from torchmeb.geometry.euclidean import Euclidean, FlatChart
from torchmeb.geometry.matrices import SVD_ERROR, PositiveDefinite, cholesky, log_gram, svd, symmetric


class LogEuclidean(PositiveDefinite, Euclidean):
    """A code is the flattened logarithm."""

    model = None  # the codes are flat, but the points are not the codes

    def encode(self, points: Tensor) -> Tensor:
        factors = cholesky(points)
        return log_gram(factors, *svd(factors)).flatten(-2)

    def decode(self, codes: Tensor) -> Tensor:
        # Taking out the mean eigenvalue keeps the exponential accurate at any overall scale.
        logarithms = symmetric(self.matrices(codes))
        level = logarithms.diagonal(dim1=-2, dim2=-1).mean(-1).detach()[..., None, None]
        root = torch.linalg.matrix_exp((logarithms - level * self.origin(codes)) / 2)
        return level.exp() * symmetric(root @ root.mT)

    def chart(self, base: Tensor, codes: Tensor) -> Chart:
        return LogEuclideanChart(self, base, codes)

    def resolution(self, codes: Tensor) -> Tensor:
        logs = torch.linalg.eigvalsh(self.matrices(codes).nan_to_num(0.0, 0.0, 0.0))
        return 2 * epsilon(codes) * ((logs[..., -1:] - logs).exp().sum(-1) + 2 * norm(logs) + SVD_ERROR)


class LogEuclideanChart(FlatChart):
    errors = Chart.errors  # unlike plain coordinates, logarithms are rounded
