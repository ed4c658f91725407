"""What torchmeb is measured against."""

import multiprocessing
import pathlib
import shutil
import subprocess
import tempfile
import time

import cvxpy
import miniball
import torch
from sklearn.svm import OneClassSVM


def _gartner_worker(sets, connection):
    for points in sets:
        ball = miniball.Miniball(points)
        connection.send((ball.get_time(), ball.squared_radius() ** 0.5))


def gartner(points, cap=10.0):
    """Gärtner's own time for the batch, its radii, and whether the time is only a lower bound.

    It can take hours in high dimension. After `cap` seconds, the sets so far stand for the rest.
    """
    arrays = points.cpu().double().numpy()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_gartner_worker, args=(arrays, sender))
    worker.start()
    results, spent = [], 0.0
    while len(results) < len(arrays) and spent < cap and receiver.poll(cap):
        results.append(receiver.recv())
        spent += results[-1][0]
    worker.kill()
    worker.join()
    radii = torch.tensor([radius for _, radius in results], dtype=torch.float64)
    return (spent if results else cap) * len(arrays) / max(len(results), 1), radii, not results


def clarabel(points):
    """The solver's own time for the batch, from its first sets, and their radii."""
    seconds, radii = [], []
    for array in points[:4].cpu().numpy():
        center, level = cvxpy.Variable(array.shape[1]), cvxpy.Variable()
        inside = (array**2).sum(1) - 2 * array @ center <= level
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(center) + level), [inside])
        radii.append(problem.solve(solver=cvxpy.CLARABEL) ** 0.5)
        seconds.append(problem.solver_stats.solve_time)
    return sum(seconds) / len(seconds) * len(points), torch.tensor(radii, dtype=torch.float64)


def cgal(points, radii):
    """CGAL's own time for a batch of balls in three dimensions, and its radii; or None without CGAL and a compiler."""
    compiler = shutil.which("c++")
    if compiler is None:
        return None
    rows = torch.cat([points, radii.unsqueeze(-1)], -1).cpu().double().numpy()
    with tempfile.TemporaryDirectory() as folder:
        source, program = pathlib.Path(__file__).with_name("cgal_spheres.cpp"), f"{folder}/cgal_spheres"
        options = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG"]
        built = subprocess.run([compiler, *options, source, "-o", program], capture_output=True, text=True)
        if "CGAL/Min_sphere_of_spheres_d.h" in built.stderr.partition("\n")[0] and built.returncode:
            return None
        built.check_returncode()
        output = subprocess.run([program, str(len(rows))], input=rows.tobytes(), capture_output=True, check=True).stdout
    seconds, *found = map(float, output.split())
    return seconds, torch.tensor(found, dtype=torch.float64)


def one_class_svm(points, nu):
    """The time of a linear one-class SVM at its default tolerance, and the mean of its support vectors."""
    array = points.cpu().numpy()
    start = time.perf_counter()
    model = OneClassSVM(kernel="linear", nu=nu, cache_size=2000).fit(array)
    return time.perf_counter() - start, torch.tensor(model.coef_[0] / model.dual_coef_.sum())


@torch.no_grad()
def plain_loop(points, manifold, steps):
    """Algorithm 1 on geoopt's own operations: the best radius of each set."""
    sets = torch.arange(len(points), device=points.device)
    center, best = points[:, 0], points.new_full(sets.shape, torch.inf)
    for k in range(steps):
        radius, furthest = manifold.dist(center.unsqueeze(1), points).max(-1)
        best = best.minimum(radius)
        center = manifold.expmap(center, min(1, 2 / (k + 1)) * manifold.logmap(center, points[sets, furthest]))
    return best
