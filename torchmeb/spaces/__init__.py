"""Enclosing balls in geodesic spaces that are not manifolds. Plain Python: no batches and no gradients."""

from torchmeb.spaces.bhv import BHVSpace
from torchmeb.spaces.functional import enclosing_ball
from torchmeb.spaces.metric_ball import MetricBall
from torchmeb.spaces.metric_tree import EdgePoint, MetricTree
from torchmeb.spaces.newick import parse_newick, read_newick
from torchmeb.spaces.phylo_tree import PhyloTree
from torchmeb.spaces.space import GeodesicSpace
from torchmeb.spaces.two_caps import TwoCaps

__all__ = [
    "BHVSpace",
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
