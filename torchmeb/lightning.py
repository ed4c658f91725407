"""A Lightning callback that keeps a layer's balls in step with the encoder being trained."""

import functools
import importlib
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel

from torchmeb._scale.ranks import Ranks
from torchmeb.geometry import point_ndim
from torchmeb.nn import BallClassifier, BallDetector, SVDDLoss
from torchmeb.nn._base import is_present
from torchmeb.nn._fitted import follow_curvature

__all__ = ["RefitBalls"]


def _installed_callback_classes() -> tuple[type, ...]:
    # The two packages hold the same code, but each Trainer recognises only its own Callback.
    classes = []
    for package in ("pytorch_lightning", "lightning.pytorch"):
        try:
            classes.append(importlib.import_module(package).Callback)
        except ImportError:
            continue
    if not classes:
        raise ImportError("torchmeb.lightning needs Lightning. Run: pip install pytorch-lightning")
    return tuple(classes)


if TYPE_CHECKING:
    from pytorch_lightning import Callback as _Callback
    from pytorch_lightning import LightningModule, Trainer
else:

    class _Callback(*_installed_callback_classes()):
        """A callback to both `pytorch_lightning` and `lightning.pytorch`."""


class RefitBalls(_Callback):
    """Refits a layer's balls from the latest epoch of training embeddings.

    `training_step` returns the embeddings beside the loss, as `{"loss": ..., "embeddings": ...}`, with
    `"labels"` too for a classifier. The refit comes before each validation and at the end of each epoch, so
    metrics and checkpoints see the new balls. It logs `<layer>/radius`, the mean over the balls, and
    `<layer>/gap`, the largest. Beside `WeightAveraging`, the averaged model gets the same balls.

    One epoch of embeddings stays on their device. Those that are not finite, as after an overflow in half
    precision, are left out with a warning. Lightning's sanity check is skipped while the layer has no ball.

    Args:
        layer: The name in the LightningModule of a `BallClassifier`, `BallDetector` or `SVDDLoss`, such as
            `"head"` or `"model.head"`.
        embeddings_key: Where `training_step`'s result has the embeddings, `(N, *point_shape)`.
        labels_key: Where it has a classifier's labels, `(N,)`.
        sync_dist: Fit the embeddings of all ranks, whatever the layer's own `sync_dist` is. With `False` each
            rank fits its own, and DDP then copies rank 0's balls to the others.

    Examples:
        >>> callbacks = [RefitBalls("head")]  # for a module with self.head = BallClassifier(...)
    """

    def __init__(
        self, layer: str, *, embeddings_key: str = "embeddings", labels_key: str = "labels", sync_dist: bool = True
    ) -> None:
        if not isinstance(layer, str):
            raise TypeError(
                f'layer must be the name of a layer in the LightningModule, such as "head", not a '
                f"{type(layer).__name__}."
            )
        self.layer = layer
        self.embeddings_key = embeddings_key
        self.labels_key = labels_key
        self.sync_dist = sync_dist
        # Each batch replaces last epoch's of the same number, so a refit in mid-epoch has a whole epoch too.
        self._batches: dict[int, list[Tensor]] = {}
        self._refit_due = False
        self._sanity_steps: int | float | None = None

    @property
    def state_key(self) -> str:
        return self._generate_state_key(layer=self.layer)

    def on_fit_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._forget()
        if not self._find_layer(pl_module).fitted and trainer.num_sanity_val_steps:
            self._sanity_steps = trainer.num_sanity_val_steps
            trainer.num_sanity_val_steps = 0

    def on_train_batch_end(
        self, trainer: "Trainer", pl_module: "LightningModule", outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_last_batch:
            # An iterable data set can give fewer batches than it did last epoch.
            self._batches = {number: kept for number, kept in self._batches.items() if number < batch_idx}
        self._refit_due = True
        if outputs is None or (isinstance(outputs, Mapping) and not outputs):
            self._batches.pop(batch_idx, None)  # training_step skipped this batch
            return
        keys = [self.embeddings_key]
        if isinstance(self._find_layer(pl_module), BallClassifier):
            keys.append(self.labels_key)
        if not (isinstance(outputs, Mapping) and all(isinstance(outputs.get(key), Tensor) for key in keys)):
            wanted = ", ".join(f'"{key}": {key}' for key in ("loss", *keys))
            raise ValueError(f"RefitBalls needs training_step to return a dict of tensors: {{{wanted}}}.")
        # The embeddings may be a parameter, which the optimiser changes in place.
        self._batches[batch_idx] = [outputs[key].detach().clone() for key in keys]

    def on_validation_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._refit(trainer, pl_module)

    def on_train_epoch_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._refit(trainer, pl_module)

    def on_fit_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._forget()
        if self._sanity_steps is not None:
            trainer.num_sanity_val_steps = self._sanity_steps
            self._sanity_steps = None

    def _refit(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        if not self._refit_due:
            return
        self._refit_due = False
        layer = self._find_layer(pl_module)
        ranks = Ranks(enabled=self.sync_dist).follow(pl_module.device)
        with ranks.jointly(), torch.no_grad():
            columns = self._columns(ranks, pl_module.device)
            if not columns:
                return
            embeddings, *labels = self._finite_rows(columns, point_ndim(layer.manifold))
            own = layer.sync_dist
            layer.sync_dist = self.sync_dist
            try:
                ball = layer.fit(follow_curvature(embeddings, layer.manifold), *labels)
            finally:
                layer.sync_dist = own
        self._update_averages(trainer, pl_module)
        present = is_present(ball)
        # Lightning warns of an epoch's value that it is not asked to reduce. A maximum leaves equal ones exact.
        log = functools.partial(pl_module.log, sync_dist=self.sync_dist, reduce_fx="max")
        log(f"{self.layer}/radius", ball.radius[present].mean())
        log(f"{self.layer}/gap", ball.gap[present].max())

    def _update_averages(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Give the new balls to the averaged copies of the model that other callbacks keep.

        Left alone they would average the buffers, and an average of centres need not even be on the manifold.
        """
        balls = dict(self._find_layer(pl_module).named_buffers(recurse=False))
        for callback in getattr(trainer, "callbacks", ()):
            for kept in vars(callback).values():
                if isinstance(kept, AveragedModel) and isinstance(kept.module, type(pl_module)):
                    kept.module.get_submodule(self.layer).load_state_dict(balls, strict=False)

    def _columns(self, ranks: Ranks, device: torch.device) -> list[Tensor]:
        """The epoch's embeddings, and their labels if there are any. Nothing, if no rank has a batch."""
        columns = [torch.cat(column) for column in zip(*self._batches.values(), strict=True)]
        # A rank that skipped all its batches still takes part, with none of the others' kind of rows.
        kinds = ranks.share("RefitBalls", [column[:0].cpu().clone() for column in columns], layer=self.layer)
        return columns or [column.to(device) for column in max(kinds, key=len)]

    def _finite_rows(self, columns: list[Tensor], ndim: int) -> list[Tensor]:
        embeddings = columns[0]
        if embeddings.ndim <= ndim or any(len(column) != len(embeddings) for column in columns):
            raise ValueError(
                "RefitBalls needs embeddings of shape (N, *point_shape) and labels of shape (N,), but over "
                f"the epoch it got {' and '.join(str(tuple(column.shape)) for column in columns)}."
            )
        finite = embeddings.isfinite().unsqueeze(-1).flatten(1).all(1)
        if not finite.all():
            warnings.warn(
                f"{int((~finite).sum())} of the {len(finite)} embeddings for {self.layer!r} are not finite, "
                "and are left out of its balls. If this goes on, training has diverged.",
                RuntimeWarning,
                stacklevel=2,
            )
        return [column[finite.to(column.device)] for column in columns]

    def _find_layer(self, pl_module: "LightningModule") -> BallClassifier | BallDetector | SVDDLoss:
        layer = pl_module.get_submodule(self.layer)
        if not isinstance(layer, BallClassifier | BallDetector | SVDDLoss):
            raise TypeError(
                f"RefitBalls refits a BallClassifier, BallDetector or SVDDLoss, but {self.layer!r} is a "
                f"{type(layer).__name__}."
            )
        return layer

    def _forget(self) -> None:
        self._batches = {}
        self._refit_due = False
