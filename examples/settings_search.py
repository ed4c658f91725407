"""Tunes a method by coordinate search, so that every method is tuned until no one change helps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

Settings = dict[str, Any]
Choices = dict[str, Sequence[Any]]  # each setting's values, in order

LEAST_GAIN = 0.01  # the share of the remaining error that a move must remove, so that longer training ends


def search(choices: Choices, score: Callable[[Settings], float]) -> Settings:
    """Start from the middle values, and move one setting at a time to a neighbouring value that scores better.

    `score` is a share, of which 1 is perfect. It is called at most once for the same settings.
    """

    def settings_at(places: tuple[int, ...]) -> Settings:
        return {name: values[place] for (name, values), place in zip(choices.items(), places, strict=True)}

    @functools.cache
    def error(places: tuple[int, ...]) -> float:
        return 1 - score(settings_at(places))

    def descend(places: tuple[int, ...], axis: int, count: int) -> tuple[int, ...]:
        near = [place for place in (places[axis] - 1, places[axis] + 1) if 0 <= place < count]
        moves = [(*places[:axis], place, *places[axis + 1 :]) for place in near]
        gains = [move for move in moves if error(move) < (1 - LEAST_GAIN) * error(places)]
        return descend(min(gains, key=error), axis, count) if gains else places

    best = tuple((len(values) - 1) // 2 for values in choices.values())
    previous = None
    while best != previous:
        previous = best
        for axis, values in enumerate(choices.values()):
            best = descend(best, axis, len(values))
    return settings_at(best)


def describe(settings: Settings, choices: Choices) -> str:
    """The settings that had a choice. A star marks the first or last value, as a better one may lie beyond it."""
    words = []
    for name, values in choices.items():
        if len(values) > 1:
            star = "*" if settings[name] in (values[0], values[-1]) else ""
            words.append(f"{name}={settings[name]}{star}")
    return ", ".join(words)
