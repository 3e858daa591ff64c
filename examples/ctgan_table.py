"""Trains CTGAN on the diamonds table until the monitor stops it: python examples/ctgan_table.py

It needs: pip install ctgan plotnine
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import itertools
import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from ctgan import CTGAN
from plotnine.data import diamonds
from scipy.stats import ks_2samp, spearmanr
from torch.optim.optimizer import register_optimizer_step_post_hook

from mmd_monitor import MMDMonitor

CATEGORIES = ["cut", "color", "clarity"]


class Stop(Exception):
    """Leaves a `fit` that has no other way out."""


def distances(real: pd.DataFrame, generated: pd.DataFrame) -> dict[str, float]:
    """For each column, the total variation if it holds categories, and else the Kolmogorov–Smirnov distance."""

    def distance(name: str) -> float:
        if name not in CATEGORIES:
            return ks_2samp(real[name], generated[name]).statistic
        first, second = (side[name].value_counts(normalize=True) for side in (real, generated))
        return first.sub(second, fill_value=0).abs().sum() / 2

    return {name: float(distance(name)) for name in real}


def train(real: pd.DataFrame, model: CTGAN, monitor: MMDMonitor) -> list[CTGAN]:
    """Returns the model as it was at each evaluation."""
    calls, start, spent = itertools.count(1), time.perf_counter(), [0.0]
    models: list[CTGAN] = []

    def after_step(*_: Any) -> None:
        if next(calls) % 2:  # That was the discriminator's step.
            return
        before = time.perf_counter()
        stop = monitor.step()
        spent[0] += time.perf_counter() - before
        if len(monitor.history) > len(models):
            models.append(copy.deepcopy(model))
        if stop:
            raise Stop

    # `fit` has no callback, but torch calls this hook after the step of any optimizer.
    with register_optimizer_step_post_hook(after_step), contextlib.suppress(Stop):
        model.fit(real, CATEGORIES)
    seconds = time.perf_counter() - start
    print(f"Trained for {seconds:.0f} s, of which the monitor took {spent[0] / seconds:.1%}.")
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000, help="the rows to train on")
    parser.add_argument("--epochs", type=int, default=1000, help="the most to train for")
    parser.add_argument("--every", type=int, default=100, help="the steps between evaluations")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    np.random.seed(0)
    real = diamonds.sample(arguments.rows, random_state=0).astype(dict.fromkeys(CATEGORIES, str))

    model = CTGAN(epochs=arguments.epochs)
    with MMDMonitor(
        real, model.sample, stop="auto", every=arguments.every, batch_size=4096, writer="runs/ctgan"
    ) as monitor:
        models = train(real, model, monitor)
    if monitor.best is None:
        raise SystemExit("Training ended before the first evaluation. Raise --epochs, or lower --every.")
    print(f"The best evaluation:\n{monitor.best}\n")

    found = pd.DataFrame(distances(real, each.sample(4096)) for each in models)
    best = monitor.history.index(monitor.best)
    bounds = pd.DataFrame({name: report.axes[name].upper() for name in real} for report in monitor.history)
    print(pd.DataFrame({"bound": bounds.iloc[best], "KS or TV": found.iloc[best]}).round(3))
    for name, curve in (("columns' worst bound", bounds.max(axis=1)), ("bound", [r.upper for r in monitor.history])):
        print(f"Rank correlation of the {name} with the worst KS or TV: {spearmanr(curve, found.max(axis=1))[0]:.2f}")


if __name__ == "__main__":
    main()
