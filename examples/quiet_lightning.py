"""Hides the notices that Lightning prints for each Trainer, which would bury an example's tables."""

import logging
import warnings


def quiet_lightning() -> None:
    for package in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch"):
        logging.getLogger(package).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|GPU available but not used|LeafSpec)")
