"""Compile every CPU kernel now, so that later processes find it in the cache: for example when building an image."""

import argparse
import itertools
import warnings
from typing import Any

import torch
import tqdm

from torchmeb.geometry.recognition import EUCLIDEAN
from torchmeb.solvers import select
from torchmeb.solvers.numba.hard_ball.large_set import LARGE_SET
from torchmeb.solvers.numba.hard_ball.solve import MATRIX_WIDTH
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem

# One kernel serves every constant curvature, mask and grouping. Soft balls share theirs with balls of balls.
CALLS: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "hard balls": ((4, 2), {}),
    "many coordinates": ((4, MATRIX_WIDTH), {}),
    "one large set": ((LARGE_SET, 2), {}),
    "soft balls": ((4, 2), {"nu": 0.5}),
    "Algorithm 1": ((4, 2), {"solver": Geodesic(2, backend="numba")}),
    "products": ((4, 2), {"spec": ("product", (EUCLIDEAN, (1,)), (EUCLIDEAN, (1,)))}),
    "affine-invariant matrices": ((4, 1, 1), {"spec": ("affine_invariant", 0)}),
    "log-Euclidean matrices": ((4, 1, 1), {"spec": ("log_euclidean", 0)}),
}
KERNEL_BALLS = "kernel balls"


def main() -> None:
    dtypes = ["float32", "float64"]
    parser = argparse.ArgumentParser(prog="python -m torchmeb.solvers.numba", description=__doc__)
    parser.add_argument("--dtype", nargs="+", choices=dtypes, default=dtypes, help="half precision uses float32's")
    jobs = list(itertools.product(parser.parse_args().dtype, [*CALLS, KERNEL_BALLS]))
    warnings.filterwarnings("error", "torchmeb cannot save")  # the build must not pass with an empty cache
    torch.set_num_threads(2)  # a large set is shared only where there are threads to share it
    for dtype, name in tqdm.tqdm(jobs, desc="compiling", disable=None):
        if name == KERNEL_BALLS:
            gram = torch.eye(2, dtype=getattr(torch, dtype))[None]
            select.solve_gram(gram, torch.ones(1, 2, dtype=torch.bool), None, torch.zeros(1))
            continue
        shape, options = CALLS[name]
        points = torch.randn(1, *shape, dtype=getattr(torch, dtype)).exp()
        problem = Problem(**{"spec": EUCLIDEAN, "solver": Exact(backend="numba"), "points": points, **options})
        solution = select.solve(problem)
        select.backward(problem, solution, None, solution.radius, False)


if __name__ == "__main__":
    main()
