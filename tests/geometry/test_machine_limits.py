"""What the machine allows: a container's memory, and a device's dtypes."""

import types

import pytest
import torch

from torchmeb._numerics.dtypes import widest_dtype
from torchmeb._numerics.memory import cgroup_limits


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/", {"memory.max": "700\n"}, [700]),
        ("0::/job/step", {"job/step/memory.max": "max\n", "job/memory.max": "500\n", "other/memory.max": "1"}, [500]),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step",
            {"memory/job/step/memory.limit_in_bytes": "900\n", "memory/job/memory.limit_in_bytes": "300\n"},
            [900, 300],
        ),
        ("4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": "400\n"}, [400]),
        (None, {}, []),
    ],
    ids=["version-2", "version-2-nested", "version-1-nested", "version-1-container", "no-groups"],
)
def test_memory_limits_are_read_from_every_enclosing_group(tmp_path, membership, files, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == limits


@pytest.mark.parametrize(("has_fp64", "dtype"), [(True, torch.float64), (False, torch.float32)])
def test_an_xpu_is_asked_whether_it_has_float64(monkeypatch, has_fp64, dtype):
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda device: types.SimpleNamespace(has_fp64=has_fp64))
    assert widest_dtype(torch.device("xpu")) == dtype
