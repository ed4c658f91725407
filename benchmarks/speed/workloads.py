"""The rows of the table. Each checks its answers before its time counts."""

import functools

import geoopt
import numpy as np
import torch
from torch.nn.functional import normalize

from benchmarks.speed import peers
from benchmarks.speed.timing import Row, best_seconds, once
from torchmeb import Exact, Geodesic, enclosing_ball, grouped_balls

BATCHED = [(4096, 32, 2), (1024, 256, 16), (256, 512, 64), (64, 1024, 256)]


def gaussian(shape, device, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).to(device)


def checked_seconds(points, radii=(), accuracy=1e-9, **options):
    """The time of a call whose ball encloses, is certified, and matches the peer's radii."""
    ball = enclosing_ball(points, **options)
    assert ((points - ball.center.unsqueeze(1)).norm(dim=-1) <= ball.radius.unsqueeze(1)).all()
    assert (ball.gap <= 1e-11 * ball.radius).all()
    torch.testing.assert_close(ball.radius[: len(radii)].cpu(), torch.as_tensor(radii).double(), rtol=accuracy, atol=0)
    return best_seconds(lambda: enclosing_ball(points, **options))


def versus_gartner(name, points, target=None, **options):
    seconds, radii, capped = peers.gartner(points)
    if seconds < 2:
        seconds = min(seconds, *[peers.gartner(points)[0] for _ in range(8)])
    ours = checked_seconds(points, radii, **options)
    return Row(name, ours, "Gärtner, at least" if capped else "Gärtner", seconds, target)


def flat(device):
    for shape, target in [
        ((4096, 32, 2), 3),
        ((1024, 256, 16), 15),
        ((1, 10**6, 3), 2),
        ((1, 64, 2), None),
        ((256, 512, 64), None),
    ]:
        yield versus_gartner(f"{shape}", gaussian(shape, device), target)
    points = gaussian((1024, 256, 16), device)
    yield versus_gartner("(1024, 256, 16), torch back end", points, 1.25, solver=Exact(backend="torch"))
    seconds, radii = peers.clarabel(points)
    yield Row("(1024, 256, 16)", checked_seconds(points, radii, 1e-6), "Clarabel", seconds)


def reads(device):
    for shape, target in [((256, 512, 64), 8), ((64, 1024, 256), 8), ((1, 10**5, 64), 10)]:
        points = gaussian(shape, device)
        yield Row(f"{shape}", checked_seconds(points), "one read", best_seconds(points.sum), target, at_most=True)


def hard(device):
    for shape in [(1024, 256, 16), (1, 10**6, 3)]:
        points = normalize(gaussian(shape, device), dim=-1) * (1 + 1e-9 * gaussian((*shape[:2], 1), device, 1))
        yield versus_gartner(f"{shape}, within 1e-9 of a sphere", points)
    for shape in [(64, 256, 128), (16, 512, 768)]:
        points = normalize(gaussian(shape, device), dim=-1)
        yield Row(
            f"{shape}, normalised",
            checked_seconds(points),
            "one read",
            best_seconds(points.sum),
            at_most=True,
        )
    points = gaussian((1, 20_000, 32), device)
    soft = functools.partial(enclosing_ball, points, nu=0.1)
    assert soft().gap < 1e-10
    yield Row("(1, 20000, 32), nu=0.1", best_seconds(soft), "the hard ball", checked_seconds(points), at_most=True)


def hyperbolic(device):
    manifold = geoopt.PoincareBall().to(device)
    points = manifold.expmap0(gaussian((1024, 256, 16), device).float() / 4)
    plain = best_seconds(lambda: peers.plain_loop(points, manifold, 100))
    rough, exact = peers.plain_loop(points, manifold, 100), enclosing_ball(points, manifold)
    assert (exact.gap < 2e-5 * exact.radius).all()
    for name, solver, target in [("exact", None, 400), ("Geodesic(100)", Geodesic(100), 10)]:
        solve = functools.partial(enclosing_ball, points, manifold, solver=solver)
        torch.testing.assert_close(solve().radius, rough, rtol=0.03, atol=0)
        yield Row(
            f"Poincaré (1024, 256, 16), float32, {name}",
            best_seconds(solve),
            "100 plain steps",
            plain,
            target,
        )


def covariances(device, path):
    """One ball per class of an .npz file with `covariances` and `labels`."""
    data = np.load(path)
    points = torch.from_numpy(data["covariances"]).to(device)
    index = torch.from_numpy(np.unique(data["labels"], return_inverse=True)[1]).to(device)
    manifold = geoopt.SymmetricPositiveDefinite()
    classes = [points[index == label].unsqueeze(0) for label in index.unique()]
    plain, rough = once(lambda: torch.cat([peers.plain_loop(own, manifold, 1000) for own in classes]))
    solve = functools.partial(grouped_balls, points, index, manifold)
    assert (solve().gap < 1e-10 * solve().radius).all()
    torch.testing.assert_close(solve().radius, rough, rtol=0.01, atol=0)
    yield Row(f"SPD {tuple(points.shape)}, a ball per class", best_seconds(solve), "1,000 plain steps", plain, 30)


def backward(device):
    def both(function, points):
        leaf = points.detach().requires_grad_()
        return best_seconds(lambda: torch.autograd.grad(function(leaf), leaf))

    def radius(points):
        return enclosing_ball(points).radius.sum()

    def whole(points):
        ball = enclosing_ball(points)
        return ball.radius.sum() + ball.center.sum()

    points = gaussian((64, 16), device)
    table = both(lambda x: torch.cdist(x, x).max(), points)
    for name, loss in [("radius", radius), ("centre and radius", whole)]:
        yield Row(f"(64, 16), with backward of {name}", both(loss, points), "cdist, max, backward", table, 10, True)
    for shape in BATCHED:
        points = gaussian(shape, device)
        floor = 2 * checked_seconds(points) + best_seconds(functools.partial(torch.zeros_like, points))
        for name, loss in [("radius", radius), ("centre and radius", whole)]:
            yield Row(f"{shape}, with backward of {name}", both(loss, points), "2 forwards + zeros", floor, 1, True)
