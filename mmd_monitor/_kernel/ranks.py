"""Finding where values fall among fixed, sorted points."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# All values take three halvings, which settle most. On one row, five cost less than picking out the rest.
_FEW_HALVINGS, _MOST_HALVINGS = 3, 5
_FINER = 2  # One row gets so many cells for each point, which spares it a halving.
_SEARCHED_VALUES = 2048  # For so few, one plain search costs less than the calls of the halvings.
_GROUP_POINTS = 2**17  # Short axes are gridded together, up to what stays in the cache.


class Ranks:
    """Counts the points (A, n) below each value, as `searchsorted` does.

    On the CPU, `searchsorted` waits for one cache miss and one mispredicted branch after another. So there a grid
    of n equal cells gives the first point of each value's cell, and halvings that run over all values at once do
    the rest. Only the values that lie deep in a crowded cell take more than a few.
    """

    def __init__(self, points: Tensor) -> None:
        axes, n = points.shape
        self._ahead: list[Tensor] = []
        if points.device.type != "cpu":
            self._rows = points.double()
            return
        # Far outliers share the end cells, where they cannot stretch the grid.
        limit = torch.finfo(points.dtype).max / 8
        least, low, high, most = (points[:, i, None].clamp(-limit, limit) for i in (0, n // 512, ~(n // 512), -1))
        self._low, self._high = least.maximum(2 * low - high), most.minimum(2 * high - low)
        cell_count = n * (_FINER if axes == 1 else 1)
        self._scale = ((cell_count - 1) / (self._high - self._low)).nan_to_num_(posinf=0)
        # All rows lie in one flat tensor, each followed by infinities that no halving can pass.
        width = n + 2**_MOST_HALVINGS + (n >> 20)  # The last term allows for a cell's rounding in float32.
        self._rows = pad(points, (0, width - n), value=math.inf).contiguous()
        self._points = self._rows.view(-1)
        self._ahead = [self._points[2**k - 1 :] for k in range(_MOST_HALVINGS)]
        kind = torch.int32 if len(self._points) < 2**30 else torch.int64
        self._first = torch.arange(axes, dtype=kind, device="cpu")[:, None] * width
        self._last = self._first[:, 0] + n

        starts, self._halvings = self._first.new_empty(axes, width - n + cell_count), 0
        for i in range(0, axes, group := max(_GROUP_POINTS // n, 1)):
            rows = slice(i, i + group)
            cells = _cells(points[rows], self._low[rows], self._high[rows], self._scale[rows]).long()
            counts = cells.new_zeros(len(cells), starts.shape[1]).scatter_add_(
                1, cells, cells.new_ones(()).expand_as(cells)
            )
            self._halvings = max(self._halvings, int(counts.max()).bit_length())
            starts[rows] = counts.cumsum(1).sub_(counts).add_(self._first[rows])
        self._starts = starts.view(-1)

    def __call__(self, values: Tensor) -> Tensor:
        """From finite values (A, m) to their ranks."""
        dtype = self._rows.dtype
        if not self._ahead or (values.numel() <= _SEARCHED_VALUES and values.dtype.itemsize <= dtype.itemsize):
            return torch.searchsorted(self._rows, values.to(dtype).contiguous())
        own = values if values.dtype == dtype else values.to(dtype)
        cells, first = _cells(own, self._low, self._high, self._scale), self._first
        if values.shape[0] == 1 and self._halvings <= _MOST_HALVINGS:  # One row needs no offsets.
            rank = self._starts.index_select(0, cells.to(first.dtype).view(-1))
            flat, below = values.reshape(-1), torch.empty_like(rank)
            for k in reversed(range(self._halvings)):
                rank.add_(below.copy_(self._ahead[k].index_select(0, rank).lt_(flat)), alpha=2**k)
            return rank.long().view(1, -1)
        flat, rank = values.reshape(-1), self._starts.index_select(0, cells.to(first.dtype).add_(first).reshape(-1))
        shared = min(self._halvings, _FEW_HALVINGS)
        farthest = rank + (2**shared - 1)
        for k in reversed(range(shared)):
            rank.add_(self._ahead[k].index_select(0, rank).lt_(flat).to(rank.dtype), alpha=2**k)
        if shared < self._halvings and len(deep := torch.argwhere(farthest.eq_(rank))[:, 0]):
            found, wanted, last = rank[deep], flat[deep], self._last[deep // values.shape[1]]
            for k in reversed(range(self._halvings)):
                ahead = self._points.index_select(0, torch.minimum(found + (2**k - 1), last))
                found.add_(ahead < wanted, alpha=2**k)
            rank[deep] = found
        return rank.view(values.shape).sub_(first).long()


def _cells(values: Tensor, low: Tensor, high: Tensor, scale: Tensor) -> Tensor:
    # Rounding cannot misplace a value: whatever it does, a larger value never gets a lower cell.
    return values.clamp(low, high).sub_(low).mul_(scale)
