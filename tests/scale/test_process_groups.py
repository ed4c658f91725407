"""What a call leaves behind in a process group, and the device on which it sends."""

import contextlib
import os
import pathlib
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchmeb
from torchmeb._scale.ranks import Ranks

THREADS = pathlib.Path("/proc/self/task")


def gloo_threads():
    return sum("gloo" in name.read_text() for name in THREADS.glob("*/comm"))


def solve_and_destroy(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    points = torch.arange(12.0).view(6, 2).add(rank).requires_grad_()
    loss = torchmeb.nn.RadiusLoss(sync_dist=True)(points, torch.arange(6) % 2)
    (loss + torchmeb.distributed.enclosing_ball(points).radius).backward()
    torchmeb.streaming_ball([points], sync_dist=True)
    del loss
    assert gloo_threads() > 0
    dist.destroy_process_group()
    assert gloo_threads() == 0


@pytest.mark.skipif(not THREADS.is_dir(), reason="reads the names of threads as Linux lists them")
def test_destroying_the_group_ends_its_threads(tmp_path):
    torch.multiprocessing.spawn(solve_and_destroy, (tmp_path / "store",), nprocs=2)


@pytest.mark.parametrize(
    ("backend", "device", "expected"),
    [("cuda:nccl", "cuda:1", 1), ("cuda:nccl", "cpu", None), ("cpu:gloo,cuda:nccl", "cuda:1", None)],
)
def test_messages_and_errors_travel_on_the_points_device(monkeypatch, backend, device, expected):
    current, used = [], []

    @contextlib.contextmanager
    def device_index(index):
        current.append(index)
        yield
        current.pop()

    def gather(messages, message, group):
        used.append(current[-1])
        messages[:] = [message, message]

    monkeypatch.setattr(torch.accelerator, "device_index", device_index)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backend)
    monkeypatch.setattr(dist, "all_gather_object", gather)
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    points = mock.Mock(torch.Tensor, device=torch.device(device))

    assert Ranks().follow([points]).share("a call", 7) == [7, 7]
    with pytest.raises(TypeError, match="On rank 0"):
        torchmeb.distributed.enclosing_ball(points)
    assert used == [expected, expected]
