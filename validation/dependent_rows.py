"""How often real rows that depend on each other give a wrong verdict: python -m validation.dependent_rows"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mmd_monitor import Reference

from .tables import publish, table

SAMPLES = 4000


class Setting(NamedTuple):
    dependent: Callable[[], Any]  # The real data, and so also a perfect generator of dependent samples.
    independent: Callable[[], Any]  # A perfect generator of independent samples.


def series(count: int, steps: int, memory: float, channels: int = 2) -> Tensor:
    """Stationary autoregressive series with a standard deviation of one, shaped (count, steps, channels)."""
    x = torch.randn(count, steps, channels)
    for step in range(1, steps):
        x[:, step] = memory * x[:, step - 1] + (1 - memory**2) ** 0.5 * x[:, step]
    return x


def windows(count: int, steps: int, memory: float, window: int = 24, stride: int = 1) -> Setting:
    """Cuts and shuffles windows as TimeGAN's loader does."""

    def cut() -> Tensor:
        every = series(count, steps, memory).unfold(1, window, stride).mT.flatten(0, 1)
        return every[torch.randperm(len(every))]

    return Setting(cut, lambda: series(SAMPLES, window, memory))


def steps_as_rows(steps: int, memory: float) -> Setting:
    return Setting(lambda: series(1, steps, memory, 4)[0], lambda: torch.randn(SAMPLES, 4))


def visits(subjects: int, each: int, shared: float, named: bool = True) -> pd.DataFrame:
    """A share `shared` of each column's variance lies between the subjects. With their ids, the rows are shuffled."""
    ids = torch.arange(subjects).repeat_interleave(each)
    values = shared**0.5 * torch.randn(subjects, 4)[ids] + (1 - shared) ** 0.5 * torch.randn(len(ids), 4)
    frame = pd.DataFrame(values.numpy(), columns=[*"abcd"])
    return frame.assign(patient_id=ids.numpy()).iloc[torch.randperm(len(ids)).numpy()] if named else frame


def subjects(count: int, each: int, shared: float, named: bool = True) -> Setting:
    return Setting(*(functools.partial(visits, *sizes, shared, named) for sizes in ((count, each), (SAMPLES, 1))))


SETTINGS = {
    "windows of 24 from 3,000 steps, φ = 0.95": windows(1, 3000, 0.95),
    "windows of 24 from 10,000 steps, φ = 0.99": windows(1, 10_000, 0.99),
    "windows of 64 at every 8th of 30,000 steps, φ = 0.8": windows(1, 30_000, 0.8, 64, 8),
    "windows of 24 from 100 series of 60 steps, φ = 0.95": windows(100, 60, 0.95),
    "5,000 steps as rows, φ = 0.5": steps_as_rows(5000, 0.5),
    "5,000 steps as rows, φ = 0.9": steps_as_rows(5000, 0.9),
    "5,000 steps as rows, φ = 0.99": steps_as_rows(5000, 0.99),
    "300 ids with 20 rows, 70% between them": subjects(300, 20, 0.7),
    "60 ids with 50 rows, 20% between them": subjects(60, 50, 0.2),
    "2,000 ids with 2 rows, 90% between them": subjects(2000, 2, 0.9),
    "300 runs of 20 rows with no id, 70% between them": subjects(300, 20, 0.7, named=False),
}


def faulty(samples: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(samples, Tensor):
        return change(samples)
    return samples.assign(**{name: change(samples[name]) for name in "abcd"})


def row_for(name: str, setting: Setting, seeds: range) -> list[str]:
    found = []
    for seed in seeds:
        torch.manual_seed(seed)
        reference, fresh = Reference(setting.dependent(), seed=seed), setting.independent()
        wrong = [faulty(fresh, lambda x: x + 1), faulty(fresh, lambda x: x / 2)]
        found.append([reference.compare(each).verdict == "different" for each in (fresh, setting.dependent(), *wrong)])
    return [name, *(str(count) for count in np.sum(found, 0))]


def main(seeds: range = range(1000, 1040)) -> None:
    warnings.simplefilter("ignore")
    header = ["real data", "perfect, independent", "perfect, dependent", "shifted by 1σ", "half the spread"]
    publish("reliability.md", "dependent rows", table(header, (row_for(*each, seeds) for each in SETTINGS.items())))


if __name__ == "__main__":
    main()
