import copy
import math
import pickle
from pathlib import Path

import geoopt
import pytest
import torch
from geodesic_lines import assert_holds_the_intervals, on_every_line, place

from torchmeb import Geodesic, nn

FIXTURES = Path(__file__).parents[1] / "fixtures"


def build_every_module(manifold):
    modules = {name: getattr(nn, name) for name in nn.__all__}
    options = {"BallClassifier": {"num_classes": 3}}
    return torch.nn.ModuleDict({name: cls(manifold, **options.get(name, {})) for name, cls in modules.items()})


def fit_intervals(modules, line):
    _, points = place(line, [0.0, 0.4, 0.6, 1.0])
    modules["BallClassifier"].fit(points, [0, 0, 2, 2])
    modules["BallDetector"].fit(points)
    modules["SVDDLoss"].fit(points)
    return modules


@on_every_line
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda modules: pickle.loads(pickle.dumps(modules))])
def test_copies_keep_their_balls_and_share_one_new_manifold(line, clone):
    manifold, _ = place(line, 0.0)
    copied = clone(fit_intervals(build_every_module(manifold), line))
    assert_holds_the_intervals(copied, line)
    assert len({id(module.manifold) for module in copied.values()}) == 1
    assert manifold is None or copied["BallPool"].manifold is not manifold


def test_a_pickled_scaled_manifold_follows_its_own_learnable_scale():
    scaled = geoopt.Scaled(geoopt.Scaled(geoopt.Sphere(), 3.0), 2.0, learnable=True)
    loss = pickle.loads(pickle.dumps(nn.RadiusLoss(scaled)))
    (log_scale,) = loss.parameters()
    with torch.no_grad():
        log_scale.fill_(math.log(4))
    x, y = points = torch.eye(2)
    assert loss(points).item() == pytest.approx(3 * math.pi)
    assert loss.manifold.dist(x, y).item() == pytest.approx(6 * math.pi)


@on_every_line
def test_fitted_balls_load_into_fresh_modules(line, tmp_path):
    fitted = fit_intervals(build_every_module(place(line, 0.0)[0]), line)
    torch.save(fitted.state_dict(), tmp_path / "state.pt")
    fresh = build_every_module(place(line, 0.0)[0])
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert fresh["BallDetector"].center.dtype == torch.float64
    assert_holds_the_intervals(fresh, line)


def test_the_first_releases_state_dict_still_loads():
    # Saved from fit_intervals on the Poincaré line. Never save it again: add a file for each new version.
    modules = build_every_module(geoopt.PoincareBall(c=5.0).double())
    modules.load_state_dict(torch.load(FIXTURES / "state_dict_version_1.pt", weights_only=True))
    assert_holds_the_intervals(modules, "poincare")


def test_an_unfitted_state_dict_empties_a_fitted_module():
    modules = fit_intervals(build_every_module(None), "euclidean")
    modules.load_state_dict(build_every_module(None).state_dict())
    assert not any(modules[name].fitted for name in ("BallClassifier", "BallDetector", "SVDDLoss"))


def test_state_dicts_that_do_not_fit_are_refused():
    state = fit_intervals(build_every_module(None), "euclidean")["BallClassifier"].state_dict()
    with pytest.raises(RuntimeError, match="num_classes=3"):
        nn.BallClassifier(num_classes=2).load_state_dict(state)
    state._metadata[""]["version"] += 1
    with pytest.raises(RuntimeError, match="later torchmeb"):
        nn.BallClassifier(num_classes=3).load_state_dict(state)


def test_to_moves_the_balls_and_the_curvature():
    modules = fit_intervals(build_every_module(place("poincare", 0.0)[0]), "poincare")
    tensors = modules.to("meta", torch.float32).state_dict().values()
    assert {(tensor.device.type, tensor.dtype) for tensor in tensors} == {("meta", torch.float32)}


def test_an_optimizer_of_the_modules_parameters_trains_the_curvature():
    loss = nn.RadiusLoss(geoopt.PoincareBall(c=1.0, learnable=True))
    optimizer = torch.optim.SGD(loss.parameters(), lr=0.1)
    loss(torch.tensor([[0.8, 0.0], [-0.8, 0.0]])).backward()
    optimizer.step()
    assert loss.manifold.c < 0.99  # distances shrink as the ball widens
    assert list(loss.state_dict()) == ["manifold.isp_c"]


def test_repr_shows_the_options():
    assert repr(nn.SeparationLoss(margin=0.5, nu=0.1)) == (
        "SeparationLoss(margin=0.5, ignore_index=-100, reduction='mean', nu=0.1, check=False)"
    )
    text = repr(nn.MinimalEnclosingBall(geoopt.Sphere(), solver=Geodesic(steps=5)))
    assert "Sphere" in text
    assert "steps=5" in text
