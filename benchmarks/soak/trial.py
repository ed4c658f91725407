"""Put one batch to torchmeb, through its public interface alone."""

import dataclasses

import numpy as np
import torch

import torchmeb
from benchmarks.soak import families
from benchmarks.soak.geometries import GEOMETRIES
from benchmarks.soak.judge import Answer, judge

STEP_SIZES = ("auto", "adaptive", "constant", "harmonic")


def draw(batch):
    space = GEOMETRIES[batch.geometry](batch.dimension)
    rng = np.random.default_rng([batch.seed, batch.number])
    with np.errstate(all="ignore"):
        sets = families.draw(rng, space, batch.count, batch.n, batch.dtype, batch.method == "radii")
    return space, sets if batch.family is None else sets[(sets.families == batch.family).any(-1)]


def ask(batch, space, sets, differentiate=True):
    points = torch.tensor(np.where(sets.mask[..., None], sets.points, np.nan), requires_grad=differentiate)
    radii = torch.tensor(sets.radii, requires_grad=differentiate) if batch.method == "radii" else None
    if batch.method == "geodesic":
        solver = torchmeb.Geodesic(steps=100, step_size=STEP_SIZES[batch.number % len(STEP_SIZES)])
    else:
        solver = torchmeb.Exact(backend=batch.method if batch.method in ("cpu", "torch") else "auto")
    with torch.set_grad_enabled(differentiate):
        ball = torchmeb.enclosing_ball(
            points.unflatten(-1, space.shape),
            space.manifold,
            mask=torch.tensor(sets.mask),
            radii=radii,
            nu=batch.nu and float(batch.nu),
            solver=solver,
            check=False,
        )
    center, gradients, shared = ball.center.flatten(1), np.zeros((len(points), 0)), np.zeros(0)
    if differentiate:
        inputs = [points] if radii is None else [points, radii]
        parameters = [parameter for parameter in space.manifold.parameters() if parameter.requires_grad]
        loss = ball.radius.sum() + (center * torch.arange(1, center.shape[1] + 1).cos()).sum()
        found = torch.autograd.grad(loss, inputs + parameters)
        gradients = torch.cat([gradient.flatten(1) for gradient in found[: len(inputs)]], 1).numpy()
        shared = np.array([gradient.item() for gradient in found[len(inputs) :]])
    fields = (center, ball.radius, ball.gap, ball.weights, ball.status)
    return Answer(*[field.detach().numpy() for field in fields], gradients, shared)


def run(batch, ask=ask):
    """The families of the batch's sets, and for each kind of fault which sets have it."""
    space, sets = draw(batch)
    if not len(sets.points):
        return sets.families, {}
    answer = hint = ask(batch, space, sets)
    if batch.dtype != "float64" or batch.method == "geodesic":
        # A sharper start for the judge's search. It takes nothing of it on trust.
        exact = dataclasses.replace(batch, method="radii" if batch.method == "radii" else "auto")
        widened = dataclasses.replace(sets, points=sets.points.astype(np.float64))
        hint = ask(exact, space, widened, differentiate=False)
    with np.errstate(all="ignore"):
        return sets.families, judge(batch, space, sets, answer, hint)
