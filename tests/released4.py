"""What format 4 adds. `python -m tests.released4 FOLDER` records it."""

import sys
import tempfile
from pathlib import Path

import pandas as pd
import torch

from mmd_monitor import MMDMonitor, Reference

from .helpers import normal
from .released import lightning_run
from .released3 import shop

FUNCTIONS = {
    "extra_axes": {"radius": lambda rows: rows.x**2 + rows.y**2},
    "constraints": {"cheap": lambda rows: rows.price.abs() < 8.9, "charged": lambda rows: rows.price > 0},
}


def table(n, seed, faulty=False):
    return shop(n, seed, faulty).astype({"city": "category"})


def fed_monitor():
    return MMDMonitor(table(600, 0), epsilon=0.05, every=1, num_samples=200, kind="vectors", **FUNCTIONS)


def dates_monitor():
    """Format 4 took these dates for categories, because of the one text among them."""
    days = ["unknown", *pd.Timestamp("2020") + pd.to_timedelta(list(range(33)) * 3, "D")]
    real = pd.DataFrame({"x": normal(100).numpy(), "day": pd.Series(days, dtype=object)})
    return MMDMonitor(real, lambda n: real[:n], num_samples=50)


def results(report):
    bounds = {axis: estimate.upper() for axis, estimate in report.axes.items()}
    return {"bounds": bounds, "score": report.score, "findings": report.to_dict()["findings"]}


def record(target):
    (reference := Reference(table(600, 0), **FUNCTIONS)).save(target / "table.pt")
    Reference(normal(60, 3), features=torch.tanh).save(target / "features.pt")
    (dated := dates_monitor()).evaluate()
    torch.save(dated.state_dict(), target / "dates.pt")
    monitor = fed_monitor()
    monitor.update(table(200, 1, faulty=True))
    monitor.step()
    stored = {"state": monitor.state_dict(), "report": results(monitor.history[0])}
    torch.save({**stored, "saved": results(reference.compare(table(300, 2, faulty=True)))}, target / "runs.pt")
    torch.save(monitor.history[0], target / "pickles.pt")
    with tempfile.TemporaryDirectory() as scratch:
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
