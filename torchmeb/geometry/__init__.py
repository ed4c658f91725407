"""One file per geometry, behind the interface in `base`. Internal."""

from torchmeb.geometry.recognition import point_ndim

__all__ = ["point_ndim"]
