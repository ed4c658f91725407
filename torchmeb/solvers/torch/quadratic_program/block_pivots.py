"""Block pivots on a working set: many points change their state in each step.

A step solves for the weights that give the free points one score. Each weight that has passed a bound is then fixed
there, and the worst violators among the other points become free. This is known as block principal pivoting. It takes
a handful of steps where single pivots take dozens, but its iterates are not feasible and it can cycle. So `solve` only
reports weights that it has checked, and names the sets that it did not solve.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.linalg import solve_each
from torchmeb._numerics.tensors import combine, dot
from torchmeb.solvers.torch.quadratic_program.program import ROUNDINGS, QuadraticProgram, snapped, submatrix, threshold
from torchmeb.solvers.torch.sets import PerSet

MAX_STEPS = 14
"""Sets in general position take about 5. One that is still going now is most likely in a cycle."""
STEPS_PER_READ = 3
SMALL_SYSTEM = 12
"""Up to this size, a solve costs little beside the rest of a step."""
HUGE = 1e30
"""Beyond any score, and yet finite in float32."""
LARGEST_THRESHOLD = 4.0
"""The entries are of order 1, and the optimal threshold is a mean of them."""


class Pivoted(NamedTuple):
    weights: Tensor
    steps: Tensor
    unsolved: Tensor
    """The positions of the sets whose weights are not optimal. Their weights may be anything."""


class _Shared(NamedTuple):
    """What all the sets share. The first three have an entry for each unknown, the rest for each slot of a system."""

    floor: Tensor
    least: Tensor
    """The lower bounds, and the same made finite, so that a wild solve costs the next one no digits."""
    priority: Tensor
    """Above any violation, all different, and highest for the threshold."""
    needed: Tensor
    """How many unknowns must be free already for this slot to be used."""
    identity: Tensor
    """Stands in for the rows and columns of the slots that are not used."""
    usual: int
    """The slots of the first steps. Few supports come near the dimension, and a solve costs the cube of its size."""
    hyperbolic: bool

    @classmethod
    def of(cls, matrix: Tensor, dimension: int, hyperbolic: bool) -> "_Shared":
        count = matrix.shape[-1]
        ranks = torch.arange(count + 1, dtype=matrix.dtype, device=matrix.device)
        floor = pad(torch.zeros_like(ranks[1:]), (0, 1), value=-math.inf)
        # A ball rests on at most dimension + 1 points. One more must enter before one of those can leave.
        slots = ranks[: min(count, dimension + 2) + 1]
        # Nearly as many points as dimensions have a far-off circumcentre, whose violators mean nothing. So a step
        # fills only a third of the remaining dimensions, or one. Of all the shares that were tried, that cycles least.
        needed = slots.minimum(torch.add(-(dimension + 1) / 2, slots, alpha=3 / 2))
        identity = torch.eye(len(slots), dtype=matrix.dtype, device=matrix.device)
        priority = torch.add(HUGE, ranks, alpha=HUGE)
        usual = max(SMALL_SYSTEM, 2 * dimension // 3 + 4)
        return cls(floor, floor.clamp(min=-LARGEST_THRESHOLD), priority, needed, identity, usual, hyperbolic)


@dataclasses.dataclass
class BlockPivots(PerSet):
    """Maximise λᵀMλ + 2 offsetsᵀλ, with Σ λ = total and 0 ≤ λ ≤ caps.

    The unknowns x are the weights followed by the threshold τ. The residuals, `constants` − x·`bordered`, are each
    point's score less τ, followed by what the weights lack of their total.
    """

    bordered: Tensor
    constants: Tensor
    unknowns: Tensor
    caps: Tensor | None
    most: Tensor
    """The upper bounds of the unknowns, made finite."""
    tolerance: Tensor | float
    shared: _Shared

    @classmethod
    def start(
        cls,
        program: QuadraticProgram,
        matrix: Tensor,
        offsets: Tensor,
        total: Tensor,
        caps: Tensor | None,
        guess: Tensor,
    ) -> "BlockPivots":
        """For a part of the `program`. An absent point has an offset of −`HUGE`."""
        bordered = pad(-matrix, (0, 1, 0, 1), value=1.0)
        bordered[:, -1, -1].zero_()
        _add_ridge(bordered)
        unknowns = torch.cat([guess, threshold(combine(guess, matrix) + offsets, guess, caps)], -1)
        most = pad(torch.ones_like(guess) if caps is None else caps.clamp(max=1), (0, 1), value=LARGEST_THRESHOLD)
        caps = None if caps is None else pad(caps, (0, 1), value=math.inf)
        shared = _Shared.of(matrix, program.dimension, program.hyperbolic)
        return cls(bordered, torch.cat([offsets, total], -1), unknowns, caps, most, program.tolerance, shared)

    def feasible(self) -> Tensor:
        """The unknowns, moved to within their bounds."""
        return self.unknowns.clamp(self.shared.least, self.most)

    def go_on_with(self, matrix: Tensor, weights: Tensor) -> None:
        """Take a similar M, and these weights, for a program that has no caps and no points outside."""
        torch.neg(matrix, out=self.bordered[:, :-1, :-1])
        _add_ridge(self.bordered)
        self.unknowns = torch.cat([weights, dot(weights, combine(weights, matrix))], -1)

    def pivot(self, slots: int | None = None) -> Tensor:
        """Take one step, with at most so many unknowns, and give the matrices of its KKT systems."""
        shared = self.shared
        needed = shared.needed[:slots]
        identity = shared.identity[:slots, :slots]
        feasible = self.feasible()
        excess, residuals = self._residuals(torch.stack([feasible, self.unknowns], -2)).unbind(-2)
        free, violations = self._states(residuals)

        # The next unknowns are the free ones, then the worst violators. Equal violators are likely copies: one enters.
        urgency, index = torch.where(free, shared.priority, violations).topk(len(needed))
        used = (urgency > self.tolerance) & (needed <= free.sum(-1, keepdim=True))
        used[:, 1:].logical_and_(urgency[:, 1:] < urgency[:, :-1])
        if self.caps is not None:  # even where every weight is at a bound, one point must set the threshold
            used[:, 1].fill_(True)

        # Solving for a change of the unknowns makes each pivot a step of iterative refinement too.
        system = torch.where(used.unsqueeze(-1) & used.unsqueeze(-2), submatrix(self.bordered, index), identity)
        change = solve_each(system, (excess.gather(-1, index) * used).unsqueeze(-1)).squeeze(-1)
        self.unknowns = feasible.scatter_add(-1, index, change)
        if shared.hyperbolic:
            # Points that lie on no sphere give a negative threshold. Their weights have then passed through infinity.
            self.unknowns = torch.where(self.unknowns[:, -1:] < -self.tolerance, -self.unknowns, self.unknowns)
        return system

    def is_optimal(self) -> Tensor:
        """Whether the `feasible` unknowns meet the KKT conditions."""
        residuals = self._residuals(self.feasible().unsqueeze(-2)).squeeze(-2)
        free, violations = self._states(residuals)
        return (torch.where(free, residuals.abs(), violations) <= self.tolerance).all(-1)

    def _residuals(self, unknowns: Tensor) -> Tensor:
        return torch.baddbmm(self.constants.unsqueeze(-2), unknowns, self.bordered, alpha=-1)

    def _states(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Which unknowns are free, and the others' violations. A capped point violates by a score that is too low."""
        positive = self.unknowns > self.shared.floor
        if self.caps is None:
            return positive, residuals
        capped = self.unknowns >= self.caps
        return positive ^ capped, torch.where(capped, -residuals, residuals)


def solve(state: BlockPivots, expected_steps: int, taken: int = 0) -> Pivoted:
    """The host is first read after `expected_steps`."""
    for _ in range(expected_steps):
        system = state.pivot(None if taken else state.shared.usual)
    taken += expected_steps
    unsolved = (~(state.is_optimal() & _is_regular(system))).nonzero().squeeze(-1)
    weights = snapped(state.feasible()[:, :-1], None if state.caps is None else state.caps[:, :-1])
    steps = torch.full_like(weights[:, 0], taken, dtype=torch.int64)
    if len(unsolved) == 0 or taken >= MAX_STEPS:
        return Pivoted(weights, steps, unsolved)
    rest = solve(state[unsolved], STEPS_PER_READ, taken)
    weights[unsolved] = rest.weights
    steps[unsolved] = rest.steps
    return Pivoted(weights, steps, unsolved[rest.unsolved])


def _add_ridge(bordered: Tensor) -> None:
    """A ridge within the tolerance keeps the systems of degenerate sets finite."""
    bordered.diagonal(dim1=-2, dim2=-1)[:, :-1].add_(ROUNDINGS / 2 * epsilon(bordered))


def _is_regular(systems: Tensor) -> Tensor:
    """Whether no free point is redundant. Else the solution for a right-hand side in general position is large."""
    probe = torch.arange(1, systems.shape[-1] + 1, dtype=systems.dtype, device=systems.device).square().sin()
    solution = solve_each(systems, probe.unsqueeze(-1).expand(len(systems), -1, 1))
    return torch.linalg.vector_norm(solution, dim=(-2, -1)) < epsilon(systems) ** (-2 / 3)
