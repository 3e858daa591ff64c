"""What format 5 adds. `python -m tests.released5 FOLDER` records it."""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.__main__ import main

from .helpers import normal
from .released import lightning_run


def table(values):
    return pd.DataFrame(values.numpy(), columns=["x", "width", "height"]).assign(flag=(values[:, 0] > 0).numpy())


def table_monitor():
    def sampler(n):
        if n > 64:
            raise MemoryError
        return table(torch.randn(n, 3))

    real = table(normal(200, 3)).astype({"flag": str})
    options = {"condition": ["width", "height"], "best_by": lambda report: report.upper}
    return MMDMonitor(real, sampler, every=1, num_samples=200, **options)


def save_images(folder, seed):
    for i, pixels in enumerate(np.random.RandomState(seed).randint(256, size=(60, 6, 6), dtype="u1")):
        (folder / "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / "ab"[i % 2] / f"{i:02}.png")


def record(target):
    monitor = table_monitor()
    monitor.step()
    stored = {"state": monitor.state_dict()}
    torch.save(monitor.history[0], target / "pickles.pt")
    monitor.step()
    (reference := Reference(normal(60, 3), features=torch.tanh)).save(target / "features.pt")
    stored |= {"records": monitor.records(), "upper": reference.compare(normal(50, 3, seed=1)).upper}
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
        folders = [Path(scratch, name) for name in ("real", "generated")]
        for seed, folder in enumerate(folders):
            save_images(folder, seed)
        options = ["--size", "4", "--labels", "folder", "--json", "--save", str(target / "command.pt")]
        main(["compare", *map(str, folders), *options])
        stored["command"] = json.loads(printed.getvalue())[0]["upper"]
        lightning_run(scratch, max_steps=10)[1].save_checkpoint(target / "lightning.ckpt")
    torch.save(stored, target / "runs.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
