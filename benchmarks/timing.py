"""Timing calls against each other."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def normal(*shape: int, device: str, seed: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype).to(device)


def in_turn(*calls: Callable[[], object], seconds: float = 4, least: int = 5) -> np.ndarray:
    """Runs the calls in turn, so that a slow spell hits them alike. Returns seconds, shaped (calls, rounds).

    Every call here ends by reading Python numbers, so a GPU has finished when it returns.
    """
    for call in calls:
        call()
    rounds: list[list[float]] = []
    deadline = time.perf_counter() + seconds
    while len(rounds) < least or time.perf_counter() < deadline:
        rounds.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            rounds[-1].append(time.perf_counter() - start)
    return np.array(rounds).T


def duration(seconds: np.ndarray | float) -> str:
    median = float(np.median(seconds))
    return f"{median:.3g} s" if median >= 0.9995 else f"{1e3 * median:.3g} ms"


def ratio(first: np.ndarray, second: np.ndarray) -> str:
    return f"{np.median(first / second):.2f}×"
