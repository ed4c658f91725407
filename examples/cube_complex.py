"""The centre of five points in a corridor of unit squares, which is a CAT(0) cube complex. Draws their geodesics."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchmeb import Geodesic
from torchmeb.spaces import CubeComplex, enclosing_ball

# Direction k crosses column k, and direction COLUMNS + k crosses row k.
COLUMNS = 6
ROWS = 4
COLUMN_BEFORE_ROW = [(0, 2), (3, 3)]  # walls at the upper left
ROW_BEFORE_COLUMN = [(0, 2), (1, 5)]  # walls at the lower right
PLACES = [(0.2, 1.8), (1.8, 0.1), (4.8, 1.1), (1.1, 2.9), (4.2, 3.9)]


def corridor() -> CubeComplex:
    before = [*itertools.pairwise(range(COLUMNS)), *itertools.pairwise(range(COLUMNS, COLUMNS + ROWS))]
    before += [(column, COLUMNS + row) for column, row in COLUMN_BEFORE_ROW]
    before += [(COLUMNS + row, column) for row, column in ROW_BEFORE_COLUMN]
    return CubeComplex(COLUMNS + ROWS, before)


def from_plane(x: float, y: float) -> np.ndarray:
    return np.concatenate([x - np.arange(COLUMNS), y - np.arange(ROWS)]).clip(0, 1)


def to_plane(point: tuple[float, ...]) -> tuple[float, float]:
    return sum(point[:COLUMNS]), sum(point[COLUMNS:])


def draw(space: CubeComplex, points: list[np.ndarray], ball) -> Figure:
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    for x, y in itertools.product(range(COLUMNS), range(ROWS)):
        if from_plane(x + 0.5, y + 0.5) in space:
            axes.fill([x, x + 1, x + 1, x], [y, y, y + 1, y + 1], facecolor="0.94", edgecolor="0.7", linewidth=0.8)
    for point in points:
        path = [to_plane(space.geodesic(ball.center, point, t)) for t in np.linspace(0, 1, 100)]
        axes.plot(*zip(*path, strict=True), color="C0", linewidth=1.2)
        distance = f"{space.distance(ball.center, point):.2f}"
        x, y = to_plane(point)
        axes.text(x + 0.1, y, distance, va="center", fontsize=9, bbox={"color": "0.94", "pad": 0.5})
    axes.plot(*zip(*PLACES, strict=True), "o", color="C0", label="points, with their distances")
    axes.plot(*to_plane(ball.center), "*", color="C3", markersize=13, label="centre")
    axes.set(aspect="equal", title=f"radius {ball.radius:.3f}, gap {ball.gap:.3f}")
    axes.set_axis_off()
    axes.legend(loc="upper left", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", type=float, default=0.005, help="the gap to reach (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path("cube_complex.png"))
    arguments = parser.parse_args()
    space = corridor()
    points = [from_plane(*place) for place in PLACES]
    ball = enclosing_ball(points, space, solver=Geodesic(steps=10_000, tol=arguments.tol))
    x, y = to_plane(ball.center)
    print(f"centre ({x:.3f}, {y:.3f}), radius {ball.radius:.4f}, gap {ball.gap:.4f} after {ball.steps} steps")
    draw(space, points, ball).savefig(arguments.out, dpi=130)


if __name__ == "__main__":
    main()
