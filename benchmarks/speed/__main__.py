"""Measure torchmeb and its peers in one run, and print the tables of docs/performance.md."""

import argparse
import functools
import sys

import torch

from benchmarks.speed import chart, growth, margins, training, workloads

SECTIONS = {
    "training": [training.losses, training.many_classes, training.classifier],
    "margins": [margins.hyperbolic, margins.spheres, margins.one_class, margins.groups],
    "hard": [workloads.flat, workloads.reads, workloads.large_supports, workloads.algorithm_one],
    "matrices": [workloads.matrices],
    "backward": [workloads.backward],
}
TABLES = ["counts", "growth", "start-up"]

parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
parser.add_argument("--device", default="cpu", help="where torchmeb and the plain loop run")
parser.add_argument("--threads", type=int, default=2)
parser.add_argument("--only", nargs="+", choices=[*SECTIONS, *TABLES], default=[*SECTIONS, *TABLES])
parser.add_argument("--covariances", help="an .npz file with `covariances` and `labels`, for one more SPD row")
parser.add_argument("--plot", default="speed.png")
arguments = parser.parse_args()
torch.set_num_threads(arguments.threads)
if arguments.covariances:
    SECTIONS["matrices"].append(functools.partial(workloads.covariances, path=arguments.covariances))

rows = []
for name in filter(arguments.only.__contains__, SECTIONS):
    print(f"\n{name}\n\n| work | ms | against | ms | torchmeb is, or takes |\n|---|--:|---|--:|---|")
    for part in SECTIONS[name]:
        for row in part(arguments.device):
            rows.append(row)
            print(row.markdown(), flush=True)
if not all(row.at_most for row in rows):
    chart.save(rows, arguments.plot)
if "counts" in arguments.only:
    print("", *growth.device_work(arguments.device), sep="\n", flush=True)
if "growth" in arguments.only and sys.platform == "linux":
    print("", *growth.growth(), sep="\n", flush=True)
if "start-up" in arguments.only:
    print("", *growth.start_up(), sep="\n", flush=True)
