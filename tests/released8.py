"""What release ba68980 stored in format 8. There, `python -m tests.released8 FOLDER` records it."""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from mmd_monitor import Encoder, MMDMonitor, Reference
from mmd_monitor.__main__ import main

from .helpers import ROOT, causes, normal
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


def invoices(n, seed):
    """From seed 2 on, some totals, taxes and days are wrong, a city is lost, and the last rows copy real ones."""
    net, tax, day = (normal(3, n, seed=seed).double() * 10).round(decimals=2).numpy()
    days = pd.bdate_range("2024-01-01", periods=200)[(100 + day).astype(int)]
    columns = {"net": net, "it's tax": abs(tax), "total": net + abs(tax), "square": net**2 + tax, "day": days}
    table = pd.DataFrame({**columns, "city": np.where(day > 3, "a", "b"), "kind": np.where(tax > 0, "x", "y")})
    if seed < 2:
        return table
    table.loc[::10, "it's tax"] = -1.0
    table.loc[::7, "day"] = pd.Timestamp("2024-05-05")
    return pd.concat([table.assign(city="a", kind="x"), invoices(600, 0)[:40]])


def clocks(n, seed):
    steps = normal(n, 12, 2, seed=seed)
    steps[..., 0] = steps[..., 0].abs() - 0.1 * seed
    return steps.cumsum(1)


def vectors(n, seed):
    x, y = normal(2, n, seed=seed)
    return torch.stack([x, x.square().sin(), y.abs() - 0.1 * seed, (10 * y).round() + 0.1 * seed, x + y.abs()], 1)


def embeddings(n, seed):
    return normal(n, 8, seed=seed) + 0.3 * seed, torch.arange(n) // 2


def images(n, seed):
    return (normal(n, 3, 8, 8, seed=seed).cumsum(3) / (2 + seed)).tanh()


FUNCTIONS = {
    "labels": "kind",
    "extra_axes": {"root": lambda rows: rows["it's tax"] ** 0.5},
    "constraints": {"cheap": lambda rows: rows.net.abs() < 25, "taxed": lambda rows: rows["it's tax"] >= 0},
}
# For each saved reference: its data, the number of real rows, the options that `load` needs too, and the others.
SAVED = {
    "invoices": (invoices, 600, FUNCTIONS, {}),
    "clocks": (clocks, 300, {}, {"thorough": True}),
    "vectors": (vectors, 600, {}, {"thorough": True}),
    "features": (clocks, 60, {"features": torch.tanh}, {}),
    "embeddings": (embeddings, 200, {"groups": 1}, {"kind": "embedding"}),
    "encoder": (images, 100, {"features": ROOT / "tests/fixtures/format8/model"}, {}),
}


def results(reference, samples):
    report = reference.compare(samples)
    return {
        "mmd2": {axis: estimate.mmd2 for axis, estimate in report.axes.items()},
        "counted": sorted([f.kind, *f.subjects] for f in report.failed_checks if f.subjects),
        "copy_of": reference.sample_scores(samples).copy_of.tolist(),
    }


def table_monitor():
    return MMDMonitor(invoices(600, 0), every=1, num_samples=240, best_by=lambda report: report.upper, **FUNCTIONS)


def save_images(folder, seed):
    for i, pixels in enumerate(np.random.RandomState(seed).randint(256, size=(60, 6, 6), dtype="u1")):
        (folder / "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / "ab"[i % 2] / f"{i:02}.png")


def record_references(target):
    stored = {}
    for name, (draw, n, functions, options) in SAVED.items():
        functions = {"features": Encoder(functions["features"], size=12)} if name == "encoder" else functions
        (reference := Reference(draw(n, 0), **functions, **options)).save(target / f"{name}.pt")
        stored[name] = results(reference, draw(200, 2))
    stored["metrics"] = reference.metrics(images(60, 1))
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
        folders = [Path(scratch, name) for name in ("real", "generated")]
        for seed, folder in enumerate(folders):
            save_images(folder, seed)
        options = ["--size", "4", "--labels", "folder", "--json", "--save", str(target / "command.pt")]
        main(["compare", *map(str, folders), *options])
    stored["command"] = json.loads(printed.getvalue())[0]["upper"]
    monitor = table_monitor()
    monitor.update(invoices(200, 2))
    monitor.step()
    stored |= {"state": monitor.state_dict(), "report": monitor.history[0].to_dict()}
    torch.save(stored, target / "references.pt")
    pickled = [reference.rank({"a": images(50, 1)}), reference.sample_scores(images(50, 1))]
    torch.save(pickled, target / "rankings.pt")


def record(target):
    warnings.simplefilter("ignore")
    record_references(target)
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
