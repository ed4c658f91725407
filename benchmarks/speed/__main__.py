"""Measure torchmeb and its peers in one run, and print the tables of docs/performance.md."""

import argparse
import itertools
import sys

import torch

from benchmarks.speed import chart, growth, workloads

parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
parser.add_argument("--device", default="cpu", help="where torchmeb and the plain loop run")
parser.add_argument("--threads", type=int, default=2)
parser.add_argument("--covariances", help="an .npz file with `covariances` and `labels`, for the SPD row")
parser.add_argument("--plot", default="speed.png")
arguments = parser.parse_args()
torch.set_num_threads(arguments.threads)

parts = [workloads.flat, workloads.reads, workloads.hyperbolic, workloads.hard, workloads.backward]
if arguments.covariances:
    parts.insert(3, lambda device: workloads.covariances(device, arguments.covariances))
print("| work | ms | against | ms | torchmeb is, or takes | target |\n|---|--:|---|--:|---|---|")
rows = []
for row in itertools.chain.from_iterable(part(arguments.device) for part in parts):
    rows.append(row)
    print(row.markdown(), flush=True)
chart.save(rows, arguments.plot)
for table in [
    growth.device_work(arguments.device),
    growth.growth() if sys.platform == "linux" else [],
    growth.start_up(),
]:
    print("", *table, sep="\n", flush=True)
