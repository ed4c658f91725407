"""Search for the best centre. Any point bounds the optimum from above, so a poor search accuses nobody."""

import numpy as np

from benchmarks.soak.arithmetic import WIDE, unit


def objective(reaches, mask, budget):
    """The largest reach or, for a budget νn above 1, the root of the soft objective at its best radius."""
    reaches = np.where(mask, reaches, 0)
    if (budget == 1).all():
        return reaches.max(-1)
    shares = np.clip(budget - np.arange(reaches.shape[-1]), 0, 1) / budget
    return (shares * np.sort(reaches)[..., ::-1] ** 2).sum(-1) ** 0.5


def candidates(space, sets, hint, budget):
    """Centres with their views: the planted one, the hint, and Newton steps on the hint's support."""
    points = sets.points.astype(WIDE)
    yield sets.planted, space.view(sets.planted[:, None], points)
    center, weights = hint.center.astype(WIDE), np.nan_to_num(hint.weights)
    on_surface = (weights > 0) & ((weights * budget < 1 - 1e-9) | (budget == 1))
    for remaining in (2, 1, 0):
        view = space.view(center[:, None], points)
        yield center, view
        if remaining:
            center = space.exp(center, _newton_step(space, view, sets.radii, weights, on_surface))


def _newton_step(space, view, radii, weights, on_surface):
    """Make the support's reaches equal and, in the directions which that leaves free, follow Σ wᵢ vᵢ."""
    order = np.argsort(-weights * on_surface)[:, : max(on_surface.sum(-1).max(), 1), None]
    used, vectors, reaches = (
        np.take_along_axis(values, order, 1)
        for values in (on_surface[..., None], view.vectors, view.distances + radii[..., None])
    )
    directions = unit(vectors)
    slopes = np.nan_to_num((used * (directions - directions[:, :1])).astype(float))
    drift = (weights[..., None] * view.vectors).sum(1)
    if not space.nonnegative:
        drift /= 1 + (weights[..., None] * view.distances).sum(1) / space.length
    excess = used * (reaches - reaches[:, :1]) - slopes @ drift[..., None]
    return drift + (np.linalg.pinv(slopes, 1e-13) @ excess)[..., 0]
