"""Newton's method for every exact ball that the active set alone cannot give: any geometry, `nu`, `radii`.

At x, with vᵢ = log_x aᵢ and fᵢ = ‖vᵢ‖², a step z minimises max(fᵢ − 2⟨vᵢ, z⟩) + ⟨z, Hz⟩, where H is the
weighted Hessian of ½d². The dual of that is the simplex program. `nu` caps its weights. `radii` lower each
fᵢ by (R − rᵢ)², for R the best lower bound so far, which rises to the optimum quadratically.

H is never formed. Conjugate gradients find the step for the current support, and the program then runs in a
metric that agrees with H on that step. If the support stays, the step is exactly Newton's.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.norms import norm
from torchmeb._numerics.tensors import combine, dot, nonzero, project, select, take
from torchmeb.geometry.base import Chart, Geometry, LinearMap
from torchmeb.solvers.options import Exact
from torchmeb.solvers.torch import simplex
from torchmeb.solvers.torch.certificate import lower_bound, outlier_budget, reweighted, top_weights, upper_bound
from torchmeb.solvers.torch.face import solve_on_face
from torchmeb.solvers.torch.sets import Estimate, PerSet, Sets, members

MAX_STEPS = 100
SUPPORT_CHANGES = 3
"""How often one step refits its metric to a new support. That is cheap beside a new chart."""


@dataclasses.dataclass
class _Search(PerSet):
    origin: Tensor
    budget: Tensor | None
    base: Tensor
    """The last accepted centre. The trial centre is `step` away from it."""
    step: Tensor
    weights: Tensor
    history: Tensor
    """`(sets, 2, n)`: the distances at the last two accepted centres."""
    level: Tensor
    """The R of `step`."""
    upper: Tensor
    error: Tensor
    stalls: Tensor


def solve(geometry: Geometry, sets: Sets, nu: float | None, solver: Exact, start: Tensor | None = None) -> Estimate:
    base = take(sets.codes, sets.first()) if start is None else start
    chart = geometry.chart(base, sets.codes)
    budget = None if nu is None else outlier_budget(sets.present, nu, base)
    weights = top_weights(sets.reaches(chart.distances), sets.present, budget)
    if sets.radii is not None:  # exact at once if the largest ball holds the others
        weights = top_weights(sets.radii, sets.present, None)
    zeros, origin = torch.zeros_like(weights[:, 0]), torch.arange(len(base), device=base.device)
    search = _Search(
        origin=origin,
        budget=budget,
        base=base,
        step=torch.zeros_like(chart.vectors[:, 0]),
        weights=weights,
        history=torch.stack([chart.distances] * 2, 1),
        level=zeros,
        upper=zeros + math.inf,
        error=zeros + math.inf,
        stalls=torch.zeros_like(origin),
    )
    result = Estimate(base.clone(), weights.clone(), zeros.clone(), torch.zeros_like(origin), origin < 0, origin < 0)

    for count in range((solver.max_steps or MAX_STEPS) + 1):
        if count:
            trial = geometry.chart(search.base, search.base.unsqueeze(1)).exp(search.step)
            chart = geometry.chart(trial, sets.codes)
        done, accepted, values, unit = _assess(chart, sets, nu, solver.tol, search, result)
        result.steps[search.origin] = count
        if count == (solver.max_steps or MAX_STEPS) or done.all():
            break
        moving = accepted & ~done
        step, weights = _step(chart, sets, search, select(moving, values, 0.0), unit, moving, first=count == 0)
        search.base = select(accepted, chart.base, search.base)
        search.history = select(accepted, torch.stack([chart.distances, search.history[:, 0]], 1), search.history)
        search.step, search.weights = (
            select(accepted, step, search.step / 3),
            select(moving, weights, search.weights),
        )
        live = (~done).nonzero().squeeze(-1)
        if len(live) < len(done):
            search, sets = search[live], sets[live]
    return result


def _assess(
    chart: Chart, sets: Sets, nu: float | None, tol: float | None, search: _Search, result: Estimate
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Record the trial centre if it is the best yet. Gives done, accepted, the fᵢ, and their unit of length."""
    eps, origin = epsilon(chart.base), search.origin
    upper = upper_bound(chart, sets, nu)[1]
    lower = result.lower[origin].fmax(lower_bound(chart, search.weights, sets.radii))
    unit = nonzero(upper if sets.radii is None else chart.distances.amax(-1)).unsqueeze(-1)

    def merit(distances: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        rooms = 0.0 if sets.radii is None else (level.unsqueeze(-1) - sets.radii) / unit
        values = (distances / unit - rooms) * (distances / unit + rooms)
        return values, dot(top_weights(values, sets.present, search.budget), values).squeeze(-1)

    level = lower
    if sets.radii is not None and chart.geometry.hadamard is not True:  # the proof may lag for ever
        local = lower_bound(chart, search.weights, sets.radii, local=True)
        level = torch.where(chart.beyond_equator().any(-1), lower.fmax(local), lower)
    values, height = merit(chart.distances, level)
    rounding = dot(search.weights, chart.errors()).squeeze(-1) + chart.geometry.resolution(chart.base) + 4 * eps * upper
    noise = rounding / unit.squeeze(-1)
    # Comparing with the last two centres lets a full step cross a ridge of the maximum.
    # A step descends for the R that it was made for.
    reference = torch.maximum(*[merit(distances, search.level)[1] for distances in search.history.unbind(1)])
    reached = height if sets.radii is None else merit(chart.distances, search.level)[1]
    accepted = reached <= reference - 1e-4 * (search.step / unit).square().sum(-1) + 4 * noise
    search.level = torch.where(accepted, level, search.level)

    # The gap is of second order in the centre's error, so stop on first-order residuals instead.
    imbalance = height - dot(search.weights, values).squeeze(-1)
    error = norm(combine(search.weights, chart.vectors) / unit).maximum(imbalance / 2)
    if sets.radii is not None:
        error = error.maximum((upper - level) / unit.squeeze(-1) / 4)
    better = (upper < search.upper - rounding) | ((upper <= search.upper + 2 * rounding) & (error < search.error))
    progress = better & ((error < search.error / 2) | (upper < search.upper - rounding))
    search.stalls = torch.where(progress, 0, search.stalls + 1)
    search.upper, search.error = (
        torch.where(better, upper, search.upper),
        torch.where(better, error, search.error),
    )

    weights = reweighted(search.weights, chart.distances, sets.radii, 1)
    closed = upper - lower <= (5e-11 + 64 * eps) * upper + 8 * rounding
    result.lower[origin] = lower
    spread = chart.beyond_equator().any(-1)
    for name, value in {
        "center": chart.base,
        "weights": weights,
        "finished": closed,
        "spread": spread,
    }.items():
        getattr(result, name)[origin] = select(better, value, getattr(result, name)[origin])
    done = (search.error <= noise + 64 * eps) | (search.stalls >= torch.where(search.error < eps**0.5, 3, 16))
    if tol is not None:
        done = done | (search.upper - lower <= tol / 2)
    return done, accepted, values, unit


def _step(
    chart: Chart, sets: Sets, search: _Search, values: Tensor, unit: Tensor, moving: Tensor, first: bool
) -> tuple[Tensor, Tensor]:
    """The step and its weights. Sets that are not moving get a trivial program."""
    vectors = select(moving, chart.vectors / unit.unsqueeze(-1), 0.0)
    cap = math.inf if search.budget is None else simplex.weight_cap(search.budget)

    def optimal(whitened: Tensor, weights: Tensor) -> Tensor:
        size = dot(weights, whitened.square().sum(-1)).clamp(min=1)
        rows = torch.cat([whitened, torch.stack([values, torch.ones_like(values)], -1)], -1)
        return simplex.maximise(rows, size, weights, sets.present, budget=search.budget)[0]

    weights = optimal(vectors, search.weights) if first or chart.geometry.flat else search.weights
    step = combine(weights, vectors)
    for _ in range(0 if chart.geometry.flat else SUPPORT_CHANGES):
        hessian = _guarded(chart.hessian(weights), moving)
        free = (weights > 0) & (weights < cap)
        index, real = members(free)
        step, _ = solve_on_face(
            hessian, take(vectors, index), real, combine(weights, vectors), take(values, index) / 2, 1e-5
        )
        whitened, restore = _secant_metric(vectors, step, hessian)
        previous, weights = weights, optimal(whitened, weights)
        step = restore(combine(weights, whitened))
        if torch.equal((weights > 0).int() + (weights >= cap), (previous > 0).int() + (previous >= cap)):
            break
    # The optimum is no further away than the furthest point.
    limit = chart.distances.amax(-1, keepdim=True) / unit
    return unit * step * (limit / nonzero(norm(step)).unsqueeze(-1)).clamp(max=1), weights


def _guarded(hessian: LinearMap, moving: Tensor) -> LinearMap:
    return lambda step: select(moving, hessian(step), step)


def _secant_metric(vectors: Tensor, step: Tensor, hessian: LinearMap) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """One BFGS update of a multiple of the identity, to B with B step = H step.

    Gives the vectors in coordinates where ⟨v, B⁻¹v⟩ is the squared norm, and the map from those to B⁻¹v.
    """
    length = norm(step).unsqueeze(-1)
    direction = step / nonzero(length)
    image = hessian(direction)
    curvature = dot(direction, image)
    # Positive curvature can make H indefinite. B must stay positive for the step to descend.
    stiffness = torch.where(length == 0, 1.0, curvature.maximum(1e-4 + 0.02 * norm(image).unsqueeze(-1)))
    image = (image + (stiffness - curvature) * direction) / stiffness
    along = project(vectors, direction).unsqueeze(-1)
    whitened = torch.cat([vectors - along * image.unsqueeze(-2), along], -1) / stiffness.sqrt().unsqueeze(-1)

    def restore(mean: Tensor) -> Tensor:
        across, along = mean[..., :-1], mean[..., -1:]
        return (across + (along - dot(image, across)) * direction) / stiffness.sqrt()

    return whitened, restore
