import importlib
from pathlib import Path

import pytest
import torch


@pytest.fixture
def example(monkeypatch):
    """Imports a module of `examples/`. The scripts seed torch's generator, so it is restored afterwards."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield importlib.import_module
