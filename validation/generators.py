"""Whether the bound ranks real generators as an independent judge does: python -m validation.generators"""

from __future__ import annotations

import copy
import itertools
import logging
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from sklearn.datasets import load_digits
from torch import Tensor, nn

from mmd_monitor import MMDMonitor

from .digit_models import Autodecoder, Judge, checkpoints, mnist
from .tables import DOCS, publish, table

TRAINING = 3500
_STEPS = (10, 20, 40, 80, 160, 320, 640)


def replay(real: Any, models: list[nn.Module], **options: Any) -> tuple[MMDMonitor, int]:
    """A monitor that has seen each checkpoint at the step of its index, and the index of its best."""
    monitor = MMDMonitor(real, lambda n: models[len(monitor.history)](n), every=1, **options)
    for step in range(len(models)):
        monitor.step(step)
    assert monitor.best is not None
    return monitor, monitor.history.index(monitor.best)


def rankings(images: Tensor, labels: Tensor, judge: Judge) -> str:
    real, rows, strips = images[:TRAINING], [], [("real", images[:16])]
    for name, models in checkpoints(real, labels[:TRAINING]):
        with torch.no_grad():
            distance, legibility = np.array([judge(model(4096)) for model in models]).T
            for axes in ("default", "thorough"):
                monitor, best = replay(real, models, thorough=axes == "thorough")
                bounds = [report.upper for report in monitor.history]
                correlations = (f"{spearmanr(bounds, judged)[0]:.2f}" for judged in (distance, -legibility))
                at_best = [best + 1, f"{bounds[best]:.3f}", f"{distance[best]:.0f} ({distance.min():.0f})"]
                rows.append([name * (axes == "default"), axes, *correlations, *at_best])
                strips.append((f"{name}\n{axes}", models[best](16)))
    figure = Figure(figsize=(8.6, 0.48 * len(strips)), layout="constrained")
    for ax, (title, samples) in zip(figure.subplots(len(strips), squeeze=False).flat, strips, strict=True):
        ax.imshow(torch.cat(list(samples[:, 0]), 1), cmap="gray", vmin=-1, vmax=1)
        ax.set(xticks=[], yticks=[])
        ax.set_ylabel(title, rotation=0, ha="right", va="center", fontsize=8)
    figure.savefig(DOCS / "images/digits.png", dpi=100)
    header = ["run", "axes", "with Fréchet distance", "with legibility", "`best` of 30", "its bound"]
    return table([*header, "its Fréchet distance (the run's least)"], rows)


def memorising(rows: int = 1500) -> tuple[Tensor, list[nn.Module]]:
    """A model with a code for each of its 8×8 digits, which therefore learns them by heart."""
    torch.manual_seed(0)
    real = torch.tensor(load_digits().data[:rows]).float() / 8 - 1
    model, models = Autodecoder(rows, 64), []
    optimizer = torch.optim.Adam(model.parameters(), 0.005)
    for start, end in itertools.pairwise([0, *_STEPS]):
        for _ in range(start, end):
            optimizer.zero_grad()
            (model.decode(torch.arange(rows)) - real).square().mean().backward()
            optimizer.step()
        models.append(copy.deepcopy(model))
    return real, list(models)


def copies() -> str:
    real, models = memorising()
    (default, first), (thorough, second) = (replay(real, models, thorough=flag) for flag in (False, True))
    rows = []
    for i, model in enumerate(models):
        with torch.no_grad():
            near = torch.cdist(model(1000).flatten(1), real.flatten(1)).topk(2, largest=False).values
        bounds = (
            f"{m.history[i].upper:.3f}{' (`best`)' * (i == best)}" for m, best in ((default, first), (thorough, second))
        )
        rows.append(
            [
                _STEPS[i],
                *bounds,
                f"{thorough.history[i].copied:.2f}",
                f"{(3 * near[:, 0] < near[:, 1]).float().mean():.2f}",
            ]
        )
    return table(["step", "default bound", "thorough bound", "`copied`", "share with d₁ < d₂/3"], rows)


def main() -> None:
    torch.set_flush_denormal(True)  # Adam's moments of dead pixels would slow the training severalfold.
    logging.disable()  # A replay is all evaluation, and would be told so.
    torch.manual_seed(0)
    images, labels = mnist()
    publish("faults.md", "rankings", rankings(images, labels, Judge(images, labels)))
    publish("faults.md", "copies", copies())


if __name__ == "__main__":
    main()
