"""The simplex program on a Gram matrix, by block pivots: many points change sides in each round.

A round solves for the weights that make the scores of the free points level. Each weight that has passed a bound is
then fixed there, and the worst violators among the other points become free. This is known as block principal
pivoting. It takes a handful of rounds where single pivots take dozens, but its iterates are not feasible and it can
cycle. So it only reports weights that it has checked, and names the sets that it did not solve.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeb._numerics.dtypes import epsilon
from torchmeb._numerics.tensors import combine, select, take
from torchmeb.solvers.torch.sets import PerSet
from torchmeb.solvers.torch.simplex.program import level_of

MAX_ROUNDS = 14
"""Sets in general position take about 5. One that is still going now is most likely in a cycle."""
ROUNDS_PER_READ = 3
ROUNDINGS = 8
"""The tolerance, in epsilons of an entry of the matrix: what a backward-stable solve leaves in a residual."""
LARGEST_LEVEL = 4.0
"""The entries are of order 1, and the optimal level is a mean of them."""
SMALL_SYSTEM = 12
"""Up to this size, a solve costs little beside the rest of a round."""
LARGEST_BATCHED_LU = 128
"""Above some 150 rows, torch's batched LU on a CPU fails or hangs once `torch.set_num_threads` has been called."""


class Subproblem(NamedTuple):
    """Maximise λᵀ gram λ + 2 offsetsᵀλ, with Σ λ = total and 0 ≤ λ ≤ cap. The entries are of order 1."""

    gram: Tensor
    offsets: Tensor
    """−∞ for a point that is absent."""
    total: Tensor
    cap: Tensor | None
    tolerance: Tensor
    dimension: int
    hyperbolic: bool


class Outcome(NamedTuple):
    weights: Tensor
    rounds: Tensor
    unsolved: Tensor
    """The positions of the sets whose weights are not optimal."""


def solve(problem: Subproblem, start: Tensor, expected_rounds: int) -> Outcome:
    """The host is first read after `expected_rounds`. The weights of an unsolved set may be anything."""
    state = _Pivoting.start(problem, start)
    state.judge()
    outcome = _continue(state, _Slots.of(problem), expected_rounds, MAX_ROUNDS)
    return outcome._replace(weights=_snapped(outcome.weights, problem.cap))


def _continue(state: "_Pivoting", slots: "_Slots", rounds: int, left: int) -> Outcome:
    usable = slots.first(slots.usual) if left == MAX_ROUNDS else slots
    for _ in range(rounds):
        state.pivot(usable)
        state.judge()
    outcome = Outcome(state.feasible[:, :-1], state.rounds, (~state.solved).nonzero().squeeze(-1))
    if len(outcome.unsolved) == 0 or left <= rounds:
        return outcome
    rest = _continue(state[outcome.unsolved], slots, min(ROUNDS_PER_READ, left - rounds), left - rounds)
    outcome.weights[outcome.unsolved] = rest.weights
    outcome.rounds[outcome.unsolved] = rest.rounds
    return outcome._replace(unsolved=outcome.unsolved[rest.unsolved])


class _Slots(NamedTuple):
    """What the linear systems of all rounds share. The level takes the first slot, and free points the next."""

    ranks: Tensor
    """0, 1, ..."""
    identity: Tensor
    """Stands in for the rows and columns of the slots that are not used."""
    probe: Tensor
    """A right-hand side in general position. Its solution is large just where the system is nearly singular."""
    limits: Tensor
    """For each number of free unknowns, the most slots to use."""
    usual: int
    """The slots of the first rounds. Few supports come near the dimension, and a solve costs the cube of its size."""

    @classmethod
    def of(cls, problem: Subproblem) -> "_Slots":
        gram = problem.gram
        # A ball rests on at most dimension + 1 points. One more must enter before one of those can leave.
        count = min(gram.shape[-1], problem.dimension + 2) + 1
        ranks = torch.arange(count, device=gram.device)
        # Nearly as many points as dimensions have a far-off circumcentre, whose violators mean nothing. Of all the
        # shares of the remaining room that were tried, a third cycles least.
        free = torch.arange(gram.shape[-1] + 2, device=gram.device)
        limits = free + ((problem.dimension + 4 - free) // 3).clamp(min=1)
        usual = max(SMALL_SYSTEM, 2 * problem.dimension // 3 + 4)
        identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
        return cls(ranks, identity, (ranks + 1).to(gram.dtype).square().sin(), limits, usual)

    def first(self, count: int) -> "_Slots":
        return self._replace(ranks=self.ranks[:count], identity=self.identity[:count, :count], probe=self.probe[:count])


@dataclasses.dataclass
class _Pivoting(PerSet):
    """The unknowns x are the weights followed by the level. The residuals x·bordered + offsets are then each
    point's score less the level, followed by what the weights lack of their total."""

    bordered: Tensor
    offsets: Tensor
    floor: Tensor
    """The lower bounds of the unknowns."""
    cap: Tensor | None
    """The upper bounds."""
    least: Tensor
    most: Tensor
    """The range of `feasible`. It is finite, so that a wild solve costs the next one no digits."""
    tolerance: Tensor
    hyperbolic: bool
    unknowns: Tensor
    regular: Tensor
    """Whether the last system was far from singular. Gradients need a support without redundant points."""
    solved: Tensor
    rounds: Tensor
    # What `judge` finds:
    feasible: Tensor
    """The unknowns, moved to within their bounds."""
    excess: Tensor
    """The residuals of `feasible`."""
    residuals: Tensor
    """Those of `unknowns`."""
    free: Tensor
    signs: Tensor | None
    """−1 at a cap, where a point violates by a score that is too low."""

    @classmethod
    def start(cls, problem: Subproblem, weights: Tensor) -> "_Pivoting":
        bordered = pad(problem.gram, (0, 1, 0, 1), value=-1.0)
        bordered[:, -1, -1].zero_()
        # A ridge within the tolerance keeps the systems of degenerate sets finite.
        bordered.diagonal(dim1=-2, dim2=-1)[:, :-1].sub_(ROUNDINGS / 2 * epsilon(weights))
        level = level_of(combine(weights, problem.gram) + problem.offsets, weights, problem.cap)
        unknowns = torch.cat([weights, level], -1)
        zeros = torch.zeros_like(weights)
        cap = None if problem.cap is None else problem.cap.expand_as(weights)
        never = torch.zeros_like(weights[:, 0], dtype=torch.bool)
        return cls(
            bordered=bordered,
            offsets=torch.cat([problem.offsets, problem.total], -1),
            floor=pad(zeros, (0, 1), value=-math.inf),
            cap=None if cap is None else pad(cap, (0, 1), value=math.inf),
            least=pad(zeros, (0, 1), value=-LARGEST_LEVEL),
            most=pad(zeros + 1 if cap is None else cap.clamp(max=1), (0, 1), value=LARGEST_LEVEL),
            tolerance=problem.tolerance,
            hyperbolic=problem.hyperbolic,
            unknowns=unknowns,
            regular=never,
            solved=never,
            rounds=torch.zeros_like(never, dtype=torch.int64),
            feasible=unknowns,
            excess=unknowns,
            residuals=unknowns,
            free=never,
            signs=None,
        )

    def judge(self) -> None:
        """Sort the points by their weights, and check the optimality conditions at the nearest feasible weights."""
        self.free = self.unknowns > self.floor
        if self.cap is not None:
            capped = self.unknowns >= self.cap
            self.free &= ~capped
            self.signs = 1 - 2 * capped
        self.feasible = self.unknowns.clamp(self.least, self.most)
        both = torch.stack([self.feasible, self.unknowns], -2)  # so that the matrix is read once
        self.excess, self.residuals = torch.baddbmm(self.offsets.unsqueeze(-2), both, self.bordered).unbind(-2)
        errors = torch.where(self.free, self.excess.abs(), self._violations(self.excess))
        self.solved = (errors <= self.tolerance).all(-1) & self.regular

    def pivot(self, slots: _Slots) -> None:
        index, used = self._next_free(slots)
        system = take(self.bordered, index).gather(-1, index.unsqueeze(-2).expand(-1, index.shape[-1], -1))
        system = torch.where(used.unsqueeze(-1) & used.unsqueeze(-2), system, slots.identity)
        # Solving for a change of the unknowns makes each round a step of iterative refinement too.
        excess = torch.where(used, self.excess.gather(-1, index), 0.0)
        change, probed = _solve(system, torch.stack([-excess, slots.probe.expand_as(excess)], -1)).unbind(-1)
        moved = self.feasible.scatter_add(-1, index, change)
        if self.hyperbolic:
            # Points that lie on no sphere give a negative level. Their weights have then passed through infinity.
            moved = torch.where(moved[:, -1:] < -self.tolerance, -moved, moved)
        self.unknowns = select(self.solved, self.unknowns, moved)
        self.regular = self.solved | (torch.linalg.vector_norm(probed, dim=-1) < epsilon(probed) ** (-2 / 3))
        self.rounds = self.rounds + ~self.solved

    def _next_free(self, slots: _Slots) -> tuple[Tensor, Tensor]:
        """The unknowns of the next system, and which slots are used: the free ones, then the worst violators."""
        urgency = self._violations(self.residuals).masked_fill(self.free, torch.finfo(self.residuals.dtype).max)
        urgency[:, -1].fill_(math.inf)  # the level has a slot even if not every free point does
        urgency, index = urgency.topk(len(slots.ranks))
        used = (urgency > self.tolerance) & (slots.ranks < slots.limits[self.free.sum(-1, keepdim=True)])
        if self.cap is not None:  # even where every weight is at a bound, one point must set the level
            used[:, 1].fill_(True)
        return index, used

    def _violations(self, residuals: Tensor) -> Tensor:
        return residuals if self.signs is None else residuals * self.signs


def _solve(systems: Tensor, sides: Tensor) -> Tensor:
    """A singular system gets infinities or NaN, and reads no error flag on the host."""
    if systems.is_cpu and systems.shape[-1] > LARGEST_BATCHED_LU:
        return torch.stack([torch.linalg.solve_ex(*pair).result for pair in zip(systems, sides, strict=True)])
    return torch.linalg.solve_ex(systems, sides).result


def _snapped(weights: Tensor, cap: Tensor | None) -> Tensor:
    """At a degenerate vertex, rounding leaves weights just off the bounds where they belong."""
    roundoff = ROUNDINGS * epsilon(weights)
    if cap is None:
        return torch.where(weights > roundoff, weights, 0.0)
    near = (cap / 4).clamp(max=roundoff)
    return torch.where(weights > near, torch.where(weights < cap - near, weights, cap), 0.0)
