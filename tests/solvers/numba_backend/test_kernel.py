"""The compiled kernel among threads, processes and signals."""

import collections
import concurrent.futures
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import geoopt
import numba
import numpy as np
import pytest
import torch
from geometries import KERNEL_CASES, TORCH, label, randn

from torchmeb import Exact, Geodesic, Hyperbolic, Status, enclosing_ball, grouped_balls
from torchmeb._numerics import memory
from torchmeb.solvers.numba import launch
from torchmeb.solvers.numba.hard_ball import solve as kernel
from torchmeb.solvers.numba.sets import DECLINED, Balls

pytestmark = pytest.mark.usefixtures("two_threads")


@pytest.mark.parametrize("case", KERNEL_CASES, ids=label)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_threads_share_one_large_set(case, dtype):
    points, mask = case.embed(randn(200_000, 3).clamp(-3.5, 3.5) * 0.8).to(dtype), randn(200_000, seed=1) > -1
    points[~mask] = torch.nan
    ball = enclosing_ball(points, case.manifold(), mask=mask)
    expected = enclosing_ball(points.double(), case.manifold(), mask=mask, solver=TORCH)
    assert ball.radius.item() - ball.gap.item() <= expected.radius.item()
    assert expected.radius - expected.gap <= ball.radius.item()
    assert ball.gap <= (1e-11 if dtype == torch.float64 else 1e-6) * ball.radius
    torch.testing.assert_close(ball.center, expected.center.to(dtype))


def test_the_rare_cases_of_a_large_set():
    points = torch.ones(300_000, 2, dtype=torch.float64)
    assert enclosing_ball(points).radius == 0
    assert enclosing_ball(points, mask=points[:, 0] < 0).status == Status.EMPTY
    points[123_457] = 3
    assert enclosing_ball(points).center.tolist() == [2, 2]
    points[0], points[234_567, 1] = 0, torch.inf
    with pytest.raises(ValueError, match="point 234567"):
        enclosing_ball(points)


@pytest.mark.parametrize("shape", [(1, 300_000, 3), (4, 20_000, 8), (1, 20_000, 40)])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-6])
def test_nearly_cospherical_points(shape, noise):
    points = torch.nn.functional.normalize(randn(*shape), dim=-1) * (1 - noise * randn(*shape[:2], 1, seed=1).abs())
    ball = enclosing_ball(points)
    assert ((points - ball.center[:, None]).norm(dim=-1) <= ball.radius[:, None]).all()
    assert ((ball.radius - ball.gap <= 1) & (ball.gap < 1e-12)).all()


@pytest.mark.parametrize("count", [1, 2])
def test_it_uses_no_more_threads_than_torch(count, monkeypatch):
    used, solve_sets = set(), kernel.solve_sets
    monkeypatch.setattr(kernel, "solve_sets", lambda *own, **_: used.add(threading.get_ident()) or solve_sets(*own))
    torch.set_num_threads(count)
    enclosing_ball(randn(8000, 200, 16))
    assert len(used) == count


def test_python_threads_may_call_at_once():
    batches = [randn(300, 100, 8, seed=seed) for seed in range(8)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        balls = list(pool.map(enclosing_ball, batches))
    for ball, points in zip(balls, batches, strict=True):
        assert torch.equal(ball.center, enclosing_ball(points).center)


def radii_on_two_threads(points):
    torch.set_num_threads(2)
    return enclosing_ball(points).radius


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_after_the_parent_has_used_its_threads():
    batches = list(randn(4, 300, 100, 8))
    expected = [enclosing_ball(points).radius for points in batches]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    loader = torch.utils.data.DataLoader(batches, batch_size=None, collate_fn=radii_on_two_threads, **options)
    torch.testing.assert_close(list(loader), expected, rtol=0, atol=0)


def run_python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=True,
    ).stdout


@pytest.mark.skipif(sys.platform != "linux", reason="only there do the kernels run on torch's threads")
def test_a_child_that_first_imports_torchmeb_after_a_fork_does_not_wait_for_its_parents_threads():
    enclosing_ball(randn(4, 3))  # so that the child need not compile
    code = """
import os, signal, torch
torch.set_num_threads(2)
points = torch.eye(8, dtype=torch.float64).repeat(2000, 2, 1) + 1
if os.fork() == 0:
    signal.alarm(120)
    import torchmeb
    print(torchmeb.enclosing_ball(points, check=False).radius.max().item() ** 2, flush=True)
    os._exit(0)
os.wait()
"""
    assert float(run_python(code)) == pytest.approx(7 / 8)


def test_an_error_on_any_thread_reaches_the_caller(two_threads, monkeypatch):
    def fail_unless_main(*arguments, variant):
        if threading.get_ident() != threading.main_thread().ident:
            has_failed.set()
            raise MemoryError
        has_failed.wait(60)
        return 0

    has_failed = threading.Event()
    monkeypatch.setattr(kernel, "solve_sets", fail_unless_main)
    with pytest.raises(MemoryError):
        enclosing_ball(randn(300, 100, 8))


def test_calls_of_one_variant_have_the_same_types(monkeypatch):
    """Such calls skip Numba's own check, so a whole number in one of them would truncate the others' fractions."""
    types, run = collections.defaultdict(set), launch.run

    def record(job, make_workspace, *sizes):
        types[job.kernel, job.variant].add(numba.typeof((*job.arguments, make_workspace())))
        return run(job, make_workspace, *sizes)

    monkeypatch.setattr(launch, "run", record)
    points = randn(12, 3).div(4).requires_grad_()
    manifolds = [None, geoopt.Scaled(geoopt.Euclidean(1), 2), Hyperbolic(1), Hyperbolic(0.3), geoopt.Stereographic(0)]
    solvers = [Exact(), Exact(tol=1, max_steps=np.int32(50)), Geodesic(5, 1), Geodesic(5, 0.3)]
    kinds = [{"nu": 1}, {"nu": 0.5}, {"radii": torch.ones(12, dtype=torch.int64)}, {"sample_weight": torch.arange(12)}]
    for manifold, options in itertools.product(manifolds, kinds + [{"solver": solver} for solver in solvers]):
        enclosing_ball(points, manifold, check=False, **options).center.sum().backward()
        grouped_balls(points, torch.arange(12) % 2, manifold, check=False, **options).radius.sum().backward()
    assert {len(own) for own in types.values()} == {1}


@pytest.mark.parametrize("options", [{}, {"nu": 0.5}], ids=["hard", "nu"])
def test_a_workspace_that_cannot_fit_is_refused(options, monkeypatch):
    points = randn(700, 600)  # 3.2 MiB
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_host_memory", lambda: 2**23)
    with pytest.raises(MemoryError, match=r"workspace for the largest set.*streaming_ball"):
        enclosing_ball(points, **options)


def test_a_later_process_uses_the_cache():
    enclosing_ball(randn(5, 2))
    code = """
import sys, torchmeb
print("numba" in sys.modules)
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    torchmeb.enclosing_ball([[0.0], [1.0]])
print(len(compiled.buffer))
"""
    assert run_python(code).split() == ["False", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_solve(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    statuses, solve_sets = [], kernel.solve_sets

    def interrupt_once_started(queue):
        while queue.next_item[0] == 0:
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def interrupted(*values, variant):
        threading.Thread(target=interrupt_once_started, args=values[-1:], daemon=True).start()
        solve_sets(*values)
        statuses.append(next(value for value in values if isinstance(value, Balls)).statuses.item())
        return 1

    monkeypatch.setattr(kernel, "solve_sets", interrupted)
    with pytest.raises(KeyboardInterrupt):
        enclosing_ball(torch.nn.functional.normalize(randn(5000, 2000), dim=-1))
    assert statuses == [DECLINED]


def test_a_thread_may_go_on_after_the_main_one_has_ended():
    code = """
import threading, torch, torchmeb
torch.set_num_threads(2)
points = torch.tensor([[0.0, 0.0], [6.0, 8.0]], dtype=torch.float64).repeat(2000, 50, 1)
torchmeb.enclosing_ball(points)
def work():
    threading.main_thread().join()
    torch.set_num_threads(2)
    print(torchmeb.enclosing_ball(points).radius.mean().item())
threading.Thread(target=work).start()
"""
    assert float(run_python(code)) == pytest.approx(5)


def test_the_command_fills_the_cache_for_every_kind_of_call():
    subprocess.run([sys.executable, "-m", "torchmeb.solvers.numba", "--dtype", "float64"], check=True, timeout=900)
    code = """
import geoopt, torch, torchmeb
from numba.core import event
torch.set_num_threads(2)
with event.install_recorder("numba:compile") as compiled:
    for shape in [(2, 9, 3), (2, 9, 200), (1, 200_000, 3)]:
        points = (torch.rand(shape, dtype=torch.float64) / 20).requires_grad_()
        for options in [{}, {"nu": 0.1}, {"radii": points[..., 0]}, {"solver": torchmeb.Geodesic(3)}]:
            ball = torchmeb.enclosing_ball(points, geoopt.PoincareBall(), mask=points[..., 0] > 0, **options)
            (ball.radius.sum() + ball.center.sum()).backward()
print(len(compiled.buffer))
"""
    assert run_python(code).strip() == "0"
