import csv
import runpy
import sys

import geoopt
import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchmeb.lightning
from torchmeb.lightning import RefitBalls
from torchmeb.nn import BallClassifier, BallDetector, RadiusLoss, SeparationLoss, SVDDLoss

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not have many workers|LeafSpec|logging interval)")


@pytest.fixture(params=[pytorch_lightning, lightning.pytorch], ids=lambda package: package.__name__)
def package(request):
    return request.param


def make_trainer(package, callbacks, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return package.Trainer(accelerator="cpu", enable_model_summary=False, callbacks=callbacks, **(quiet | options))


def blobs():
    labels = torch.arange(48) % 3
    noise = torch.randn(48, 3, generator=torch.Generator().manual_seed(0))
    return DataLoader(TensorDataset(torch.eye(3)[labels] + 0.15 * noise, labels), batch_size=12)


def make_model(package, manifold):
    """An encoder and a point on the manifold, trained by ball losses alone."""

    class Model(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.manifold = manifold
            self.weight = torch.nn.Parameter(0.2 * torch.eye(3).roll(1, 0) + 0.1)
            self.anchor = geoopt.ManifoldParameter(torch.tensor([0.3, 0.0, 0.0]), geoopt.PoincareBall())
            self.radius = RadiusLoss(manifold)
            self.separation = SeparationLoss(manifold, margin=0.5)
            self.head = BallClassifier(manifold, num_classes=3)

        def forward(self, inputs):
            features = (inputs @ self.weight + self.anchor).to(self.weight.dtype)
            if isinstance(manifold, geoopt.Lorentz):
                return manifold.projx(torch.nn.functional.pad(features, (1, 0)))
            return manifold.expmap0(features)

        def training_step(self, batch):
            embeddings, labels = self(batch[0]), batch[1]
            loss = 0.3 * self.radius(embeddings, labels) + self.separation(embeddings, labels)
            return {"loss": loss, "embeddings": embeddings, "labels": labels}

        def validation_step(self, batch):
            self.log("accuracy", (self.predict_step(batch) == batch[1]).float().mean())
            self.log("overlap", self.separation(self(batch[0]), batch[1]))

        def predict_step(self, batch):
            return self.head(self(batch[0])).argmax(-1)

        def configure_optimizers(self):
            return geoopt.optim.RiemannianAdam(self.parameters(), lr=0.03)

    return Model()


def make_recorder(package, layer, step=None):
    """Its embeddings are its inputs plus the epoch, so every ball is known."""

    class Recorder(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))
            self.head = layer
            self.seen = []

        def training_step(self, batch):
            result = {"loss": self.weight.square(), "embeddings": batch + self.current_epoch}
            return step(result) if step else result

        def validation_step(self, batch):
            self.seen.append((self.head.center.item(), self.head.radius.item()))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Recorder()


def numbers(*values):
    return DataLoader(torch.tensor(values)[:, None], batch_size=2)


@pytest.mark.parametrize(
    ("manifold", "options"),
    [
        (geoopt.PoincareBall, {"precision": "bf16-mixed"}),
        (geoopt.PoincareBall, {"precision": "64-true"}),
        (geoopt.Lorentz, {"accumulate_grad_batches": 2}),
    ],
)
def test_ball_losses_train_a_classifier_and_its_curvature(package, manifold, options):
    model = make_model(package, manifold(learnable=True))
    curvature = model.manifold.k.item()
    trainer = make_trainer(package, [RefitBalls("head")], max_epochs=8, **options)
    trainer.fit(model, blobs(), blobs())
    assert trainer.callback_metrics["overlap"] < 0.1
    assert abs(model.manifold.k.item() - curvature) > 0.01
    assert model.head.center.dtype == model.weight.dtype
    assert trainer.validate(model, blobs(), verbose=False)[0]["accuracy"] == 1
    assert torch.cat(trainer.predict(model, blobs())).tolist() == [0, 1, 2] * 16


@pytest.mark.parametrize("point_shape", [None, 4])
def test_an_averaged_model_gets_whole_balls(package, point_shape, tmp_path):
    """Averaged centres would leave the hyperboloid, and the radius of the absent class would be NaN."""
    model = make_model(package, geoopt.Lorentz())
    model.head = BallClassifier(model.manifold, num_classes=4, point_shape=point_shape)
    trainer = make_trainer(package, [package.callbacks.EMAWeightAveraging(decay=0.5), RefitBalls("head")], max_epochs=5)
    trainer.fit(model, blobs(), blobs())
    assert trainer.callback_metrics["accuracy"] == 1
    trainer.save_checkpoint(tmp_path / "averaged.ckpt")
    fresh = make_model(package, geoopt.Lorentz())
    fresh.head = BallClassifier(fresh.manifold, num_classes=4, point_shape=point_shape)
    fresh.load_state_dict(torch.load(tmp_path / "averaged.ckpt")["state_dict"])
    assert fresh.predict_step(blobs().dataset.tensors).tolist() == [0, 1, 2] * 16


def test_resuming_from_a_weights_only_checkpoint_matches_an_unbroken_run(package, tmp_path):
    def train(epochs, **resume):
        model = make_model(package, geoopt.PoincareBall(learnable=True))
        trainer = make_trainer(package, [RefitBalls("head")], max_epochs=epochs)
        trainer.fit(model, blobs(), blobs(), **resume)
        return trainer

    train(1).save_checkpoint(tmp_path / "first.ckpt")
    saved = torch.load(tmp_path / "first.ckpt", weights_only=True)
    assert saved["state_dict"]["head.radius"].shape == (3,)
    resumed = train(2, ckpt_path=tmp_path / "first.ckpt", weights_only=True)
    torch.testing.assert_close(resumed.lightning_module.state_dict(), train(2).lightning_module.state_dict())


@pytest.mark.parametrize("validate", [False, True])
def test_each_epochs_ball_is_logged_and_checkpointed(package, validate, tmp_path):
    model = make_recorder(package, BallDetector())
    checkpoint = package.callbacks.ModelCheckpoint(tmp_path, monitor="head/radius", save_top_k=-1)
    logger = package.loggers.CSVLogger(tmp_path)
    trainer = make_trainer(
        package, [checkpoint, RefitBalls("head")], max_epochs=2, logger=logger, enable_checkpointing=True
    )
    trainer.fit(model, numbers(0.0, 1.0, 2.0, 6.0), numbers(0.0) if validate else None)
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["head/radius"]) for row in rows] == pytest.approx([3, 3])
    assert all(0 <= float(row["head/gap"]) < 1e-5 for row in rows)
    saved = [torch.load(path, weights_only=True) for path in sorted(tmp_path.glob("*.ckpt"))]
    assert [each["state_dict"]["head.center"].item() for each in saved] == [3, 4]


def test_a_refit_in_mid_epoch_completes_the_epoch_from_the_last_one(package):
    model = make_recorder(package, BallDetector())
    trainer = make_trainer(package, RefitBalls("head"), max_epochs=2, val_check_interval=1)
    trainer.fit(model, numbers(0.0, 1.0, 2.0, 6.0), numbers(0.0))
    torch.testing.assert_close(model.seen, [(0.5, 0.5), (3.0, 3.0), (3.5, 2.5), (4.0, 3.0)], atol=1e-6, rtol=0)


def test_the_sanity_check_runs_once_there_is_a_ball(package):
    model = make_recorder(package, BallDetector())
    for expected in (1, 3):
        trainer = make_trainer(package, [RefitBalls("head")], max_epochs=1)
        trainer.fit(model, numbers(0.0, 2.0), numbers(0.0))
        assert len(model.seen) == expected
        assert trainer.num_sanity_val_steps == 2


def test_a_shorter_epoch_leaves_no_old_embeddings_behind(package):
    class Shrinking(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(torch.tensor([[0.0], [2.0], [50.0]])[: 3 - model.current_epoch])

    model = make_recorder(package, BallDetector())
    make_trainer(package, [RefitBalls("head")], max_epochs=2).fit(model, DataLoader(Shrinking()))
    assert model.head.center.item() == 2


@pytest.mark.filterwarnings("ignore:.*returned `None`")
def test_overflowed_embeddings_and_skipped_batches_are_left_out(package):
    model = make_recorder(package, SVDDLoss(nu=None), lambda out: None if out["embeddings"][0] > 9 else out)
    with pytest.warns(RuntimeWarning, match="1 of the 4 embeddings"):
        make_trainer(package, [RefitBalls("head")], max_epochs=1).fit(
            model, numbers(0.0, torch.inf, 10.0, 11.0, 1.0, 4.0)
        )
    assert model.head.center.item() == 2


@pytest.mark.parametrize(
    ("layer", "step", "error", "message"),
    [
        (torch.nn.Identity(), None, TypeError, "'head' is a Identity"),
        (BallDetector(), lambda out: out["loss"], ValueError, '"embeddings": embeddings'),
        (BallClassifier(num_classes=2), None, ValueError, '"labels": labels'),
        (BallClassifier(num_classes=2), lambda out: out | {"labels": torch.arange(3)}, ValueError, "shape"),
    ],
)
def test_mistakes_are_named(package, layer, step, error, message):
    with pytest.raises(error, match=message):
        make_trainer(package, [RefitBalls("head")], max_epochs=1).fit(
            make_recorder(package, layer, step), numbers(0.0, 1.0)
        )


def test_a_layer_is_given_by_name():
    with pytest.raises(TypeError, match="name of a layer"):
        RefitBalls(BallDetector())


def test_one_lightning_package_is_enough(package, monkeypatch):
    other = "lightning.pytorch" if package is pytorch_lightning else "pytorch_lightning"
    monkeypatch.setitem(sys.modules, other, None)
    callback = runpy.run_path(torchmeb.lightning.__file__)["RefitBalls"]("head")
    model = make_recorder(package, BallDetector())
    make_trainer(package, callback, max_epochs=1).fit(model, numbers(0.0, 2.0))
    assert model.head.center.item() == 1

    monkeypatch.setitem(sys.modules, package.__name__, None)
    with pytest.raises(ImportError, match="pip install pytorch-lightning"):
        runpy.run_path(torchmeb.lightning.__file__)


def test_predict_may_return_a_ball(package):
    class Predictor(package.LightningModule):
        def predict_step(self, batch):
            return torchmeb.enclosing_ball(batch)

    trainer = package.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (ball,) = trainer.predict(Predictor(), DataLoader(torch.tensor([[[0.0], [4.0]]])))
    assert ball.center.item() == 2
