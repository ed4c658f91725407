"""What can stop the CPU kernels from starting: the cache, Numba's private interfaces, and the one fallback.

A real kernel takes seconds to compile. So these tests copy the machinery into a package with one tiny kernel.
"""

import errno
import pathlib
import runpy
import subprocess
import sys
import zipfile

import numba
import pytest
import torch

from torchmeb import Exact, enclosing_ball
from torchmeb.solvers import numba as numba_backend
from torchmeb.solvers import select
from torchmeb.solvers.numba import forward
from torchmeb.solvers.numba.runtime import cache, internals, jit

FILES = {
    "__init__.py": "",
    "solvers/__init__.py": "",
    "solvers/backend.py": "class Unavailable(RuntimeError): ...",
    "solvers/limits.py": "OFFSET = 100",
    "solvers/numba/__init__.py": "",
    "solvers/numba/parts/__init__.py": "",
    "solvers/numba/parts/inner.py": """
from torchmeb.solvers.limits import OFFSET
from torchmeb.solvers.numba.runtime.jit import stage


@stage()
def inner(rows, i):
    return OFFSET + 1 * rows[i:][0, 1] + rows[i][0]
""",
    "solvers/numba/runtime/__init__.py": "",
    "solvers/numba/runtime/openmp.py": "",  # one thread does not need it, and it would import torch
    "solvers/numba/outer.py": """
from torchmeb.solvers.numba.runtime.jit import kernel
from torchmeb.solvers.numba.parts.inner import inner
from torchmeb.solvers.numba.runtime.threads import advance


@kernel
def outer(rows, queue):
    total = 0.0
    while advance(queue):
        rows[queue.item, 0] += 1
        total += inner(rows, queue.item)
    return total
""",
} | {
    f"solvers/numba/runtime/{name}.py": pathlib.Path(jit.__file__).with_name(f"{name}.py").read_text("utf-8")
    for name in ("cache", "internals", "jit", "threads", "views")
}
PROGRAM = """
import os, sys
sys.path.insert(0, "libraries.zip")
os.environ["NUMBA_CACHE_DIR"] = os.path.abspath("cache")
{}
import numpy as np
from numba.core import event
from torchmeb.solvers.numba import outer
from torchmeb.solvers.numba.runtime import threads
with event.install_recorder("numba:compile") as compiled:
    (total,) = threads.run(lambda queue: outer.outer(np.array([[1.0, 2.0], [3.0, 4.0]]), queue), 2, 1, 1, False)
print(total, bool(compiled.buffer))
"""
WITHOUT_INTERNALS = "from numba.core import codegen; del codegen.JITCodeLibrary"


def run_from_a_zip(folder, before="", change=("", "")):
    """The tiny kernel's result in a new process, and whether that had to compile it."""
    with zipfile.ZipFile(folder / "libraries.zip", "w") as archive:
        for name, text in FILES.items():
            archive.writestr(f"torchmeb/{name}", text.replace(*change))
    done = subprocess.run([sys.executable, "-c", PROGRAM.format(before)], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    total, compiled = done.stdout.split()
    return float(total), compiled == "True"


def test_neither_damaged_nor_outdated_machine_code_runs(tmp_path):
    assert run_from_a_zip(tmp_path) == (212, True)
    (file,) = (tmp_path / "cache" / "torchmeb").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert run_from_a_zip(tmp_path) == (212, True)
    assert run_from_a_zip(tmp_path) == (212, False)
    assert run_from_a_zip(tmp_path, change=("1 * rows", "2 * rows")) == (218, True)
    assert run_from_a_zip(tmp_path, change=("OFFSET = 100", "OFFSET = 200")) == (412, True)


def test_without_a_private_interface_the_public_way_compiles_and_caches(tmp_path, monkeypatch):
    for variable in ("HOME", "XDG_CACHE_HOME"):  # where Numba keeps what comes from a zip
        monkeypatch.setenv(variable, str(tmp_path))
    assert run_from_a_zip(tmp_path, WITHOUT_INTERNALS) == (212, True)
    assert run_from_a_zip(tmp_path, WITHOUT_INTERNALS) == (212, False)
    assert run_from_a_zip(tmp_path, WITHOUT_INTERNALS, change=("1 * rows", "2 * rows")) == (218, True)
    assert not (tmp_path / "cache" / "torchmeb").exists()


@pytest.mark.parametrize(
    "name",
    [
        "codegen.JITCodeLibrary",
        "codegen.CPUCodeLibrary._optimize_final_module",
        "compiler.Compiler",
        "compiler.CompileResult._rebuild",
        "caching.NullCache.save_overload",
        "options.DefaultOptions.no_cfunc_wrapper",
        "typing.templates.AttributeTemplate",
    ],
)
def test_a_missing_private_interface_is_noticed(name, monkeypatch):
    if name.startswith("caching"):  # its abstract base has the method too
        monkeypatch.setattr("numba.core.dispatcher.NullCache", object)
    elif name.startswith("options"):  # the processor's options copy them
        monkeypatch.setattr("numba.core.registry.CPUTarget.options", object)
    else:
        monkeypatch.delattr(f"numba.core.{name}")
    with pytest.raises(AttributeError):
        runpy.run_path(internals.__file__)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    folders = [tmp_path / "package", tmp_path / "user"]
    monkeypatch.setattr(cache, "_folders", lambda chosen: folders)
    monkeypatch.setattr(cache, "_has_warned", False)
    return folders


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-1], lambda data: bytes(len(data)), lambda data: data.replace(b"co", b"cp")],
    ids=["empty", "cut off", "zeros", "one bit"],
)
def test_a_damaged_entry_counts_as_absent_and_is_replaced(folders, damage):
    cache.write("entry", b"machine code", "")
    (folders[0] / "entry").write_bytes(damage((folders[0] / "entry").read_bytes()))
    assert cache.read("entry", "") is None
    cache.write("entry", b"machine code", "")
    assert cache.read("entry", "") == b"machine code"
    (folders[0] / "entry").rename(folders[0] / "another")
    assert cache.read("another", "") is None


def test_a_read_only_folder_is_read_and_the_next_takes_what_it_lacks(folders, monkeypatch):
    cache.write("built", b"1", "")
    is_writable = cache._is_writable  # permissions would not stop root
    monkeypatch.setattr(cache, "_is_writable", lambda folder: folder != folders[0] and is_writable(folder))
    cache.write("later", b"2", "")
    assert (cache.read("built", ""), cache.read("later", "")) == (b"1", b"2")
    assert [file.name for file in folders[1].iterdir()] == ["later"]


def double(number):
    return 2 * number


@pytest.mark.parametrize("cause", ["No space left", "none of these folders is writable"])
def test_a_kernel_that_cannot_be_saved_runs_and_warns_once(folders, monkeypatch, cause):
    def fill_the_disk(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, cause)

    if cause == "No space left":
        monkeypatch.setattr(pathlib.Path, "write_bytes", fill_the_disk)
    else:
        for folder in folders:
            folder.touch()
    compiled = jit.kernel(double)
    with pytest.warns(RuntimeWarning, match=f"{cause}.*NUMBA_CACHE_DIR") as caught:
        assert (compiled(2), compiled(0.25)) == (4, 0.5)
    assert len(caught) == 1
    assert not list(folders[0].parent.glob("*/*"))


def untypable(*arguments):
    return object()


def stop_the_kernels(cause, monkeypatch):
    if cause == "NUMBA_DISABLE_JIT":
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    elif cause == "cannot be imported.*numba":
        monkeypatch.setitem(sys.modules, "numba", None)
    elif cause == "cannot be imported.*forward":
        monkeypatch.setitem(sys.modules, forward.__name__, None)
    else:
        monkeypatch.setattr(forward, "solve", lambda problem: jit.kernel(untypable)())


@pytest.mark.parametrize(
    "cause", ["NUMBA_DISABLE_JIT", "cannot be imported.*numba", "cannot be imported.*forward", "cannot compile"]
)
def test_whatever_stops_the_kernels_gives_the_ball_and_one_warning(cause, monkeypatch):
    monkeypatch.setattr(select, "_unavailable", {})
    numba_backend._load.cache_clear()
    stop_the_kernels(cause, monkeypatch)
    points = torch.tensor([[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]], requires_grad=True)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        (enclosing_ball(points).radius + enclosing_ball(points[:2]).radius).backward()
    assert len(caught) == 1
    torch.testing.assert_close(points.grad, torch.tensor([[-0.6, -0.8], [0.6, 0.8], [0, 0]]))
    with pytest.raises(RuntimeError, match=cause):
        enclosing_ball(points, solver=Exact(backend="numba"))
