"""Whole training runs on two ranks. Run as a script, this file is the Lightning program."""

import datetime
import math
import os
import pathlib
import signal
import subprocess
import sys
from unittest import mock

import geoopt
import pytest
import pytorch_lightning as pl
import torch
from geometries import randn
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader, TensorDataset

import torchmeb
from torchmeb.lightning import RefitBalls

ROOT = pathlib.Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "torchrun_ball.py"


class Model(pl.LightningModule):
    def __init__(self, sync_dist):
        super().__init__()
        self.weight = torch.nn.Parameter(0.2 * randn(4, 3))
        self.manifold = geoopt.PoincareBall(0.7, learnable=True).double()
        self.separation = torchmeb.nn.SeparationLoss(self.manifold, sync_dist=sync_dist)
        self.head = torchmeb.nn.BallClassifier(self.manifold, num_classes=3)
        self.detector = torchmeb.nn.BallDetector(self.manifold)
        self.local = torchmeb.nn.BallDetector(self.manifold, sync_dist=sync_dist)

    def training_step(self, batch):
        embeddings = self.manifold.expmap0(batch[0] @ self.weight)
        overflowed = torch.full_like(embeddings, math.nan) if self.global_rank == 1 else embeddings
        loss = self.separation(embeddings, batch[1])
        return {"loss": loss, "embeddings": embeddings, "labels": batch[1], "overflowed": overflowed}

    def validation_step(self, batch):
        self.log("overlap", self.separation(self.manifold.expmap0(batch[0] @ self.weight), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.02)


def fit(ranks):
    """23 samples, so the sampler pads rank 1 with a repeat of the first. Only rank 0 has label 2."""
    rows = torch.arange(23 if ranks == 2 else 24) % 23
    labels = torch.arange(23) // 2 % 2
    labels[[2, 6, 14]] = 2
    loader = DataLoader(TensorDataset(randn(23, 4, seed=1)[rows], labels[rows]), batch_size=12 // ranks)
    model = Model(sync_dist=ranks == 2)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy=DDPStrategy(timeout=datetime.timedelta(seconds=60)) if ranks == 2 else "auto",
        precision="64-true",
        max_epochs=2,
        callbacks=[
            RefitBalls("head"),
            RefitBalls("detector", embeddings_key="overflowed"),
            RefitBalls("local", sync_dist=False),
        ],
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    if ranks == 2:
        rank = int(os.environ["RANK"])
        sampler = torch.utils.data.DistributedSampler(loader.dataset, 2, rank, shuffle=False)
        loader = DataLoader(loader.dataset, batch_size=6, sampler=sampler)
    trainer.fit(model, loader, loader)
    results = {name: value.clone() for name, value in (model.state_dict() | trainer.callback_metrics).items()}
    return results | {"after skipping": refit_while_rank_one_skips(trainer, model)}


def refit_while_rank_one_skips(trainer, model):
    """Only manual optimisation lets a rank skip its batches, so the hooks are called directly."""
    callback = RefitBalls("detector")
    outputs = None if trainer.global_rank else {"embeddings": torch.tensor([[0.1, 0, 0], [0.1, 0, 0]])}
    callback.on_train_batch_end(trainer, model, outputs, None, 0)
    with mock.patch.object(model, "log"):
        callback.on_train_epoch_end(trainer, model)
    return model.detector.center


def torchrun(*arguments):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", *map(str, arguments)]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
    # The ranks import the shared test modules, which only pytest puts on the path.
    path = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    with subprocess.Popen(
        command, env=os.environ | loopback | path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            output, errors = process.communicate(timeout=240)
        finally:
            process.send_signal(signal.SIGTERM)  # unlike a kill, this lets torchrun end its ranks
    assert process.returncode == 0, errors
    return output


def test_lightning_ddp_trains_and_refits_as_one_process_does(tmp_path):
    torchrun(__file__, tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = fit(ranks=1)
    assert not torch.allclose(alone["weight"], Model(False).weight)
    for name in ("weight", "manifold.isp_c", "head.center", "head.radius", "head/radius", "overlap"):
        assert torch.equal(first[name], second[name]), name
        torch.testing.assert_close(first[name], alone[name], rtol=1e-7, atol=1e-9)
    # Rank 1 gave the detector no finite embedding, so it holds the ball that rank 0 fits on its own.
    torch.testing.assert_close(second["detector.radius"], first["local.radius"])
    assert first["local.radius"] < alone["local.radius"]
    assert torch.equal(second["after skipping"], torch.tensor([0.1, 0, 0]))


def test_the_torchrun_example_finds_one_ball_that_no_shard_exceeds():
    rows = [line.split()[2:] for line in torchrun(EXAMPLE, "--epochs=1").splitlines() if line.startswith("rank")]
    own, shared, streamed = (list(map(float, column)) for column in zip(*rows, strict=True))
    assert shared + streamed == pytest.approx([shared[0]] * 4, abs=2e-5)
    assert min(own) < max(own) <= shared[0]


if __name__ == "__main__":
    torch.save(fit(ranks=2), pathlib.Path(sys.argv[1]) / f"{os.environ['RANK']}.pt")
