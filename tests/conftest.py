import contextlib
import os
import pathlib

import pytest
import torch

REFERENCE_DATA = pathlib.Path(os.environ.get("TORCHMEB_DATA", pathlib.Path(__file__).parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the shared suite puts its tensors, such as cuda")


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
        torch.set_num_threads(1)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def on_device(device):
    """Make the test's tensors and manifolds on the chosen device. The shared suite uses this throughout."""
    with contextlib.nullcontext() if device.type == "cpu" else device:
        yield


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
