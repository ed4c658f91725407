"""The time of `kernel_ball` on an RBF Gram matrix, beside scikit-learn's `OneClassSVM` on the points themselves."""

import argparse
import functools
import timeit
from collections.abc import Callable

import numpy as np
import torch
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import OneClassSVM

import torchmeb


def milliseconds(call: Callable[[], object]) -> str:
    return f"{1000 * min(timeit.repeat(call, number=1, repeat=3)):.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2000)
    count = parser.parse_args().points
    clouds = {
        "two moons": (make_moons(count, noise=0.1, random_state=0)[0], 2.0),
        "Gaussian in 64 dimensions": (np.random.default_rng(0).normal(size=(count, 64)), 1 / 64),
    }
    print("| points | nu | OneClassSVM | kernel_ball | a Cholesky factorisation |\n|---|--:|--:|--:|--:|")
    for name, (points, gamma) in clouds.items():
        gram = torch.tensor(rbf_kernel(points, gamma=gamma))
        # What proving the matrix semidefinite costs, and so the least that kernel_ball can take.
        proof = milliseconds(functools.partial(torch.linalg.cholesky, gram + torch.eye(count)))
        for nu in (0.1, 0.5):
            theirs = milliseconds(functools.partial(OneClassSVM(gamma=gamma, nu=nu).fit, points))
            ours = milliseconds(functools.partial(torchmeb.kernel_ball, gram, nu=nu))
            print(f"| {name} | {nu} | {theirs} | {ours} | {proof} |")


if __name__ == "__main__":
    main()
