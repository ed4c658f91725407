"""Losses and layers built on enclosing balls."""

from torchmeb.nn._layers import BallClassifier, BallDetector, BallPool, MinimalEnclosingBall
from torchmeb.nn._losses import ContainmentLoss, RadiusLoss, SeparationLoss, SVDDLoss

__all__ = [
    "BallClassifier",
    "BallDetector",
    "BallPool",
    "ContainmentLoss",
    "MinimalEnclosingBall",
    "RadiusLoss",
    "SVDDLoss",
    "SeparationLoss",
]
