"""Seeded runs whose results are frozen in tests/fixtures, so that every later release is held to them.

`python -m tests.released FOLDER` records them with the mmd_monitor that is on the path.
"""

import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

from mmd_monitor import MMDMonitor, PlateauRule, Reference, ThresholdRule
from mmd_monitor.lightning import MMDCallback

from .helpers import events, normal
from .lightning_models import QUIET, Model, pl

SCRIPT = (2.0, 2.0, 1.0, 1.0, 0.8, 0.8, 0.7, 0.7, 0.3, 0.3, 0.2, 0.2, 0.0)


def curves(folder):
    found = {}
    for tag, step, value in events(folder):
        if tag.startswith("mmd/") and value.HasField("simple_value"):
            found.setdefault(tag, []).append((step, value.simple_value))
    return found


def plain_run(folder):
    """Trains a linear generator until the rule stops it."""
    torch.manual_seed(0)
    real, model = 1 + normal(3000, 5) * torch.linspace(0.5, 2, 5), nn.Linear(8, 5)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    options = {
        "stop": ThresholdRule(0.03, safe=False),
        "every": 10,
        "num_samples": 700,
        "model": model,
        "writer": folder,
        "seed": 3,
    }
    with MMDMonitor(
        Reference(real, slices=2, thorough=False), lambda n: model(torch.randn(n, 8)), **options
    ) as monitor:
        while not monitor.step():
            fake = model(torch.randn(256, 8))
            optimizer.zero_grad()
            ((fake.mean(0) - real.mean(0)).square().sum() + (fake.T.cov() - real.T.cov()).square().sum()).backward()
            optimizer.step()
    return monitor


def lightning_run(folder, max_steps=-1, ckpt_path=None):
    torch.manual_seed(0)
    callback = MMDCallback(stop=ThresholdRule(0.06, patience=2), every=2, num_samples=300)
    board = pl.loggers.TensorBoardLogger(folder, version=0)
    trainer = pl.Trainer(**{**QUIET, "logger": board}, max_epochs=5, max_steps=max_steps, callbacks=[callback])
    trainer.fit(Model(SCRIPT), ckpt_path=ckpt_path)
    return callback.monitor, trainer


def summary(monitor, folder):
    return {"records": monitor.records(), "reason": monitor.stop_reason, "curves": curves(folder)}


def record(target):
    with tempfile.TemporaryDirectory() as scratch:
        plain = plain_run(f"{scratch}/plain")
        fitted, _ = lightning_run(f"{scratch}/lightning")
        runs = {"plain": summary(plain, f"{scratch}/plain"), "lightning": summary(fitted, f"{scratch}/lightning")}
        torch.save(runs, target / "runs.pt")
        lightning_run(f"{scratch}/half", max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")
    rules = [ThresholdRule(0.03, sigmas=2, patience=2, safe=True), PlateauRule(4, sigmas=1)]
    safe = [[estimate.safe_upper() for estimate in report.axes.values()] for report in plain.history]
    torch.save({"history": plain.history, "rules": rules, "safe_upper": safe}, target / "pickles.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
