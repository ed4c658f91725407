"""Balls whose centre is a weighted mean of their points, so that only the weights need to be found."""

from torchmeb._dual.functional import bregman_ball, kernel_ball

__all__ = ["bregman_ball", "kernel_ball"]
