"""Try a GPU kernel against the torch back end before it is trusted with a user's points.

Compilers and drivers differ from one machine to the next, so each device tries each kind of call once, on a sample
that has the call's own options and dtypes. The reference runs on the CPU, in float64.
"""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeb.geometry.base import Model
from torchmeb.geometry.recognition import Spec, model_of, unscaled_spec
from torchmeb.solvers import torch as torch_backend
from torchmeb.solvers import triton as triton_backend
from torchmeb.solvers.options import Exact, Geodesic
from torchmeb.solvers.problem import Problem, Solution
from torchmeb.solvers.tables import Pairs, by_formula
from torchmeb.solvers.triton import shapes
from torchmeb.status import Status

AGREEMENT = {torch.float64: 1e-7, torch.float32: 2e-3, torch.float16: 4e-3, torch.bfloat16: 2e-2}
"""As a share of the largest entry: far above rounding, and far below what a broken kernel would give."""
LEAST_SIZE = 0.1
"""The samples' results are of order 1. A smaller one has cancelled, and has the error of its terms."""
SETS = 5
"""A large one, a small one, an invalid one, a single point and an empty one."""
SET_SIZE = 100
"""More points than a tile has rows, and than the first working set has slots."""
SMALL_SET_SIZE = 12
WIDEST = 300
"""Wider points get the same kernels as these, which already span several tiles."""
TABLE_SIDE = 20
WALK_STEPS = 50
WALK_AGREEMENT = 0.1
"""Rounding breaks Algorithm 1's ties, after which two right walks part."""
CURVATURE = 0.7
SCALE = 1.5
NU = 0.37
THREAD_NAME = "torchmeb-self-check"
OUT_OF_MEMORY = re.compile("out of memory|allocate memory", re.IGNORECASE)
"""Only torch's allocator has a class for this. Triton's driver, CUDA's runtime and the system say it in words."""

_verdicts: dict[Hashable, str | None] = {}


class _Space(NamedTuple):
    spec: Spec
    width: int
    """Of the sample, which stands for all widths of its layout."""
    parameter_dtypes: tuple[torch.dtype, ...]

    def samples(self, *shape: int) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Points about a radius of curvature across, and the manifold's tensors, for each sign of the curvature."""
        model = model_of(self.spec)
        name, own_count = unscaled_spec(self.spec)
        spatial = _noise(*shape, self.width) / math.sqrt(self.width)
        height = (1 + spatial.square().sum(-1, keepdim=True)).sqrt()
        if model == Model.STEREOGRAPHIC:
            points = spatial / (1 + height)
            choices = [-CURVATURE, CURVATURE] if name == "stereographic" else [-CURVATURE]
        elif model == Model.SPHERE:
            points = torch.nn.functional.normalize(torch.cat([height, spatial[..., 1:]], -1), dim=-1)
            choices = [1.0]
        else:  # a hyperboloid's k is 1/4, which every dtype holds exactly
            points = (torch.cat([height, spatial], -1) if model == Model.LORENTZ else spatial) / 2
            choices = [0.25]
        for own in choices:
            values = itertools.chain([own] * own_count, itertools.repeat(SCALE))
            yield points, [torch.tensor(next(values), dtype=dtype) for dtype in self.parameter_dtypes]


class _Kind(NamedTuple):
    """The calls that run the same compiled code down the same branches."""

    space: _Space
    dtypes: tuple[torch.dtype | None, ...]
    """Of the points, the mask, the radii, the caps and the offsets. None for what is absent."""
    step_size: Any
    """Algorithm 1's, or None for the exact solver."""
    has_nu: bool
    reports_objective: bool
    set_size: int


def ball_fault(problem: Problem) -> str | None:
    """What is wrong with the kernels for this call, or None."""
    points, solver = problem.points, problem.solver
    layout = shapes.layout_for(shapes.width_of(problem.model, points.shape[2:]), points.dtype)
    width = int(min(layout.widest, WIDEST))
    set_size = SET_SIZE if points.shape[1] > shapes.WARP else min(SET_SIZE, SMALL_SET_SIZE)
    if shapes.is_scanned(problem):  # the least that is scanned in this layout
        narrower = [other.widest for other in shapes.LAYOUTS if other.widest < layout.widest]
        width, set_size = int(max(narrower, default=width - 1)) + 1, shapes.LARGE_SET
    step_size = None
    if isinstance(solver, Geodesic):
        step_size = solver.step_size if isinstance(solver.step_size, str) else 0.1
    tensors = (points, problem.mask, problem.radii, problem.caps, problem.offsets)
    kind = _Kind(
        _Space(problem.spec, width, tuple(tensor.dtype for tensor in problem.parameters)),
        tuple(None if tensor is None else tensor.dtype for tensor in tensors),
        step_size,
        problem.nu is not None,
        problem.reports_objective,
        set_size,
    )
    return fault(_try_balls, points.device, kind)


def table_fault(pairs: Pairs) -> str | None:
    space = _Space(pairs.spec, TABLE_SIDE, tuple(tensor.dtype for tensor in pairs.parameters))
    same = pairs.x is pairs.y and not pairs.paired
    return fault(_try_table, pairs.x.device, space, pairs.x.dtype, pairs.y.dtype, pairs.paired, same)


def sorting_fault(points: Tensor) -> str | None:
    return fault(_try_sorting, points.device, points.dtype)


def fault(trial: Callable[..., None], device: torch.device, *details: Hashable) -> str | None:
    """Why `trial(device, *details)` raised, the one time that it ran to a verdict."""
    if not _can_check(device):
        return None
    key = (trial, device, *details)
    if key not in _verdicts:
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "torchmeb checks a GPU kernel on its first use, which a CUDA graph cannot capture. "
                "Make the same call once before the capture."
            )
        # torch keeps its hooks, modes, transforms and autocast for each thread, so a new one sees none of the user's.
        with ThreadPoolExecutor(1, THREAD_NAME) as thread:
            _verdicts[key] = thread.submit(_verdict, trial, device, *details).result()
    return _verdicts[key]


@functools.cache
def warn_once(device: torch.device, reason: str) -> None:
    warnings.warn(
        f"torchmeb's GPU kernel failed its check on {device}, so slower tensor operations take its place. "
        f"Please report this: {reason}",
        RuntimeWarning,
        stacklevel=2,
    )


def _can_check(device: torch.device) -> bool:
    return triton_backend.is_gpu(device)


def _verdict(trial: Callable[..., None], *arguments: Any) -> str | None:
    try:
        with torch.no_grad():
            trial(*arguments)
    except Exception as error:  # a compiler or a driver may raise anything
        if isinstance(error, (torch.OutOfMemoryError, MemoryError)) or OUT_OF_MEMORY.search(str(error)):
            raise  # that says nothing of the kernel
        return f"{type(error).__name__}: {error}"
    return None


def _try_balls(device: torch.device, kind: _Kind) -> None:
    for problem in _sample_problems(kind):
        moved = problem.with_tensors([None if tensor is None else tensor.to(device) for tensor in problem.tensors()])
        moved.offsets = None if problem.offsets is None else problem.offsets.to(device)
        found = triton_backend.solve(moved).result
        expected = torch_backend.solve(problem).result
        _compare_balls(found, expected, isinstance(problem.solver, Geodesic))
        if isinstance(problem.solver, Geodesic):
            found = expected.map(lambda field: field.to(device), lambda field: field.to(device))

        # An invalid set's NaN would hide the manifold's gradient, so only the last pass uses its ball.
        grad_center, grad_radius = (_noise(*field.shape).to(field) for field in (expected.center, expected.radius))
        used = expected.status != Status.INVALID
        both = (grad_center * used.unsqueeze(-1), grad_radius * used)
        passes: list[tuple[Tensor | None, Tensor | None]] = [both, (None, both[1]), (grad_center, None)]
        for incoming in passes:
            first, second = (None if gradient is None else gradient.to(device) for gradient in incoming)
            own = triton_backend.backward(moved, found, first, second, True).result
            other = torch_backend.backward(problem, expected, *incoming, True).result
            for pair in zip(own.flat(), other.flat(), strict=True):
                _require_close("the gradients", *pair, AGREEMENT[expected.radius.dtype])


def _sample_problems(kind: _Kind) -> Iterator[Problem]:
    dtype, mask_dtype, radii_dtype, caps_dtype, offsets_dtype = kind.dtypes
    n = kind.set_size
    sizes = torch.tensor([n, min(n, SMALL_SET_SIZE), 2, 1, 0][: 1 if n >= shapes.LARGE_SET else SETS])
    if not (mask_dtype or offsets_dtype):
        sizes.fill_(n)
    present = torch.arange(n) < sizes.unsqueeze(-1)
    weights = (_noise(*present.shape).abs() + 0.5) * present
    for points, parameters in kind.space.samples(*present.shape):
        points[2:3, 0] = math.nan
        problem = Problem(
            kind.space.spec,
            Exact() if kind.step_size is None else Geodesic(WALK_STEPS, kind.step_size),
            points.to(dtype),
            mask=present if mask_dtype else None,
            radii=(weights / 8).to(radii_dtype) if radii_dtype else None,
            caps=(weights / (NU * weights.sum(-1, keepdim=True))).to(caps_dtype) if caps_dtype else None,
            parameters=parameters,
            nu=NU if kind.has_nu else None,
            reports_objective=kind.reports_objective,
        )
        if offsets_dtype:
            offsets = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
            problem = problem.map(lambda values: values[present].unsqueeze(0), mask=None, offsets=offsets)
        yield problem


def _compare_balls(found: Solution, expected: Solution, walks: bool) -> None:
    if not torch.equal(found.status.cpu(), expected.status):
        raise ArithmeticError(f"it gave the statuses {found.status.tolist()} for {expected.status.tolist()}")
    _require_close("the radii", found.radius, expected.radius, WALK_AGREEMENT if walks else 0)
    if walks:
        _require_close("the bounds", (found.radius - found.gap).cpu().maximum(expected.radius), expected.radius)
    else:
        _require_close("the centres", found.center, expected.center)
        _require_close("the weights", found.weights, expected.weights)
        _require_close("the gaps", found.gap, expected.gap)


def _try_sorting(device: torch.device, dtype: torch.dtype) -> None:
    points = _noise(1, WIDEST, WIDEST).to(dtype)
    index = (SETS * _noise(1, WIDEST)).long().clamp(-1, SETS - 1)
    numbers, order = index[0].sort(stable=True)
    expected = (order, torch.searchsorted(numbers, torch.arange(SETS + 1)), points[:, order])
    sort = functools.partial(triton_backend.group_calls().sort_points, points.to(device), index.to(device))
    if not all(torch.equal(own.cpu(), other) for own, other in zip(sort(SETS), expected, strict=True)):
        raise ArithmeticError("the points are not sorted by group")
    if not sort(SETS - 1)[-1].isnan().all():
        raise ArithmeticError("a number that is no group went unnoticed")


def _try_table(
    device: torch.device, space: _Space, x_dtype: torch.dtype, y_dtype: torch.dtype, paired: bool, same: bool
) -> None:
    for points, parameters in space.samples(2, TABLE_SIDE):
        leaves = [points[0].to(x_dtype), points[1].to(y_dtype), *parameters]
        x, y, *parameters = (tensor.to(device) for tensor in leaves)
        pairs = Pairs(space.spec, x, x if same else y, parameters, paired)
        found = triton_backend.table_calls().measure(pairs)
        # A point's distance from itself has no slope to compare.
        incoming = (_noise(*found.distances.shape) * (found.distances.cpu() != 0)).to(found.distances.dtype)
        gradients = triton_backend.table_calls().backward(pairs, found.kept, incoming.to(device), learnable=True)

        with torch.enable_grad():
            x, y, *parameters = leaves = [tensor.clone().requires_grad_() for tensor in leaves]
            expected = by_formula(Pairs(space.spec, x, x if same else y, parameters, paired))
        _require_close("the distances", found.distances, expected)
        for own, other in zip(
            gradients, torch.autograd.grad(expected, leaves, incoming, allow_unused=True), strict=True
        ):
            if other is not None:
                _require_close("the gradients", own, other, AGREEMENT[expected.dtype])


def _require_close(name: str, found: Tensor, expected: Tensor, agreement: float = 0) -> None:
    """To that `agreement`, or that of their dtype if it is coarser."""
    limit = max(agreement, AGREEMENT[expected.dtype]) * max(expected.nan_to_num().abs().max().item(), LEAST_SIZE)
    if not torch.allclose(found.cpu(), expected, rtol=0, atol=limit, equal_nan=True):
        raise ArithmeticError(f"it disagrees with the torch back end on {name}")


def _noise(*shape: int) -> Tensor:
    """The same on every machine, and the user's random state is left alone."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
