"""Counting how often each code occurs among the real rows, and telling when one is lost."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._scaling.scaler import Points
from .check import CHANCE, Check

CODES = 2**24  # A mark is under this.
_LOST = 5  # What is so many times too rare is as good as lost. A smaller shortfall is a matter of MMD².
_UNMERGED = 2**20  # Codes that may wait to be merged: 16 MB.


def keys_of(marks: Tensor) -> Tensor:
    """One number for each variable and code, from marks shaped (variables, rows)."""
    return marks.long() + CODES * torch.arange(len(marks), device=marks.device)[:, None]


class CodeTally:
    """Counts the scored rows' marks, and hands `conclude` the sorted keys and their counts."""

    def __init__(self, mark: Callable[[Points], Tensor], conclude: Callable[[Tensor, Tensor], Check | None]) -> None:
        self._mark, self._conclude = mark, conclude
        self._parts: list[tuple[Tensor, Tensor]] = []

    def add(self, points: Points, scored: bool) -> None:
        if scored:
            self._parts.append(keys_of(self._mark(points)).unique(return_counts=True))
        if sum(len(keys) for keys, _ in self._parts[1:]) > _UNMERGED:
            self._parts = [self._merged()]

    def finish(self) -> Check | None:
        return self._conclude(*self._merged())

    def _merged(self) -> tuple[Tensor, Tensor]:
        keys, counts = map(torch.cat, zip(*self._parts, strict=True))
        keys, places = keys.unique(return_inverse=True)
        return keys, torch.zeros_like(keys).index_add_(0, places, counts)


def lost(real: Tensor, generated: Tensor, n: int, m: int, independence: float) -> Tensor:
    """Which of these counts, among n real and m generated rows, are far too low, and by more than chance."""
    c, k = real.double() * independence, generated.double()
    share = m / (m + n * independence)  # Of the rows with one code, were both sides alike.
    # Chernoff's bound on the chance of so few is exp(−surprise).
    surprise = torch.xlogy(k, k / ((c + k) * share)) + torch.xlogy(c, c / ((c + k) * (1 - share)))
    return (generated * _LOST * n <= real * m) & (surprise > math.log(len(real) / CHANCE))


def shortfall(generated: int, due: float, m: int) -> str:
    return f"{generated or 'none'} in {m:,} samples, where {due:.0f} are due"
