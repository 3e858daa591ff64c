"""Whether the verdict on recordings holds its level on stationary processes: python -m validation.recordings"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import lfilter

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import MonitorWarning

from .tables import publish, table

WINDOW = 24

Process = Callable[[np.random.Generator, int, int], np.ndarray]  # Returns (recordings, steps, channels).


def autoregressive(memory: float, channels: int = 1) -> Process:
    def draw(rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
        noise = rng.standard_normal((count, steps, channels))
        noise[:, 1:] *= (1 - memory**2) ** 0.5  # The first step has the stationary variance.
        return np.asarray(lfilter([1], [1, -memory], noise, axis=1))

    return draw


def seasonal(rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    """A cycle that is exactly one window long, in noise."""
    phases = np.arange(steps) + rng.integers(WINDOW, size=(count, 1))
    return np.asarray(np.sin(2 * np.pi * phases / WINDOW)[..., None] + 0.3 * autoregressive(0.5)(rng, count, steps))


def volatile(rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    """Returns with heavy tails, whose volatility comes in bursts."""
    return np.asarray(rng.standard_normal((count, steps, 1)) * np.exp(0.5 * autoregressive(0.97)(rng, count, steps)))


def counts(rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    return rng.poisson(3 * np.exp(0.4 * autoregressive(0.9)(rng, count, steps))).astype(float)


def with_gaps(rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    """Three channels that follow each other. Each is missing about 7% of the time, in runs."""
    values = autoregressive(0.8, 3)(rng, count, steps).cumsum(2)
    return np.where(autoregressive(0.9, 3)(rng, count, steps) > 1.5, np.nan, values)


PROCESSES: dict[str, Process] = {
    "white noise": autoregressive(0.0),
    "AR(1), 0.9": autoregressive(0.9),
    "AR(1), 0.99": autoregressive(0.99),
    "a cycle in noise": seasonal,
    "volatility bursts": volatile,
    "counts": counts,
    "3 channels with gaps": with_gaps,
}


def draw_once(process: Process, steps: int, seed: int, with_run: bool) -> list[bool]:
    """Whether perfect windows and a perfect recording are indistinguishable, and whether a run converges."""
    rng = np.random.default_rng([seed, steps])
    reference = Reference(process(rng, 1, steps), window=WINDOW, seed=seed)
    generated = (process(rng, 4096, WINDOW), process(rng, 1, steps))
    results = [reference.compare(each).verdict == "indistinguishable" for each in generated]
    if with_run:
        monitor = MMDMonitor(reference, lambda n: process(rng, n, WINDOW), stop="auto", every=1)
        results.append(any(monitor.step() for _ in range(6)) and "converged" in str(monitor.stop_reason))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="real recordings for each process and length")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", MonitorWarning)
    torch.set_num_threads(1)
    lengths, rows = (5000, 50_000, 500_000), []
    for name, process in PROCESSES.items():
        cells = []
        for steps in lengths:
            draws = [draw_once(process, steps, options.seed + i, with_run=i < 2) for i in range(options.draws)]
            windows, recording = (sum(draw[i] for draw in draws) for i in (0, 1))
            cells.append(f"{windows}, {recording}, {sum(draw[2] for draw in draws[:2])}")
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    publish("recordings.md", "level", table(["process", *(f"{steps:,} steps" for steps in lengths)], rows))


if __name__ == "__main__":
    main()
