"""Opens and closes a loop in a point cloud by gradient descent on its Čech persistence, in two geometries.

A simplex enters the Čech filtration at the radius of its enclosing ball. GUDHI says which edge gives birth to each
loop and which triangle fills it. torchmeb gives their radii, with gradients.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import geoopt
import gudhi
import torch
from comparison import print_table
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor
from tqdm import trange

import torchmeb

POINTS = 24
DRAWN_RADIUS = 0.4  # a loop is a visible hole if it is born below this radius and dies above it


def entry_radii(points: Tensor, simplices: Tensor, manifold: geoopt.Manifold) -> Tensor:
    return torchmeb.enclosing_ball(points[simplices], manifold).radius


def loops(points: Tensor, manifold: geoopt.Manifold) -> tuple[Tensor, Tensor]:
    """The radii at which each loop is born and dies, differentiable in the points."""
    complex_ = gudhi.SimplexTree()
    for corners in (1, 2, 3):
        simplices = torch.combinations(torch.arange(len(points)), corners)
        complex_.insert_batch(simplices.T.numpy(), entry_radii(points.detach(), simplices, manifold).numpy())
    # An obtuse triangle enters with its longest edge, and rounding may put it just ahead.
    complex_.make_filtration_non_decreasing()
    complex_.compute_persistence(homology_coeff_field=2, min_persistence=1e-9)
    pairs = [(edge, triangle) for edge, triangle in complex_.persistence_pairs() if len(edge) == 2]
    edges = torch.tensor([edge for edge, _ in pairs], dtype=torch.long).view(-1, 2)
    triangles = torch.tensor([triangle for _, triangle in pairs], dtype=torch.long).view(-1, 3)
    return entry_radii(points, edges, manifold), entry_radii(points, triangles, manifold)


def check_against_gudhi(points: Tensor) -> tuple[int, float]:
    """In flat space GUDHI has the squared radii of the Delaunay simplices. Their number, and the largest difference."""
    # The tree needs a name: GUDHI's iterator does not keep it alive.
    tree = gudhi.DelaunayCechComplex(points.numpy(), precision="exact").create_simplex_tree()
    theirs = list(tree.get_simplices())
    corners = max(len(simplex) for simplex, _ in theirs)
    # A repeated corner changes no ball, so all the simplices fit in one batch.
    simplices = torch.tensor([(simplex * corners)[:corners] for simplex, _ in theirs])
    radii = points.new_tensor([squared for _, squared in theirs]).sqrt()
    return len(theirs), (entry_radii(points, simplices, geoopt.Euclidean(ndim=1)) - radii).abs().max().item()


def opening_loss(births: Tensor, deaths: Tensor) -> Tensor:
    """Zero once the longest loop is born early and dies late."""
    longest = (deaths - births).argsort()[-1:]
    return ((births[longest] - 0.8 * DRAWN_RADIUS).relu() + (2.2 * DRAWN_RADIUS - deaths[longest]).relu()).sum()


def closing_loss(births: Tensor, deaths: Tensor) -> Tensor:
    """Zero once every loop dies early."""
    return (deaths - 0.9 * DRAWN_RADIUS).relu().sum()


def descend(start: Tensor, manifold: geoopt.Manifold, loss: Callable[[Tensor, Tensor], Tensor], steps: int) -> Tensor:
    points = geoopt.ManifoldParameter(start.clone(), manifold)
    optimizer = geoopt.optim.RiemannianSGD([points], lr=0.1)
    for _ in trange(steps, unit="step", leave=False):
        value = loss(*loops(points, manifold))
        if value == 0:
            break
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
    return points.detach()


def place(angles: Tensor, distances: Tensor, manifold: geoopt.Manifold) -> Tensor:
    """Points at these angles and distances from the origin."""
    norms = (distances / 2).tanh() if isinstance(manifold, geoopt.PoincareBall) else distances
    return torch.view_as_real(torch.polar(norms, angles))


def draw(axes, points: Tensor, manifold: geoopt.Manifold, title: str) -> None:
    """A ball about each point. In the Poincaré disc too it is a round disc, though not about that point."""
    hyperbolic = isinstance(manifold, geoopt.PoincareBall)
    norms = points.norm(dim=-1)
    distances = 2 * norms.atanh() if hyperbolic else norms
    angles = torch.view_as_complex(points).angle()
    near, far = (place(angles, distances + offset, manifold) for offset in (-DRAWN_RADIUS, DRAWN_RADIUS))
    for center, radius in zip((near + far) / 2, (far - near).norm(dim=-1) / 2, strict=True):
        axes.add_patch(Circle(center.tolist(), float(radius), color="#c6dbef"))
    if hyperbolic:
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.5"))
    axes.plot(*points.T, ".", color="C0")
    limits = (-1.02, 1.02) if hyperbolic else (-1.7, 1.7)
    axes.set(xlim=limits, ylim=limits, aspect="equal")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


def longest_loop(points: Tensor, manifold: geoopt.Manifold) -> str:
    births, deaths = loops(points, manifold)
    if len(births) == 0:
        return "none"
    longest = (deaths - births).argmax()
    return f"{births[longest]:.2f} to {deaths[longest]:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="the most for each descent")
    parser.add_argument("--out", type=Path, default=Path("cech_filtration.png"))
    arguments = parser.parse_args()
    noise = torch.rand(2, POINTS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    cloud = torch.rand(1000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    count, difference = check_against_gudhi(cloud)
    print(f"On {count:,} simplices in the unit cube, the radii are within {difference:.0e} of GUDHI's.\n")
    angles = 2 * math.pi * (torch.arange(POINTS) + noise[0]) / POINTS
    tasks = {"open": ("a blob", noise[1].sqrt(), opening_loss), "close": ("a ring", 0.9 + 0.2 * noise[1], closing_loss)}
    disc = geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64))
    manifolds = {"plane": geoopt.Euclidean(ndim=1), "Poincaré disc": disc}

    figure = Figure(figsize=(9.6, 5.2), layout="constrained")
    panels = iter(figure.subplots(2, 4).flat)
    rows = [["longest loop", "before", "after"]]
    for name, manifold in manifolds.items():
        for verb, (shape, distances, loss) in tasks.items():
            start = place(angles, distances, manifold)
            end = descend(start, manifold, loss, arguments.steps)
            draw(next(panels), start, manifold, f"{name}: {shape}")
            draw(next(panels), end, manifold, f"trained to {verb} a loop")
            rows.append([f"{name}, {verb}", longest_loop(start, manifold), longest_loop(end, manifold)])
    print_table(rows)
    figure.savefig(arguments.out, dpi=110)


if __name__ == "__main__":
    main()
