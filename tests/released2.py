"""What format 2 stores, with every kind of axis. `python -m tests.released2 FOLDER` records it."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mmd_monitor import MMDMonitor, Reference

from .helpers import normal
from .released import lightning_run


def table(n, seed=0, shift=0.0):
    rng = np.random.RandomState(seed)  # NumPy keeps this stream the same in every version.
    kind, x = rng.choice(3, n), rng.randn(n)
    columns = {"x": x + kind + shift, "y": np.where(rng.rand(n) < 0.1, np.nan, 2 * x + 0.3 * rng.randn(n))}
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(99, size=n), "D")
    return pd.DataFrame({**columns, "town": rng.choice(["a", "b"], n), "when": when, "kind": np.array([*"pqr"])[kind]})


def table_monitor():
    def sampler(n):
        return table(n, np.random.randint(2**31), shift=3 / (1 + len(monitor.history)))

    monitor = MMDMonitor(table(500), sampler, labels="kind", stop="auto", precision=0.15, every=1, num_samples=600)
    return monitor


def texts_monitor():
    """Format 2 took these dates for categories, these ids for amounts, and these bytes for their `repr`."""

    def rows(n, seed):
        found = table(n, seed)
        return found.assign(when=found.when.astype(str), user_id=np.arange(n) // 4, town=found.town.str.encode("ascii"))

    return MMDMonitor(rows(400, 0), lambda n: rows(n, 1), every=1, num_samples=200)


def samples(seed):
    return {"series": normal(300, 6, 2, seed=seed).cumsum(1), "columns": normal(300, 3, seed=seed).cumsum(1)}


def record(target):
    monitor = table_monitor()
    for step in range(1, 5):
        monitor.step()
        if step == 2:
            state = monitor.state_dict()
    results = {"table": monitor.records()}
    (texts := texts_monitor()).step()
    torch.save(texts.state_dict(), target / "texts.pt")
    for name, real in samples(0).items():
        (reference := Reference(real, thorough=True)).save(target / f"{name}.pt")
        results[name] = {axis: e.upper() for axis, e in reference.compare(1.2 * samples(1)[name]).axes.items()}
    torch.save({"state": state, "results": results}, target / "runs.pt")
    torch.save({"report": monitor.history[0], "text": str(monitor.history[0])}, target / "pickles.pt")
    with tempfile.TemporaryDirectory() as scratch:
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
