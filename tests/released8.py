"""What format 8 adds. `python -m tests.released8 FOLDER` records it."""

import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import torch

from mmd_monitor import MMDMonitor, Reference

from .helpers import causes, normal
from .released import lightning_run

OPTIONS = {"window": 8, "time": "hour", "groups": "patient", "sample_rate": 2}


def visits(seed):
    """Forty patients with twelve rows each, and one with too few for a window."""
    rows, values = torch.arange(483), normal(483, 3, seed=seed).double()
    table = {"patient": rows // 12, "hour": values[:, 0].exp().cumsum(0), "pulse": 70 + 5 * values[:, 1] + 9 * seed}
    table["fever"] = values[:, 2].masked_fill(values[:, 2] > 2, torch.nan)
    return pd.DataFrame({name: column.numpy() for name, column in table.items()})


def generated():
    return pd.concat([visits(0)[:120], visits(1)[120:]])


def fed_monitor():
    return MMDMonitor(visits(0), every=1, thorough=False, **OPTIONS)


def record(target):
    warnings.simplefilter("ignore")
    reference = Reference(visits(0), **OPTIONS)
    reference.save(target / "recordings.pt")
    report = reference.compare(generated())
    stored = {"score": report.score, "copied": report.copied, "causes": list(map(list, causes(report)))}
    with tempfile.TemporaryDirectory() as scratch:
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")
    monitor = fed_monitor()
    monitor.update(generated())
    monitor.step()
    torch.save(monitor.history[0], target / "pickles.pt")
    torch.save({**stored, "state": monitor.state_dict(), "report": monitor.history[0].to_dict()}, target / "runs.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
