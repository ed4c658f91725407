"""What a solve returns."""

import dataclasses
import enum

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """What happened to one set. `Ball.status` holds these values."""

    OK = 0
    """The solver did what it was asked."""
    STEP_LIMIT = 1
    """The tolerance was not reached. The ball encloses, and its gap is true."""
    NONCONVEX = 2
    """The set is too spread on a positively curved space to certify. The ball encloses, with a true gap."""
    EMPTY = 3
    """The set has no point. The ball is the origin with radius 0, and passes no gradient."""
    INVALID = 4
    """The set holds a NaN, an infinity, a point off the manifold or a negative radius. The ball is NaN."""


class BallWarning(UserWarning):
    """A ball encloses its points, but is not certified as the smallest."""


# Not frozen: Lightning and DDP rebuild the dataclasses that they move between devices.
@dataclasses.dataclass(eq=False)
class Ball:
    """A batch of enclosing balls, each with a proof of its accuracy.

    Attributes:
        center: `(*batch, *point_shape)`, on the manifold. Differentiable.
        radius: `(*batch,)`. The largest distance from `center` to a point, rounded up. With `nu`, the
            smallest radius that minimises the soft objective. Differentiable.
        gap: `(*batch,)`. The optimal radius lies in `[radius - gap, radius]`. With `nu`, `gap` bounds the
            error in the square root of the soft objective.
        weights: `(*batch, n)`, or `(N,)` for groups. Dual weights: they sum to 1 in each set, and are
            non-zero on the points that hold the ball in place.
        steps: `(*batch,)`. The steps that each set took.
        status: `(*batch,)`. A `Status` value for each set.
    """

    center: Tensor
    radius: Tensor
    gap: Tensor
    weights: Tensor
    steps: Tensor
    status: Tensor


torch.export.register_dataclass(Ball, serialized_type_name="torchmeb.Ball")
