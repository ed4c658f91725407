"""Compares training methods: each gets the settings that validate best, and is then tested on fresh seeds."""

import itertools
import statistics
from collections.abc import Callable, Sequence
from typing import Any

from tqdm import tqdm

Settings = dict[str, Any]
Scores = dict[str, float]


def grid(**choices: Sequence[Any]) -> list[Settings]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def compare(
    methods: dict[str, list[Settings]],
    run: Callable[..., Scores],
    seeds: int,
    tuning_seeds: int = 1,
    counts: Sequence[str] = (),
) -> None:
    """Print a table of test scores, with each method's gain in the first score over the first method.

    `run(split, seed, **settings)` trains, and scores on "validation" or "test". Its first score chooses the
    settings, and larger is better. Scores are shares, but for those named in `counts`.
    """
    if seeds < 2:
        raise SystemExit("A comparison needs at least 2 seeds.")
    runs = sum(seeds + len(options) * tuning_seeds * (len(options) > 1) for options in methods.values())
    progress = tqdm(total=runs, unit="run")

    def scores(split: str, settings: Settings, seed_range: range) -> dict[str, list[float]]:
        results = []
        for seed in seed_range:
            results.append(run(split, seed, **settings))
            progress.update()
        return {name: [result[name] for result in results] for name in results[0]}

    def validate(settings: Settings) -> float:
        return statistics.mean(_first(scores("validation", settings, range(seeds, seeds + tuning_seeds))))

    chosen = {name: max(each, key=validate) if len(each) > 1 else each[0] for name, each in methods.items()}
    results = {name: scores("test", settings, range(seeds)) for name, settings in chosen.items()}
    progress.close()

    baseline = _first(results)
    rows = [["method", *baseline, "gain", "settings"]]
    for name, result in results.items():
        gains = [own - base for own, base in zip(_first(result), _first(baseline), strict=True)]
        gain = "" if result is baseline else _summary(gains, sign="+")
        varied = [key for key in chosen[name] if any(each[key] != chosen[name][key] for each in methods[name])]
        settings = ", ".join(f"{key}={chosen[name][key]}" for key in varied)
        cells = [_summary(values, percent=score not in counts) for score, values in result.items()]
        rows.append([name, *cells, gain, settings])
    print(f"Test scores, with shares in %: mean ± standard error over {seeds} seeds. Gains are paired by seed.\n")
    print_table(rows)


def print_table(rows: list[list[str]]) -> None:
    """Print rows as Markdown, the first being the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")


def _first(mapping: dict[str, Any]) -> Any:
    return next(iter(mapping.values()))


def _summary(values: list[float], sign: str = "", percent: bool = True) -> str:
    mean = statistics.mean(values)
    error = statistics.stdev(values) / len(values) ** 0.5
    return f"{100 * mean:{sign}.1f} ± {100 * error:.1f}" if percent else f"{mean:{sign}.2f} ± {error:.2f}"
