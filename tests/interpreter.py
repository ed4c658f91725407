"""Triton's interpreter runs the GPU kernels on CPU tensors. These make it quicker, and more like a GPU."""

import contextlib
import dataclasses
import functools
import os
from unittest import mock

import numpy as np


def is_on():
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def speed_up():
    """Spare the interpreter two chores that change no result, and take most of its time."""
    import triton.language as tl
    from triton.runtime import interpreter

    # It works out whether each integer operation overflows, for an assertion that is off.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)

    # It replaces the whole language at each call of a device function, though the replacements stay in place.
    original = interpreter.InterpretedFunction.__call__

    def call(function, *arguments, **keywords):
        if tl.core.is_builtin(tl.core.where):
            return original(function, *arguments, **keywords)
        return function.rewrite()(*arguments, **keywords)

    interpreter.InterpretedFunction.__call__ = call


class Accesses:
    """The addresses that have been read and written by some group of threads."""

    def __init__(self):
        self.read = set()
        self.written = set()

    def conflicts(self, addresses, writes):
        return not addresses.isdisjoint(self.written) or (writes and not addresses.isdisjoint(self.read))

    def add(self, addresses, writes):
        (self.written if writes else self.read).update(addresses)


class RaceDetector:
    """Any thread may hold any element. So a write must have a barrier between it and any other access to its
    address in the same program, and no other program of the launch may touch that address at all."""

    def start_launch(self, *grid):
        self.other_programs = Accesses()
        self.program = Accesses()

    def start_program(self, *position):
        self.other_programs.add(self.program.read, False)
        self.other_programs.add(self.program.written, True)
        self.program = Accesses()
        self.barrier()

    def barrier(self):
        self.since_barrier = Accesses()

    def load(self, pointers, mask, *_):
        self._access(pointers, mask, False)

    def store(self, pointers, values, mask, *_):
        self._access(pointers, mask, True)

    def _access(self, pointers, mask, writes):
        starts = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)]
        assert not writes or len(np.unique(starts)) == len(starts), "two threads write one address"
        addresses = set(starts.tolist())
        if pointers.get_element_ty().primitive_bitwidth == 64:  # scratch memory is also read in halves
            addresses.update((starts + 4).tolist())
        assert not self.since_barrier.conflicts(addresses, writes), "a race between threads"
        assert not self.other_programs.conflicts(addresses, writes), "a race between programs"
        self.since_barrier.add(addresses, writes)
        self.program.add(addresses, writes)


@contextlib.contextmanager
def like_a_gpu():
    """Fail on a race. Add from last to first, and let float32's division, roots, exp and log be off by 2 ulps."""
    if not is_on():
        yield
        return
    from triton.runtime import interpreter

    builder = interpreter.interpreter_builder
    detector = RaceDetector()
    watchers = {
        "set_grid_dim": detector.start_launch,
        "set_grid_idx": detector.start_program,
        "create_barrier": detector.barrier,
        "create_masked_load": detector.load,
        "create_masked_store": detector.store,
    }
    replacements = {name: _watched(getattr(builder, name), watcher) for name, watcher in watchers.items()}
    for name in ("create_fdiv", "create_sqrt", "create_exp", "create_log"):
        replacements[name] = _approximate(getattr(builder, name))
    with mock.patch.multiple(builder, **replacements), mock.patch.object(interpreter.ReduceOps, "sum", _serial_sum):
        yield


def _watched(operation, watcher):
    def call(*arguments):
        watcher(*arguments)
        return operation(*arguments)

    return call


def _approximate(operation):
    def call(*arguments):
        result = operation(*arguments)
        if result.data.dtype == np.float32:
            # Like a GPU's, the error depends on the value alone, and spares a power of two.
            bits = result.data.view(np.int32)
            inexact = np.isfinite(result.data) & (bits & 0x7FFFFF > 2) & (bits & 0x7FFFFF < 0x7FFFFD)
            result.data = (bits + inexact * (bits % 5 - 2)).astype(np.int32).view(np.float32)
        return result

    return call


def _serial_sum(reduction, values):
    data = values.handle.data
    total = np.cumsum(np.flip(data, reduction.axis), reduction.axis).take(-1, reduction.axis or 0)
    return reduction.to_tensor(total, values.dtype)
