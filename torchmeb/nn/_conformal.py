"""Split-conformal calibration: a threshold that a new score exceeds with probability at most α.

If a new score is exchangeable with n held-out ones, its rank among all n + 1 is uniform. So it is at most the
⌈(n + 1)(1 − α)⌉-th smallest of the n with probability at least 1 − α, and without ties below 1 − α + 1/(n + 1).
"""

import math
import numbers
from fractions import Fraction

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._scale.ranks import Ranks

ARITHMETIC = 32 * torch.finfo(torch.float64).eps
"""How far one float64 distance may differ, relatively, from one batch to another."""


def threshold(scores: Tensor, alpha: float, ranks: Ranks, radius: Tensor | float = 0.0) -> Tensor:
    """From `(n,)` held-out scores on each rank: distances, less radii of at most `radius`."""
    level = _as_fraction(alpha)
    ranks.share("calibrate", alpha=level)
    scores = ranks.concatenate(scores)
    needed = math.ceil(1 / level) - 1
    if len(scores) < needed:
        raise ValueError(
            f"alpha={alpha} needs at least {needed} calibration points, but there are {len(scores)}. "
            "Hold out more points, or raise alpha."
        )
    invalid = int(scores.isnan().sum())
    if invalid:
        raise ValueError(
            f"{invalid} of the {len(scores)} calibration points have the score NaN: they, or the fitted centres, "
            "are not finite or are off the manifold. Fit and calibrate on valid points."
        )
    quantile = scores.sort().values[math.ceil((len(scores) + 1) * (1 - level)) - 1]
    # Where points repeat, many scores tie with the quantile. Rounding must not push them all past it.
    return quantile + (2 * epsilon(scores) + ARITHMETIC) * (quantile.abs() + radius)


def _as_fraction(alpha: float) -> Fraction:
    """The simple fraction that `alpha` stands for, since a rank must not move by the rounding of 0.1 or 1/3."""
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
        raise TypeError(f"alpha must be a number in (0, 1), not {alpha!r}.")
    if not 0 < float(alpha) < 1:
        raise ValueError(f"alpha is the share of new points that may be missed, in (0, 1), not {alpha}.")
    written = Fraction(str(alpha))
    simple = written.limit_denominator()
    return simple if float(simple) == float(written) else written
