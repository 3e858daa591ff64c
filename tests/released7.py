"""What format 7 adds. `python -m tests.released7 FOLDER` records it."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import torch

from mmd_monitor import Encoder, MMDMonitor, Reference

from .helpers import normal
from .released import lightning_run


def embeddings(n, seed):
    return normal(n, 8, seed=seed) + 0.3 * seed


def images(n, seed):
    return (normal(n, 3, 8, 8, seed=seed).cumsum(3) / (2 + seed)).tanh()


def results(reference, generated):
    report = reference.compare(generated)
    return {"score": report.score, **{axis: estimate.upper() for axis, estimate in report.axes.items()}}


def fed_monitor():
    return MMDMonitor((embeddings(200, 0), torch.arange(200) // 2), groups=1, kind="embedding", every=1)


def record(target):
    from .photographs.models import save_model

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        save_model(Path(scratch, "model"), "dinov2")
        reference = Reference(images(100, 0), features=Encoder(Path(scratch, "model"), size=12))
        reference.save(target / "encoder.pt")
        stored = {"encoder": results(reference, images(60, 1)), "metrics": reference.metrics(images(60, 1))}
        shutil.copytree(Path(scratch, "model"), target / "model")
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")
    monitor = fed_monitor()
    monitor.update(embeddings(80, 1))
    monitor.step()
    torch.save(monitor.history[0], target / "pickles.pt")
    torch.save({**stored, "state": monitor.state_dict(), "report": monitor.history[0].to_dict()}, target / "runs.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
