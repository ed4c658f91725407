"""Losses and layers built on enclosing balls."""

from torchmeb.nn._classifier import BallClassifier
from torchmeb.nn._detector import BallDetector
from torchmeb.nn._layers import BallPool, MinimalEnclosingBall
from torchmeb.nn._losses import ContainmentLoss, RadiusLoss, SeparationLoss
from torchmeb.nn._svdd import SVDDLoss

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
