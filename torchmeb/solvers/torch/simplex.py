"""The quadratic program behind every exact ball: maximise λᵀMλ over a simplex, with optional caps.

Mᵢⱼ = ⟨rowᵢ, mirror(rowⱼ)⟩ is never formed. The method is Algorithm 1 with a fully corrective step: take the
point of highest score (Mλ)ᵢ, raise its weight while the scores of the *basis* stay level, and drop a basis
point whose weight reaches a bound. M may have one direction of the wrong curvature, as in hyperbolic space;
along such a direction the step simply runs to a bound.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import combine, dot, project, select, take
from torchmeb.geometry.constant_curvature import mirror
from torchmeb.solvers.torch.certificate import top_weights
from torchmeb.solvers.torch.face import cholesky_solve
from torchmeb.solvers.torch.sets import PerSet, members

ROUNDS_PER_SYNC = 4
FRANK_WOLFE_STEPS = 24


def maximise(
    rows: Tensor,
    size: Tensor,
    weights: Tensor,
    present: Tensor,
    *,
    budget: Tensor | None = None,
    allowance: Tensor | float = 0.0,
    max_rounds: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The optimal weights, each set's count of rounds, and whether it converged.

    Args:
        rows: `(sets, n, width)`.
        size: `(sets, 1)`: the order of the entries of M on the support, which sets the level of rounding.
        weights: A feasible start: a vertex, or the solution of a similar concave problem.
        present: The points that may carry weight.
        budget: `(sets, 1)`. Each weight is at most its reciprocal.
        allowance: A violation of optimality to accept beyond rounding.
        max_rounds: The default is far above what any set has been seen to need.
    """
    sets, count, width = rows.shape
    if max_rounds is None:
        max_rounds = 50 * (min(count, width) + 10) + (0 if budget is None else 4 * count)
    if budget is not None:
        weights = _near_vertex(rows, weights, present, budget)
    state = _Pivoting.start(rows, size, weights, present, budget, allowance)
    weights, rounds, converged = state.weights.clone(), state.rounds.clone(), state.converged.clone()
    while True:
        state.refresh(budget is not None)
        for _ in range(ROUNDS_PER_SYNC):
            state.pivot(max_rounds, budget is not None)
        live, largest = torch.stack([(~state.done).sum(), (state.basis >= 0).sum(-1).amax()]).tolist()
        if 3 * live <= 2 * len(state.done):  # dropping sets copies the rest, so wait until it pays
            # At a degenerate vertex, rounding leaves crumbs on points that are not level.
            crumb = 0 if budget is None else 8 * epsilon(rows) * state.cap.clamp(max=1)
            weights[state.origin], rounds[state.origin] = (
                state.weights * (state.weights > crumb),
                state.rounds,
            )
            converged[state.origin] = state.converged
            if live == 0:
                return weights, rounds.view(sets), converged.view(sets)
            state = state[state.done.flatten().to(torch.uint8).argsort(stable=True)[:live]]
        state.basis = _with_room(state.basis.sort(descending=True).values[:, :largest])


@dataclasses.dataclass
class _Pivoting(PerSet):
    """Values with one entry per set are `(sets, 1)`."""

    origin: Tensor
    rows: Tensor
    absent: Tensor
    cap: Tensor
    weights: Tensor
    total: Tensor
    """Σ λᵢ rowᵢ."""
    basis: Tensor
    """The points whose scores are kept level, and −1 in free slots. The largest entry is the anchor."""
    entering: Tensor
    pending: Tensor
    """Whether `entering` was stopped part of the way by a point that had to leave."""
    tolerance: Tensor
    ceiling: Tensor
    ridge: Tensor
    rounds: Tensor
    done: Tensor
    converged: Tensor

    @classmethod
    def start(
        cls,
        rows: Tensor,
        size: Tensor,
        weights: Tensor,
        present: Tensor,
        budget: Tensor | None,
        allowance: Tensor | float,
    ) -> "_Pivoting":
        cap = torch.full_like(size, math.inf) if budget is None else weight_cap(budget)
        basis, real = members((weights > 0) & (weights < cap))
        basis = torch.where(real, basis, -1)
        if budget is not None:  # at a vertex, the nearest capped point sets the level
            nearest = torch.where(weights > 0, project(rows, mirror(combine(weights, rows))), math.inf).argmin(-1)
            basis[:, 0] = torch.where(real[:, 0], basis[:, 0], nearest)
        noise = 4 * epsilon(rows) * size
        never = torch.zeros_like(size, dtype=torch.bool)
        return cls(
            origin=torch.arange(len(rows), device=rows.device),
            rows=rows,
            absent=torch.where(present, rows.new_zeros(()), -math.inf),
            cap=cap,
            weights=weights.clone(),
            total=rows[:, 0],
            basis=_with_room(basis),
            entering=basis[:, :1],
            pending=never,
            tolerance=noise + allowance,
            ceiling=64 * noise + allowance,
            ridge=noise,
            rounds=torch.zeros_like(basis[:, :1]),
            done=never,
            converged=never,
        )

    def refresh(self, capped: bool) -> None:
        """Sum `total` afresh, so that its rounding does not build up."""
        if capped:
            self.total = combine(self.weights, self.rows)
            return
        slots = torch.cat([self.basis, torch.where(self.pending, self.entering, -1)], -1)
        index = slots.clamp(min=0)
        self.total = combine(self.weights.gather(-1, index) * (slots >= 0), take(self.rows, index))

    def pivot(self, max_rounds: int, capped: bool) -> None:
        anchor, anchor_slot = self.basis.max(-1, keepdim=True)
        scores = project(self.rows, mirror(self.total))
        scores -= scores.gather(-1, anchor)
        violations = torch.where(self.weights >= self.cap, -scores, scores) if capped else scores
        worst, candidate = violations.add_(self.absent).max(-1, keepdim=True)
        self.entering = torch.where(self.pending, self.entering, candidate)
        slots = torch.cat([torch.where(self.basis < 0, anchor, self.basis), self.entering], -1)
        residuals, held = scores.gather(-1, slots), self.weights.gather(-1, slots)

        frozen = self.done
        unlevel = residuals[:, :-1].abs().amax(-1, keepdim=True).maximum(residuals[:, -1:].abs() * self.pending)
        self._judge(worst.maximum(unlevel), max_rounds)
        # A set that has just converged takes one more step without a new point, as iterative refinement.
        edges = take(self.rows, slots).sub_(take(self.rows, anchor))
        change, enters = self._direction(edges, residuals, held[:, -1:] >= self.cap, frozen)
        change.scatter_(-1, anchor_slot, -change.sum(-1, keepdim=True))

        bounds = torch.where(change > 0, self.cap, 0.0)
        length, blocker = torch.where(change == 0, math.inf, (bounds - held) / change).min(-1, keepdim=True)
        blocked = length < 1
        change *= length.clamp(0, 1)
        self.total += combine(change, edges)
        self.weights.scatter_add_(-1, slots, change)
        stopped = slots.gather(-1, blocker)
        exactly = torch.where(blocked, bounds.gather(-1, blocker), self.weights.gather(-1, stopped))
        self.weights.scatter_(-1, stopped, exactly)
        self._exchange(enters, blocked, stopped)

    def _judge(self, error: Tensor, max_rounds: int) -> None:
        self.converged = self.converged | (~self.done & (error <= self.tolerance))
        self.done = self.done | self.converged | (self.rounds >= max_rounds)
        self.rounds += ~self.done
        # Near the tolerance, rounding can pose as a violation for ever. Each such round relaxes it a little.
        relaxed = torch.where(error <= self.ceiling, 1.1 * self.tolerance, self.tolerance)
        self.tolerance = relaxed.minimum(self.ceiling)

    def _direction(self, edges: Tensor, residuals: Tensor, from_cap: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step for the basis and the entering point. Free slots have zero edges, and so stay put."""
        gram = (edges @ mirror(edges).mT).neg_()
        gram.diagonal(dim1=-2, dim2=-1).add_(self.ridge)
        factor, failure = torch.linalg.cholesky_ex(gram[:, :-1, :-1])
        sides = torch.stack([residuals[:, :-1], gram[:, :-1, -1]], -1)
        correction, shadow = cholesky_solve(factor, sides).unbind(-1)
        gain = residuals[:, -1:] - dot(gram[:, :-1, -1], correction)
        schur = gram[:, -1, -1:] - dot(gram[:, :-1, -1], shadow)

        failed = failure.unsqueeze(-1) != 0
        self.ridge = torch.where(failed, 16 * self.ridge, self.ridge)
        wanted = 2 * torch.where(from_cap, -gain, gain) > self.tolerance
        new = (self.basis != self.entering).all(-1, keepdim=True)
        enters = (self.pending | (wanted & new)) & ~(self.done | failed)
        # No weight can change by 2, so that step is sure to be stopped by a bound.
        concave = 2 * schur > self.ridge * (1 + dot(shadow, shadow))
        amount = torch.where(concave, gain / schur, torch.full_like(gain, 2).copysign(gain))
        amount = torch.where(enters, amount, 0.0)
        return torch.cat([correction - amount * shadow, amount], -1).masked_fill_(frozen | failed, 0.0), enters

    def _exchange(self, enters: Tensor, blocked: Tensor, stopped: Tensor) -> None:
        self.basis.masked_fill_(blocked & (self.basis == stopped), -1)
        joins = enters & (~blocked | (self.basis < 0).all(-1, keepdim=True))
        self.pending = torch.where(enters, ~joins & (stopped != self.entering), self.pending)
        self.basis.scatter_(-1, self.basis.argmin(-1, keepdim=True), torch.where(joins, self.entering, -1))


def weight_cap(budget: Tensor) -> Tensor:
    """1/budget. A cap of 1 never binds, and is better left out."""
    return torch.where(budget > 1, 1 / budget, math.inf)


def _with_room(basis: Tensor) -> Tensor:
    return torch.nn.functional.pad(basis, (0, ROUNDS_PER_SYNC), value=-1)


def _near_vertex(rows: Tensor, weights: Tensor, present: Tensor, budget: Tensor) -> Tensor:
    """A pivot moves one point across the level. Where many must cross, Frank–Wolfe steps go first."""

    def look(weights: Tensor) -> tuple[Tensor, Tensor]:
        scores = project(rows, mirror(combine(weights, rows)))
        return scores, top_weights(scores, present, budget)

    scores, vertex = look(weights)
    free = ((weights > 0) & (weights < weight_cap(budget))).sum(-1)
    far = (vertex - weights).abs().sum(-1) * budget.squeeze(-1) > 32 + 2 * free
    if not far.any():
        return weights
    blend = weights
    for _ in range(FRANK_WOLFE_STEPS):
        edge = combine(vertex - blend, rows)
        length = dot(vertex - blend, scores) / dot(edge, mirror(-edge))
        blend = blend + length.nan_to_num(0.0, 1.0, 1.0).clamp(0, 1) * (vertex - blend)
        scores, vertex = look(blend)
    return select(far, vertex, weights)
