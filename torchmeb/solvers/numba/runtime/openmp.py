"""Run a function on the threads of torch's own OpenMP team.

After each parallel operation, torch's threads spin for some milliseconds before they sleep. Threads of ours would have
to share the cores with them, and a solve that follows a torch operation would take up to twice as long.
"""

import ctypes
import functools
import os
import pathlib
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

_FORKED_WITHOUT_EXEC = 0x40
"""Linux's flag in /proc/self/stat."""
_IMPORTING_PROCESS = os.getpid()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)(lambda job: job())


def is_at_hand(threads: int) -> bool:
    """Whether the caller has a team of this size. Asking for another size would end some of its threads."""
    is_main = threading.current_thread() is threading.main_thread() and not sys.is_finalizing()
    is_whole = threads == torch.get_num_threads()
    return is_main and is_whole and os.getpid() == _IMPORTING_PROCESS and _entry_point() is not None


def run(work: Callable[[], Result], threads: int) -> list[Result]:
    """Call `work` once on each thread, the caller's included. It raises only once all have ended."""
    results: list[Result] = []
    errors: list[BaseException] = []

    def job() -> None:
        try:
            results.append(work())
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    _entry_point()(_CALLBACK, ctypes.py_object(job), threads, 0)
    if errors:
        raise errors[0]
    return results or [work()]  # an interrupt can strike before a job has begun


@functools.cache
def _entry_point() -> Any:
    """What compilers call for a parallel region. None in a forked child, whose team would wait for threads it lacks."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        flags = int(pathlib.Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        return None if flags & _FORKED_WITHOUT_EXEC else ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError, ValueError):
        return None
