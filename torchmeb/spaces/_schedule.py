"""The geodesic of a CAT(0) cube complex, as a schedule of moves.

Along a geodesic each coordinate moves one way, by a length ℓ, and some moves must end before others start. A path that
makes each move at constant speed, during a time τ within [0, 1], has the energy Σ ℓ²/τ. The geodesic has the least
energy, which is the squared distance.

Moves that are independent, or that fall into stages, combine in closed form. `_tangle` solves what is left.
"""

import math
from collections.abc import Iterator

import numpy as np

from torchmeb.spaces._tangle import Schedule, tangled_schedule


def best_schedule(lengths: np.ndarray, precedes: np.ndarray) -> Schedule:
    """`lengths` are positive. `precedes[i, j]`, which is transitive, says that move i ends before move j starts."""
    if not precedes.any():
        length = math.hypot(*lengths)
        return Schedule(np.zeros(len(lengths)), np.ones(len(lengths)), length, length)
    for split, join in ((_independent_parts, _side_by_side), (_stages, _in_turn)):
        parts = list(split(precedes))
        if len(parts) > 1:
            joined = join([best_schedule(lengths[part], precedes[part][:, part]) for part in parts])
            back = np.concatenate(parts).argsort()
            return joined._replace(starts=joined.starts[back], ends=joined.ends[back])
    return tangled_schedule(lengths, precedes)


def _independent_parts(precedes: np.ndarray) -> Iterator[np.ndarray]:
    """The connected components. All the moves that wait for nothing and block nothing count as one."""
    related = precedes | precedes.T
    left = related.any(0)
    if not left.all():
        yield np.flatnonzero(~left)
    while left.any():
        part = related[left.argmax()]
        while ((grown := part | related[part].any(0)) != part).any():
            part = grown
        yield np.flatnonzero(part)
        left &= ~part


def _stages(precedes: np.ndarray) -> list[np.ndarray]:
    """Groups, in order, such that each move precedes all those of the later groups."""
    order = precedes.sum(0).argsort()
    positions = np.arange(len(order))
    last_unordered = np.where(precedes[order][:, order], 0, positions).max(1)
    closes = np.maximum.accumulate(last_unordered) == positions
    return np.split(order, positions[closes][:-1] + 1)


def _side_by_side(parts: list[Schedule]) -> Schedule:
    return Schedule(
        starts=np.concatenate([part.starts for part in parts]),
        ends=np.concatenate([part.ends for part in parts]),
        upper=math.hypot(*(part.upper for part in parts)),
        lower=math.hypot(*(part.lower for part in parts)),
    )


def _in_turn(parts: list[Schedule]) -> Schedule:
    """Each stage gets time in proportion to its length."""
    marks = np.cumsum([0.0, *(part.upper for part in parts)])
    marks /= marks[-1]
    starts, ends = [], []
    for part, begin, end in zip(parts, marks, marks[1:], strict=False):
        # Rounding must not let a move run into the next stage.
        starts.append(np.minimum(begin + (end - begin) * part.starts, end))
        ends.append(np.minimum(begin + (end - begin) * part.ends, end))
    return Schedule(
        starts=np.concatenate(starts),
        ends=np.concatenate(ends),
        upper=math.fsum(part.upper for part in parts),
        lower=math.fsum(part.lower for part in parts),
    )
