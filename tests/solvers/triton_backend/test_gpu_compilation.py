"""The kernels compile for real GPUs. This runs in a process of its own, without the interpreter."""

import os
import pathlib
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[3]
SPECIALISATIONS = """
import torch, triton
from unittest import mock
from benchmarks.gpu_kernels import compiling_for, launch_everything

def compilations(**sizes):
    with compiling_for("sm_80"), mock.patch.object(triton.JITFunction, "_do_compile", autospec=True) as compile:
        launch_everything(torch.float32, **sizes)
    return {(call.args[0].__name__, call.args[1]) for call in compile.call_args_list}

first = compilations(width=20, sets=2, n=10)
assert len(first) == 12, len(first)
assert all(compilations(width=20, sets=sets, n=n) == first for sets, n in [(1, 1), (16, 16), (3, 5001)])
assert compilations(width=1, sets=2, n=10) <= first
"""


def run(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("target", "width", "kernel"),
    [("sm_80", 100, "search_balls"), ("sm_90", 44, "certify_balls"), ("gfx942", 20, "pull_back_balls")],
)
def test_a_sample_compiles_without_spills(target, width, kernel):
    sample = ["--dtypes", "float32", "--targets", target, "--widths", str(width), "--kernels", kernel]
    assert f"| {kernel} | float32 | {width} | {target} |" in run("-m", "benchmarks.gpu_kernels", *sample)


def test_a_changing_batch_size_or_n_does_not_recompile():
    pytest.importorskip("triton", minversion="3.5", reason="this watches a method that Triton 3.4 lacks")
    run("-c", SPECIALISATIONS)
