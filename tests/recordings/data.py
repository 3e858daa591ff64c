"""Seeded recordings whose true process is known."""

import numpy as np
import pandas as pd

from validation.recordings import autoregressive

WINDOW = 16


def series(steps, seed, channels=None, memory=0.7):
    values = autoregressive(memory, channels or 1)(np.random.default_rng(seed), 1, steps)[0].astype(np.float32)
    return values if channels else values[:, 0]


def windows(count, seed, channels=None):
    values = autoregressive(0.7, channels or 1)(np.random.default_rng(seed), count, WINDOW).astype(np.float32)
    return values if channels else values[..., 0]


def sequences(count, seed, lengths=(WINDOW, 50)):
    sizes = np.random.default_rng(seed).integers(*lengths, count)
    return [series(size, 1000 * seed + i) for i, size in enumerate(sizes)]


def patients(count, seed, interval=1.0):
    """A long table in random order. Each patient has a heart rate of their own, and is seen at random times."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(count), rng.integers(20, 50, count))
    values = series(len(ids), seed, channels=2).astype(float)
    table = pd.DataFrame({"patient": [f"p{i}" for i in ids], "hour": rng.exponential(interval, len(ids)).cumsum()})
    table["pulse"] = 80 + 3 * rng.standard_normal(count)[ids] + 8 * values[:, 0]
    table["fever"] = 37 + 0.3 * values[:, 1]
    return table.sample(frac=1, random_state=seed, ignore_index=True)


def with_gaps(values, share, seed, length=1):
    is_gap = np.repeat(np.random.default_rng(seed).random(len(values) // length + 1) < share, length)[: len(values)]
    return np.where(is_gap, np.nan, values)
