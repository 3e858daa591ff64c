"""Whether the score ranks real generators as outside judges do: python -m validation.generators [--data DIR]"""

from __future__ import annotations

import copy
import itertools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from sklearn.datasets import load_digits
from torch import Tensor, nn

from mmd_monitor import MMDMonitor

from .corpora import beats_folder
from .judges import joint_ranks
from .models import Autodecoder
from .runs import UNSEEN, trained
from .tables import DOCS, publish, table

_STEPS = (10, 20, 40, 80, 160, 320, 640)
_SHOWN = 6


def replay(real: Any, samplers: Sequence[Callable[[int], Any]], **options: Any) -> tuple[MMDMonitor, int]:
    """A monitor that has seen each checkpoint at the step of its index, and the index of its best."""
    monitor = MMDMonitor(real, lambda n: samplers[len(monitor.history)](n), every=1, **options)
    for step in range(len(samplers)):
        monitor.step(step)
    assert monitor.best is not None
    return monitor, monitor.history.index(monitor.best)


def rankings(folder: Path) -> str:
    rows, correlations, figure = [], [], Figure(figsize=(11, 1.25 * len(UNSEEN)), layout="constrained")
    for name, panels in zip(UNSEEN, figure.subplots(len(UNSEEN), 4, sharex="row", sharey="row"), strict=True):
        run = trained(name, folder)
        monitor, best = replay(run.real, run.samplers)
        judged, history = joint_ranks(run.measures), monitor.history
        curves = [[r.score for r in history], [r.upper for r in history], [each["KID"] for each in run.measures]]
        picks = {"score": best, "bound": int(np.argmin(curves[1])), "KID": int(np.argmin(curves[2]))}
        correlations.append([spearmanr(curve, judged)[0] for curve in curves])
        ranks = (int((judged < judged[pick]).sum()) + 1 for pick in picks.values())
        rows.append([name, *(f"{rho:.2f} ({rank})" for rho, rank in zip(correlations[-1], ranks, strict=True))])
        draw_samples(panels[0], run.real, name)
        for ax, (by, pick) in zip(panels[1:], picks.items(), strict=True):
            torch.manual_seed(0)
            draw_samples(ax, run.samplers[pick](500), f"by {by}: checkpoint {pick + 1}")
    figure.savefig(DOCS / "images/picks.png", dpi=100)
    rows += [
        [name, *(f"{rho:.2f}" for rho in f(correlations, 0))] for name, f in (("mean", np.mean), ("worst", np.min))
    ]
    return table(["run", "score", "bound", "KID"], rows)


def draw_samples(ax: Any, samples: Any, title: str) -> None:
    if isinstance(samples, pd.DataFrame):
        ax.scatter(samples.carat[:500], samples.x[:500], s=2)
    elif samples.ndim == 4:
        ax.imshow(torch.cat(list(samples[:_SHOWN, 0]), 1), cmap="gray", vmin=-1, vmax=1)
    else:
        ax.plot(samples[:_SHOWN].T, linewidth=0.7)
    ax.set(xticks=[], yticks=[])
    ax.set_title(title, fontsize=8)


def memorising(rows: int = 1500) -> tuple[Tensor, list[nn.Module]]:
    """A model with a code for each of its 8×8 digits, which therefore learns them by heart."""
    torch.manual_seed(0)
    real, model, models = torch.tensor(load_digits().data[:rows]).float() / 8 - 1, Autodecoder(rows, 64), []
    step = model.trainer(0.005)
    for start, end in itertools.pairwise([0, *_STEPS]):
        for _ in range(start, end):
            step(real)
        models.append(copy.deepcopy(model))
    return real, list(models)


def copies() -> str:
    real, models = memorising()
    rows = []
    for name, thorough in (("bound with `thorough=False`", False), ("bound", True)):
        monitor, best = replay(real, models, thorough=thorough, best_by="bound")
        rows.append([name, *(f"{r.upper:.3f}{' (`best`)' * (i == best)}" for i, r in enumerate(monitor.history))])
    rows.append(["`copied`", *(f"{report.copied:.2f}" for report in monitor.history)])
    return table(["step", *map(str, _STEPS)], rows)


def main() -> None:
    folder = beats_folder(__doc__)
    torch.set_flush_denormal(True)  # Adam's moments of dead pixels would slow the training severalfold.
    logging.disable()  # A replay is all evaluation, and would be told so.
    publish("faults.md", "rankings", rankings(folder))
    publish("faults.md", "copies", copies())


if __name__ == "__main__":
    main()
