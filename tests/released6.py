"""What format 6 adds. `python -m tests.released6 FOLDER` records it."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mmd_monitor import MMDMonitor, Reference

from .helpers import normal
from .released import lightning_run


def invoices(n, seed):
    """From seed 2 on, a tenth of the totals is wrong, and the last rows copy real ones."""
    net, tax, day = (normal(3, n, seed=seed).double() * 10).round(decimals=2).numpy()
    days = pd.bdate_range("2024-01-01", periods=200)[(100 + day).astype(int)]
    table = pd.DataFrame({"net": net, "tax": tax, "total": net + tax, "day": days, "city": np.where(day > 3, "a", "b")})
    if seed < 2:
        return table
    return pd.concat([table.assign(total=table.total + (table.index % 10 == 0)), invoices(300, 0)[:40]])


def clocks(n, seed):
    steps = normal(n, 12, 2, seed=seed)
    steps[..., 0] = steps[..., 0].abs() - 0.05 * seed
    return steps.cumsum(1)


SAMPLES = {"invoices": invoices, "clocks": clocks}


def results(reference, draw):
    scores = reference.sample_scores(draw(200, 2))
    ranking = reference.rank({"right": draw(200, 1), "wrong": draw(200, 2)})
    figures = [[entry.p_value, entry.report.p_value, entry.report.score, entry.report.score_std] for entry in ranking]
    return {
        "generated": scores.generated,
        "real": scores.real,
        "copy_of": scores.copy_of,
        "figures": torch.tensor(figures),
    }


def fed_monitor():
    return MMDMonitor(invoices(300, 0), every=1, num_samples=240)


def record(target):
    warnings.simplefilter("ignore")
    stored = {}
    for name, draw in SAMPLES.items():
        (reference := Reference(draw(300, 0), thorough=True)).save(target / f"{name}.pt")
        stored[name] = results(reference, draw)
    monitor = fed_monitor()
    monitor.update(invoices(200, 2))
    monitor.step()
    stored |= {"state": monitor.state_dict(), "report": monitor.history[0].to_dict()}
    pickled = [monitor.history[0], reference.rank({"a": clocks(50, 1)}), reference.sample_scores(clocks(50, 1))]
    torch.save(pickled, target / "pickles.pt")
    with tempfile.TemporaryDirectory() as scratch:
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")
    torch.save(stored, target / "runs.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
