"""What format 3 adds. `python -m tests.released3 FOLDER` records it."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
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


def shop(n, seed, faulty=False):
    """A table with a curve between two columns. A faulty one has lost a city, and some of its prices are negative."""
    rng = np.random.default_rng(seed)
    x, price = rng.normal(size=n), rng.uniform(1, 9, n)
    city = rng.choice(["Bern", "Lima", "O'Hare", "Oslo"][: 4 - faulty], n)
    price[: n // 5] *= -1 if faulty else 1
    return pd.DataFrame({"x": x, "y": np.cos(3 * x) + 0.1 * rng.normal(size=n), "price": price, "city": city})


def fed_monitor():
    return MMDMonitor(shop(1500, 0), epsilon=0.05, every=1, num_samples=400)


def faulty_reports():
    """One report for each kind of text that a report could hold."""
    real, fresh = normal(1500, 2, 64).cumsum(2), normal(500, 2, 64, seed=1).cumsum(2)
    humming = fresh.clone()
    humming[:, 1] += torch.sin(1.5 * torch.arange(64) + 9 * normal(500, 1, seed=2))
    series, table = Reference(real, thorough=True), Reference(shop(1500, 0))
    classes = torch.arange(1500) % 3
    labelled = Reference((normal(1500, 4) + 3 * classes[:, None], classes), labels=1, thorough=True)
    return {
        "right": series.compare(fresh),
        "tone": series.compare(humming),
        "copies": series.compare(real[:500]),
        "shift": table.compare(shop(500, 1).assign(price=lambda rows: rows.price + 3)),
        "counted": table.compare(shop(500, 1, faulty=True)),
        "lost class": labelled.compare((normal(500, 4, seed=1) + 3 * (classes[:500, None] % 2), classes[:500] % 2)),
    }


def record_findings(target):
    """What holds the texts of faults: pickled reports, and the state of a monitor with fed samples that wait."""
    reports = faulty_reports()
    torch.save({"reports": reports, "aspects": reports["tone"].aspects}, target / "reports.pt")
    monitor = fed_monitor()
    monitor.update(shop(400, 1, faulty=True))
    monitor.step()
    state = monitor.state_dict()
    monitor.update(shop(100, 2))
    monitor.step()
    torch.save({"state": state, "records": monitor.records()}, target / "fed.pt")


def record(target):
    record_findings(target)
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
