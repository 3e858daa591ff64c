"""Real tables, series and images, and faults to plant in them whose kind and subject are known."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional as F

from .corpora import beats, ecg_strips, mnist

# The constants of the findings were chosen on the first list of each pair, and the docs' figures come from the second.
TUNING_TABLES = {
    "vega": "airports barley cars seattle-temps seattle-weather stocks us-employment",
    "statsmodels": "anes96 co2 engel grunfeld randhie star98",
    "plotnine": "diamonds economics mpg",
    "sklearn": "iris breast_cancer",
}
OTHER_TABLES = {
    "vega": "driving iowa-electricity la-riots sf-temps wheat",
    "statsmodels": "cancer ccard elnino fair fertility heart interest_inflation macrodata modechoice nile statecrime "
    "strikes sunspots",
    "plotnine": "economics_long faithful faithfuld huron luv_colours meat midwest msleep pageviews penguins seals "
    "txhousing",
    "sklearn": "diabetes wine digits",
}
TUNING_SIGNALS, OTHER_SIGNALS = ("ECG beats", "MNIST", "photograph 1"), ("ECG strips", "temperatures", "photograph 2")


class Fault(NamedTuple):
    name: str
    kinds: tuple[str, ...]  # The kinds of finding that count as right.
    subject: str | None
    samples: Any


def tables(tuning: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    import plotnine.data
    import sklearn.datasets
    import statsmodels.api
    from vega_datasets import local_data

    readers: dict[str, Callable[[str], pd.DataFrame]] = {
        "vega": local_data,
        "statsmodels": lambda name: getattr(statsmodels.api.datasets, name).load_pandas().data,
        "plotnine": lambda name: getattr(plotnine.data, name),
        "sklearn": lambda name: getattr(sklearn.datasets, f"load_{name}")(as_frame=True).frame,
    }
    for source, names in (TUNING_TABLES if tuning else OTHER_TABLES).items():
        for name in names.split():
            yield name, readers[source](name).reset_index(drop=True)


def signals(tuning: bool, folder: Path) -> Iterator[tuple[str, Tensor]]:
    from sklearn.datasets import load_sample_images
    from vega_datasets import local_data

    def patches(number: int) -> Tensor:
        photograph = torch.tensor(load_sample_images().images[number]).permute(2, 0, 1) / 255
        return photograph.unfold(1, 16, 16).unfold(2, 16, 16).flatten(1, 2).transpose(0, 1)

    def days() -> Tensor:
        hours = [
            torch.tensor(table.temp.to_numpy())[:8736] for table in (local_data.seattle_temps(), local_data.sf_temps())
        ]
        return torch.stack(hours).float().unflatten(1, (-1, 24)).transpose(0, 1)

    readers: dict[str, Callable[[], Tensor]] = {
        "ECG beats": lambda: beats(folder).real,
        "MNIST": lambda: mnist()[0],
        "photograph 1": lambda: patches(0),
        "ECG strips": lambda: ecg_strips(folder)[0],
        "temperatures": days,
        "photograph 2": lambda: patches(1),
    }
    for name in TUNING_SIGNALS if tuning else OTHER_SIGNALS:
        yield name, readers[name]()


def halves(data: Any, rng: np.random.Generator, most: int = 4096) -> tuple[Any, Any]:
    order, size, rows = rng.permutation(len(data)), min(len(data) // 2, most), getattr(data, "iloc", data)
    return rows[order[:size]], rows[order[size : 2 * size]]


def table_faults(rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Fault]:
    """Each fault is planted in one column, which is chosen at random from those that it can apply to."""
    numbers = [name for name in rows.select_dtypes("number") if rows[name].nunique() > 12]
    if numbers:
        name = rng.choice(numbers)
        moved = rows[name] + rng.choice([-0.5, 0.5]) * rows[name].std()
        yield Fault("a shift", ("shift",), name, rows.assign(**{name: moved}))
        name = rng.choice(numbers)
        clipped = rows[name].clip(*rows[name].quantile([0.1, 0.9], interpolation="nearest"))
        yield Fault("clipping", ("spread", "missing", "shape"), name, rows.assign(**{name: clipped}))
        name = rng.choice(numbers)
        step = 10.0 ** round(math.log10(rows[name].std() / 2))
        yield Fault("rounding", ("shape",), name, rows.assign(**{name: (rows[name] / step).round() * step}))
    if len(numbers) > 1:
        name = rng.choice(numbers)
        yield Fault("a shuffle", ("dependence",), name, rows.assign(**{name: rng.permutation(rows[name])}))
    if categories := [name for name in rows if 2 < rows[name].nunique() <= 12]:
        name = rng.choice(categories)
        shares = rows[name].value_counts(normalize=True)
        lost = rng.choice(shares.index[shares >= 0.03][1:]) if shares.iloc[1] >= 0.03 else shares.index[1]
        yield Fault("a lost category", ("missing",), name, rows[rows[name] != lost])


def signal_faults(samples: Tensor, rng: np.random.Generator) -> Iterator[Fault]:
    """The size of each fault is a multiple of the samples' root mean square step."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    size = samples.diff().square().mean().sqrt() * rng.choice([0.3, 0.6])
    lines, length, is_image = samples.reshape(-1, 1, samples.shape[-1]), samples.shape[-1], samples.ndim == 4
    each = (len(samples), *[1] * (samples.ndim - 1))

    yield Fault("noise", ("noise",), None, samples + size * torch.randn(samples.shape, generator=generator))
    if is_image:
        smooth = F.avg_pool2d(samples, 3, 1, 1, count_include_pad=False)
    else:
        smooth = F.avg_pool1d(lines, 3, 1, 1, count_include_pad=False).view(samples.shape)
    yield Fault("smoothing", ("smooth",), None, samples.lerp(smooth, rng.choice([0.5, 1.0])))
    turns = rng.uniform(0.2, 0.4) * torch.arange(length) + torch.rand(each, generator=generator)
    yield Fault("hum", ("tone",), None, samples + size * torch.sin(2 * math.pi * turns))

    clicked = samples.clone().flatten(1)
    hit = (torch.rand(len(samples), generator=generator) < rng.choice([0.05, 1.0])).nonzero()[:, 0]
    clicked[hit, torch.randint(clicked.shape[1], hit.shape, generator=generator)] += samples.max() - samples.min()
    yield Fault("clicks", ("outliers",), None, clicked.view(samples.shape))
    # The brightness of an image changes from row to row, and the gain of a series from step to step.
    gains = torch.randn((*each[:-2], samples.shape[-2], 1) if is_image else (*each[:-1], length), generator=generator)
    flickering = samples + size * gains * (1 if is_image else samples / samples.square().mean().sqrt())
    yield Fault("flicker", ("noise", "texture"), None, flickering)
