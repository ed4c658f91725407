"""Run tasks in worker processes, since only a kill ends a call that hangs in compiled code."""

import collections
import multiprocessing
import multiprocessing.connection
import time
import traceback
from typing import NamedTuple

import torch


class Failure(NamedTuple):
    kind: str
    """Either "hang" or "crash"."""
    detail: str


def supervise(function, tasks, workers, patience):
    """Yield each task with its result, or a `Failure` if it raises, dies or outlasts `patience` seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchmeb"])
    waiting, busy = collections.deque(tasks), {}

    def assign(process=None, pipe=None):
        if process is None:
            pipe, far_end = context.Pipe()
            process = context.Process(target=_serve, args=(function, far_end), daemon=True)
            process.start()
            far_end.close()
            pipe.recv()  # starting up is not on the clock
        pipe.send(waiting[0])
        busy[pipe] = (process, waiting.popleft(), time.monotonic() + patience)

    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                assign()
            soonest = min(deadline for *_, deadline in busy.values())
            multiprocessing.connection.wait(busy, max(soonest - time.monotonic(), 0))
            for pipe, (process, task, deadline) in list(busy.items()):
                if not pipe.poll() and time.monotonic() < deadline:
                    continue
                try:
                    result = pipe.recv() if pipe.poll() else Failure("hang", f"no answer in {patience} s")
                except (EOFError, ConnectionError):
                    result = Failure("crash", "the process died")
                del busy[pipe]
                if waiting and not isinstance(result, Failure):
                    assign(process, pipe)
                else:
                    process.kill()
                yield task, result
    finally:
        for process, *_ in busy.values():
            process.kill()


def _serve(function, pipe):
    torch.set_num_threads(1)
    pipe.send(None)
    while True:
        task = pipe.recv()
        try:
            pipe.send(function(task))
        except Exception:
            pipe.send(Failure("crash", traceback.format_exc()))
