"""Enclosing balls in geodesic spaces that are not manifolds. Plain Python: no batches and no gradients."""

from torchmeb.spaces._bhv import BHVSpace
from torchmeb.spaces._cube_complex import CubeComplex
from torchmeb.spaces._functional import enclosing_ball
from torchmeb.spaces._metric_ball import MetricBall
from torchmeb.spaces._metric_tree import EdgePoint, MetricTree
from torchmeb.spaces._newick import parse_newick, read_newick
from torchmeb.spaces._phylo_tree import PhyloTree
from torchmeb.spaces._space import GeodesicSpace
from torchmeb.spaces._two_caps import TwoCaps

__all__ = [
    "BHVSpace",
    "CubeComplex",
    "EdgePoint",
    "GeodesicSpace",
    "MetricBall",
    "MetricTree",
    "PhyloTree",
    "TwoCaps",
    "enclosing_ball",
    "parse_newick",
    "read_newick",
]
