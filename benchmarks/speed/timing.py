"""A clock, and the rows of the table."""

import time
from typing import NamedTuple

import torch


class Row(NamedTuple):
    work: str
    seconds: float
    peer: str
    peer_seconds: float
    at_most: bool = False
    """Whether the figure is our time over the peer's, and not the speed-up."""

    @property
    def figure(self):
        return self.seconds / self.peer_seconds if self.at_most else self.peer_seconds / self.seconds

    def markdown(self):
        figure = f"{self.figure:,.{2 if self.figure < 2 else 1 if self.figure < 100 else 0}f}×"
        result = f"{figure} its time" if self.at_most else f"{figure} as fast"
        cells = [self.work, milliseconds(self.seconds), self.peer, milliseconds(self.peer_seconds), result]
        return f"| {' | '.join(cells)} |"


def milliseconds(seconds):
    return f"{1000 * seconds:,.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f}"


def once(function):
    start = time.perf_counter()
    result = function()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def best_seconds(function, budget=1.5):
    """The least of at least three calls. Other tenants of a machine only ever add time."""
    function()
    first, _ = once(function)
    return min(first, *[once(function)[0] for _ in range(min(max(int(budget / first), 2), 1000))])
