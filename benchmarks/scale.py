"""Print the tables of docs/scale.md: a stream from disk, and the traffic between ranks.

    python benchmarks/scale.py

The points are Gaussian. The stream's file, 1.3 GB, lives in a temporary folder.
"""

import argparse
import concurrent.futures
import datetime
import multiprocessing
import os
import pathlib
import sys
import tempfile
import time
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

import torchmeb

WIDTH, BATCH = 32, 2**16
POINT_BYTES = 4 * WIDTH


def gaussian(count, seed):
    return np.random.default_rng(seed).standard_normal((count, WIDTH), dtype=np.float32)


def write_points(path, count):
    with path.open("wb") as file:
        for start in range(0, count, BATCH):
            gaussian(min(BATCH, count - start), start).tofile(file)


def read_points(path):
    """Plain reads. The pages of a memory map would count as resident, though nothing allocated them."""
    with path.open("rb") as file:
        while len(batch := np.fromfile(file, np.float32, BATCH * WIDTH)):
            yield batch.reshape(-1, WIDTH)


def peak_megabytes():
    status = pathlib.Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would report the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure_stream(path, threads):
    """Runs in a fresh process, whose peak so far is that of the imports."""
    torch.set_num_threads(threads)
    imported = peak_megabytes()
    torchmeb.streaming_ball([gaussian(100, 0)])  # loading the kernel counts for memory, but not for time
    start = time.perf_counter()
    ball = torchmeb.streaming_ball(lambda: read_points(path))
    seconds, megabytes = time.perf_counter() - start, peak_megabytes() - imported

    whole = torchmeb.enclosing_ball(np.fromfile(path, np.float32).reshape(-1, WIDTH))
    require_agreement(ball, whole)
    return f"{int(ball.steps)} | {seconds:.1f} s | {megabytes:.0f} MB | {ball.gap / ball.radius:.0e}"


def require_agreement(ball, whole):
    if ball.status != torchmeb.Status.OK or abs(ball.radius - whole.radius) > 1e-6 * whole.radius:
        raise RuntimeError(f"Got {ball}, but all the points in memory give radius {whole.radius}.")


def measure_traffic(rank, ranks, store, counts):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", datetime.timedelta(minutes=5), ranks, rank)
    for count in counts:
        points = torch.from_numpy(gaussian(count, 0))
        shard = points.tensor_split(ranks)[rank].clone().requires_grad_()
        with (
            mock.patch.object(dist.distributed_c10d, "all_gather", wraps=dist.all_gather) as gather,
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
        ):
            ball = torchmeb.distributed.enclosing_ball(shard)
            ball.radius.backward()
        forward = sum(part.nbytes for call in gather.call_args_list for part in call.args[0])
        backward = sum(call.args[0].nbytes for call in reduce.call_args_list)
        if rank == 0:
            require_agreement(ball, torchmeb.enclosing_ball(points))
            sizes = " | ".join(f"{size / 1e3:,.0f} kB" for size in (forward, backward, count * POINT_BYTES))
            print(f"| {ranks} | {count:,} | {int(ball.steps)} | {gather.call_count} | {sizes} |", flush=True)
    dist.destroy_process_group()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--points", type=int, default=10**7, help="the size of the largest stream")
    parser.add_argument("--threads", type=int, default=1, help="for the stream")
    options = parser.parse_args()
    torchmeb.enclosing_ball(gaussian(100, 0))  # fills the kernel's cache

    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "points"
        print("| points | file | passes | time | peak memory above the import | gap / radius |")
        print("|---:" * 6 + "|")
        for count in (options.points // 100, options.points // 10, options.points):
            write_points(path, count)
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                figures = pool.submit(measure_stream, path, options.threads).result()
            print(f"| {count:,} | {count * POINT_BYTES / 1e6:,.0f} MB | {figures} |", flush=True)

        print("\n| ranks | points in all | rounds | collectives | forward | backward | all the points |")
        print("|---:" * 7 + "|", flush=True)
        counts = [options.points // share for share in (1000, 100, 10)]
        for ranks in (2, 4, 8):
            store = pathlib.Path(folder) / f"store-{ranks}"
            torch.multiprocessing.spawn(measure_traffic, (ranks, store, counts), ranks)


if __name__ == "__main__":
    main()
