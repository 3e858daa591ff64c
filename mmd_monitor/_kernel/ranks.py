"""Finding where values fall among fixed, sorted points."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_HALVINGS = 8  # With cells more crowded than that, a plain binary search is as fast.


class Ranks:
    """Counts the points (A, n) below each value, as `searchsorted` does.

    On the CPU, `searchsorted` waits for one cache miss and one mispredicted branch after another. So
    there a grid of n equal cells gives the first point of each value's cell, and a few halvings that
    run over all values at once do the rest.
    """

    def __init__(self, points: Tensor) -> None:
        self._points = points.double()
        self._steps: list[tuple[int, Tensor]] = []
        if points.device.type != "cpu":
            return
        n, self._low, self._high = points.shape[1], self._points[:, :1].clone(), self._points[:, -1:].clone()
        self._scale = ((n - 1) / (self._high - self._low)).nan_to_num_(posinf=0)
        if not self._scale.all():  # The points are all equal, or span more than a float can hold.
            return
        cells = self._cells(self._points)
        counts = torch.zeros_like(cells).scatter_add_(1, cells, torch.ones_like(cells))
        halvings = int(counts.max()).bit_length()
        if halvings <= _MOST_HALVINGS:
            self._starts = counts.cumsum(1).sub_(counts)
            self._points = pad(self._points, (0, 2**halvings), value=math.inf)
            self._steps = [(2**k, self._points[:, 2**k - 1 :]) for k in reversed(range(halvings))]

    def __call__(self, values: Tensor) -> Tensor:
        """From float64 values (A, m) to their ranks."""
        if not self._steps:
            return torch.searchsorted(self._points, values.contiguous())
        rank = self._starts.gather(1, self._cells(values))
        for step, ahead in self._steps:
            rank.add_(ahead.gather(1, rank).lt_(values).long(), alpha=step)
        return rank

    def _cells(self, values: Tensor) -> Tensor:
        # Rounding cannot misplace a value: whatever it does, a larger value never gets a lower cell.
        return values.clamp(self._low, self._high).sub_(self._low).mul_(self._scale).long()
