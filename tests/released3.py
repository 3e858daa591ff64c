"""What format 3 adds. `python -m tests.released3 FOLDER` records it."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from mmd_monitor import MMDMonitor, Reference

from .helpers import normal
from .released import lightning_run
from .released2 import table


def visits(n, seed=0, shift=0.0):
    rows = table(n, seed, shift)
    return rows.assign(
        when=rows.when.dt.strftime("%d/%m/%Y"), paid=np.exp(rows.x).round(2).astype(str), who=np.arange(n) // 3
    )


def visits_monitor():
    """Its first samples break a rule, and the later ones bring in the critic."""

    def sampler(n):
        rows = visits(n, np.random.randint(2**31))
        return rows if monitor.history else rows.assign(paid="-1")

    options = {"groups": "who", "condition": ["town"], "stop": "auto", "every": 1, "num_samples": 300}
    monitor = MMDMonitor(visits(450), sampler, **options)
    return monitor


def samples(seed):
    x = normal(120, 2, 16, seed=seed).cumsum(2)
    curve = normal(500, 1, seed=seed)
    return {
        "series": x + x.flip(1).roll(1, 2) / 2,
        "images": normal(100, 1, 8, 8, seed=seed).cumsum(2).cumsum(3).abs(),
        "curve": torch.cat([curve, curve.square().sin()], 1),
    }


def record(target):
    monitor = visits_monitor()
    for _ in range(3):
        monitor.step()
    state, results = monitor.state_dict(), {}
    monitor.step()
    results["visits"] = monitor.records()
    for name, real in samples(0).items():
        (reference := Reference(real, thorough=True)).save(target / f"{name}.pt")
        results[name] = {axis: e.upper() for axis, e in reference.compare(1.2 * samples(1)[name]).axes.items()}
    torch.save({"state": state, "results": results}, target / "runs.pt")
    torch.save([(report, str(report)) for report in monitor.history[:3:2]], target / "pickles.pt")
    with tempfile.TemporaryDirectory() as scratch:
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
