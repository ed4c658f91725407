import contextlib
import os
import pathlib

import interpreter
import pytest
import torch

REFERENCE_DATA = pathlib.Path(os.environ.get("TORCHMEB_DATA", pathlib.Path(__file__).parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the shared suite puts its tensors, such as cuda")


def pytest_configure(config):
    config.addinivalue_line("markers", "not_interpreted: its Triton rows take too long without a GPU")
    # Triton reads this when it is imported, which torch's compiler may do. Only backend="triton" is affected.
    if config.getoption("--device") == "cpu":
        os.environ.setdefault("TRITON_INTERPRET", "1")
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
        torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    if interpreter.is_on():
        items[:] = [
            item for item in items if not ("triton" in item.name and item.get_closest_marker("not_interpreted"))
        ]


def pytest_runtest_setup(item):
    if "triton" in item.nodeid:
        pytest.importorskip("triton")
        if interpreter.is_on():
            interpreter.speed_up()


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def on_device(device):
    """Make the test's tensors and manifolds on the chosen device. The shared suite uses this throughout."""
    with contextlib.nullcontext() if device.type == "cpu" else device:
        yield


@pytest.fixture
def any_device_is_a_gpu(monkeypatch):
    """Triton's kernels are the default, as if they had passed their check."""
    monkeypatch.setattr("torchmeb.solvers.triton.is_gpu", lambda device: True)
    monkeypatch.setattr("torchmeb.solvers.self_check._can_check", lambda device: False)


@pytest.fixture
def reference_data():
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the public reference data is absent; set TORCHMEB_DATA to its folder")
    return REFERENCE_DATA


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
