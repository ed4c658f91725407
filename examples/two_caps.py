"""The paper's experiment: Algorithm 1 on two glued spherical caps.

    python examples/two_caps.py --steps 100000 --out two_caps.png

Theorem 2 fixes the step size by the number of steps, so its bound is compared with separate runs of
N, N/10, N/100, ... steps. The paper's N is 10000000.
"""

import argparse
import itertools
import math
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from tqdm import tqdm

from torchmeb import Geodesic
from torchmeb.spaces import TwoCaps, enclosing_ball

try:
    from matplotlib.figure import Figure
except ImportError:
    sys.exit('This example needs Matplotlib. In a clone of torchmeb, run: pip install ".[plot]"')


def lift(x, y):
    return x, y, math.sqrt(1 - x * x - y * y)


SPACE = TwoCaps()
# The paper does not list its points. The centre of these sees the first two only around a corner.
POINTS = [lift(-0.32, 0.25), lift(0.32, 0.32), lift(0.19, -0.58), lift(-0.29, -0.48), lift(0.3, -0.3)]


def solve(steps, progress):
    """The ball, and the iterates at ever longer intervals, so that memory grows only as log(steps)."""
    path, next_kept = [], 0

    def record(point, ball):
        nonlocal next_kept
        if ball.steps >= next_kept:
            path.append(point)
            next_kept = 1.01 * ball.steps
        if ball.steps:
            progress.update()

    return enclosing_ball(POINTS, SPACE, solver=Geodesic(steps), callback=record), path


def optimal_radius(guess):
    """A reference that owes nothing to Algorithm 1 but its start: minimise r subject to distances <= r."""
    solution = minimize(
        lambda xyr: xyr[2],
        [*guess.center[:2], guess.radius],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda xyr: xyr[2] - distances(*xyr[:2])},
        # The centre lies in this box, and the box in the space.
        bounds=[(-0.08, 0.08), (-0.3, -0.02), (0, None)],
        options={"ftol": 1e-15},
    )
    return distances(*solution.x[:2]).max()


def distances(x, y):
    return np.array([SPACE.distance(lift(x, y), point) for point in POINTS])


def draw_space(axes, ball, path):
    """Seen from above the north pole, with y to the right."""
    ys, xs = np.meshgrid(np.linspace(-0.68, 0.68, 600), np.linspace(-0.38, 0.38, 336))
    reach = np.full(xs.shape, np.nan)
    for index in np.ndindex(xs.shape):
        if (point := lift(xs[index], ys[index])) in SPACE:
            reach[index] = SPACE.distance(ball.center, point)
    axes.contourf(ys, xs, reach, levels=[-1, ball.radius, math.pi], colors=["#cfe3f5", "#e2e2e2"])
    axes.contour(ys, xs, reach, levels=[ball.radius], colors="tab:blue")
    axes.fill([], [], color="#e2e2e2", label="space")
    axes.fill([], [], facecolor="#cfe3f5", edgecolor="tab:blue", label="ball")

    def plot(points, *style, **options):
        axes.plot([point[1] for point in points], [point[0] for point in points], *style, **options)

    for index, point in enumerate(POINTS):
        geodesic = [SPACE.geodesic(ball.center, point, t) for t in np.linspace(0, 1, 200)]
        plot(geodesic, ":", color="dimgray", label=None if index else "geodesics")
    plot(path, color="tab:orange", label="iterates")
    plot(POINTS, "ko", label="points")
    plot([ball.center], "*", color="tab:red", markersize=13, label="centre")
    axes.set(aspect="equal", title=f"{ball.steps:,} steps: radius {ball.radius:.6f}")
    axes.set_axis_off()
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=6, frameon=False, columnspacing=1)


def draw_errors(axes, rows):
    steps, bounds, certified, errors = zip(*rows, strict=True)
    axes.loglog(steps, bounds, "k--", marker=".", label="Theorem 2's bound")
    axes.loglog(steps, certified, "s-", color="tab:blue", label="certified by the run")
    axes.loglog(steps, errors, "o-", color="tab:orange", label="error")
    axes.set(xlabel="steps N", ylabel="best F − min F")
    axes.legend(frameon=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=100_000, help="N (default: %(default)s)")
    parser.add_argument("--out", type=Path, default="two_caps.png", help="the picture (default: %(default)s)")
    args = parser.parse_args()
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    if not args.out.parent.is_dir() or args.out.suffix[1:] not in ("png", "pdf", "svg"):
        parser.error(f"--out must be a .png, .pdf or .svg file in a folder that exists, not {args.out}")

    counts = [args.steps // 10**power for power in reversed(range(len(str(args.steps))))]
    with tqdm(total=sum(counts), unit="step", unit_scale=True) as progress:
        runs = [solve(steps, progress) for steps in counts]

    best = optimal_radius(runs[-1][0])
    diameter = max(itertools.starmap(SPACE.distance, itertools.combinations(POINTS, 2)))
    rows = [
        (
            ball.steps,
            2 * math.sqrt(2) * diameter**2 / math.sqrt(ball.steps + 1),
            ball.radius**2 - (ball.radius - ball.gap) ** 2,
            ball.radius**2 - best**2,
        )
        for ball, _ in runs
    ]
    print(f"Optimal radius {best:.10f}. Errors in the squared radius F:")
    print(f"{'steps':>10} {'Theorem 2':>10} {'certified':>10} {'error':>10}")
    for steps, *errors in rows:
        print(f"{steps:>10}", *(f"{error:>10.2e}" for error in errors))

    left, right = figure.subplots(1, 2, width_ratios=[5, 3])
    draw_space(left, *runs[-1])
    draw_errors(right, rows)
    figure.savefig(args.out, dpi=120)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()
