"""Time and peak memory at ten times the size, the first call's compilation, and what a device is asked to do."""

import concurrent.futures
import functools
import multiprocessing
import os
import pathlib
import subprocess
import sys
import tempfile

import geoopt
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.speed.timing import best_seconds, milliseconds
from benchmarks.speed.workloads import gaussian
from torchmeb import Exact, Geodesic, enclosing_ball, nn


def _memory(field):
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def _measure(shape, backend, threads):
    """Seconds, and the peak of resident memory above the input (Linux only)."""
    torch.set_num_threads(threads)
    enclosing_ball(gaussian((2, 100, 16), "cpu"), solver=Exact(backend=backend))
    points = gaussian(shape, "cpu")
    pathlib.Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _memory("VmRSS")
    enclosing_ball(points, solver=Exact(backend=backend))
    peak = _memory("VmHWM") - before
    return best_seconds(lambda: enclosing_ball(points, solver=Exact(backend=backend))), peak


def growth():
    yield "| back end | shape | ms | time / first row | peak MB above the input | input MB |\n|---|---|--:|--:|--:|--:|"
    spawn = multiprocessing.get_context("spawn")
    for backend in ("numba", "torch"):
        first = None
        for shape in [(512, 1024, 16), (5120, 1024, 16), (512, 10240, 16)]:
            with concurrent.futures.ProcessPoolExecutor(1, spawn) as process:
                seconds, peak = process.submit(_measure, shape, backend, torch.get_num_threads()).result()
            first = first or seconds
            size = 8 * torch.Size(shape).numel()
            times = f"{milliseconds(seconds)} | {seconds / first:.1f}"
            yield f"| {backend} | {shape} | {times} | {peak / 1e6:,.0f} | {size / 1e6:,.0f} |"


def start_up():
    code = (
        "import time, geoopt, torch; start = time.perf_counter(); import torchmeb; ready = time.perf_counter();"
        "torchmeb.enclosing_ball(torch.eye(2, requires_grad=True)).radius.backward();"
        "print(ready - start, time.perf_counter() - ready)"
    )
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "capture_output": True, "check": True}
        (_, cold), (imported, warm) = (
            map(float, subprocess.run([sys.executable, "-c", code], **options).stdout.split()) for _ in range(2)
        )
    yield f"Import after geoopt: {imported:.2f} s."
    yield f"First call and backward pass: {cold:.1f} s, and {warm:.1f} s in later processes."


class _Counter(TorchDispatchMode):
    """`tolist` is no operator, so it is counted where it is called."""

    calls = reads = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls += not operator.is_view
        self.reads += operator.overloadpacket.__name__ in (
            "_local_scalar_dense",
            "nonzero",
            "equal",
            "bincount",
            "_unique2",
        )
        return operator(*args, **(kwargs or {}))

    def profile(self, frame, event, function):
        self.reads += event == "c_call" and function.__name__ == "tolist"


def device_work(device):
    yield "| torch back end, `check=False` | operator calls | reads on the host |\n|---|--:|--:|"
    points, poincare = gaussian((1024, 256, 16), device), geoopt.PoincareBall().to(device)
    curved, roots = poincare.expmap0(points / 4), gaussian((16, 32, 8, 16), device)
    matrices = roots @ roots.mT
    embeddings = poincare.expmap0(gaussian((512, 32), device).float() / 32**0.5).requires_grad_()
    labels = torch.randint(10, (512,), generator=torch.Generator().manual_seed(0)).to(device)
    exact = Exact(backend="torch")
    solve = functools.partial(enclosing_ball, solver=exact, check=False)

    def step(nu):
        nn.RadiusLoss(poincare, nu=nu, solver=exact)(embeddings, labels).backward()

    for name, call in {
        "Euclidean (1024, 256, 16)": lambda: solve(points),
        "Poincaré, the same": lambda: solve(curved, poincare),
        "Poincaré, `Geodesic(100)`": lambda: solve(curved, poincare, solver=Geodesic(100, backend="torch")),
        "SPD (16, 32, 8, 8)": lambda: solve(matrices, geoopt.SymmetricPositiveDefinite()),
        "`RadiusLoss` and backward, Poincaré, 512 × 32, 10 labels": lambda: step(None),
        "the same, `nu=0.5`": lambda: step(0.5),
    }.items():
        with _Counter() as counter:
            sys.setprofile(counter.profile)
            call()
            sys.setprofile(None)
        yield f"| {name} | {counter.calls:,} | {counter.reads} |"
