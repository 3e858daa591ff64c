"""Sorting floats and searching among them, faster than torch does on the CPU."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

# From this length torch radix-sorts a 1-D integer tensor on the CPU, ten times faster than floats.
RADIX_LENGTH = 32768
# From this many values per byte of the key, radix sort wins even after padding to `RADIX_LENGTH`.
_PADDED_LENGTH = 2048
# A longer sort spends most of its time on the page faults of its temporaries, so it is cut into pieces.
_LONGEST_SORT, _PIECE = 2**21, 2**18


def sort(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorts finite float32 or float64 `values` of shape (N,), and returns them with their order."""
    if not _by_radix(values):
        result = values.sort()
        return result.values, result.indices
    keys, order = _padded(_bits(values)).sort()
    # Read as integers, the bits of floats are in order, except that the negative ones run backwards.
    negatives = int(torch.searchsorted(keys, 0))
    keys[:negatives], order[:negatives] = keys[:negatives].flip(0), order[:negatives].flip(0)
    return keys[: len(values)].view(values.dtype), order[: len(values)]


def merge(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the sorted pooled sample in consecutive pieces: the points, and which of them are x's."""
    large = x.device.type == "cpu" and len(x) + len(y) > _LONGEST_SORT
    for from_x, from_y in _pieces(x, y) if large else [([x], [y])]:
        points, order = sort(torch.cat([*from_x, *from_y]))
        yield points, order < sum(map(len, from_x))


def _pieces(x: Tensor, y: Tensor) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
    """Groups both samples by 256 levels of value, which takes one radix pass, and yields ranges of levels."""
    dtype, stride = torch.result_type(x, y), (len(x) + len(y)) // 1000 + 1
    probe = torch.cat([x[::stride], y[::stride]]).sort().values
    low, high = probe[len(probe) // 100], probe[-1 - len(probe) // 100]
    if not 1e-30 < high - low < 1e30:
        yield [x], [y]
        return

    def together(run: Tensor) -> tuple[Tensor, list[int]]:
        levels = run.to(dtype).clamp(low, high).sub_(low).mul_(255 / (high - low)).byte()
        levels, order = levels.sort()
        starts = torch.searchsorted(levels, torch.arange(256, dtype=torch.uint8, device="cpu"))
        return run.index_select(0, order), [*starts.tolist(), len(run)]

    xs, ys = ([together(run) for run in sample.split(_PIECE)] for sample in (x, y))
    below = [sum(counts) for counts in zip(*(starts for _, starts in xs + ys), strict=True)]
    cuts = [0, *(level for level in range(1, 256) if below[level] // _PIECE > below[level - 1] // _PIECE), 256]
    for a, b in itertools.pairwise(cuts):
        if below[b] > below[a]:
            yield [run[at[a] : at[b]] for run, at in xs], [run[at[a] : at[b]] for run, at in ys]


def _by_radix(values: Tensor) -> bool:
    return values.device.type == "cpu" and values.shape[-1] >= _PADDED_LENGTH * values.element_size()


def _bits(values: Tensor) -> Tensor:
    return values.contiguous().view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def _padded(keys: Tensor) -> Tensor:
    if len(keys) >= RADIX_LENGTH:
        return keys
    return torch.cat([keys, keys.new_full((RADIX_LENGTH - len(keys),), torch.iinfo(keys.dtype).max)])


# All values take three binary search steps, which settle most of them. On a single row, five steps for all values cost
# less than picking out the unsettled ones.
_FEW_HALVINGS, _MOST_HALVINGS = 3, 5
_FINER = 2  # Grid cells per point when there is a single row. The finer grid saves one search step.
_SEARCHED_VALUES = 2048  # Up to this many values, one `searchsorted` costs less than the calls of the search steps.
_GRID_POINTS = 2**17  # Short axes are gridded together up to this many points, which stay in the cache.


class GridSearch:
    """Counts the points (A, n) below each value, as `searchsorted` does.

    On the CPU, `searchsorted` is slowed by cache misses and mispredicted branches. There, a grid of n equal cells gives
    the first point of each value's cell, and binary search steps (halvings) over all values at once do the rest. Only
    the values that lie deep in a crowded cell take more than a few steps.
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
        for i in range(0, axes, together := max(_GRID_POINTS // n, 1)):
            rows = slice(i, i + together)
            cells = _cells(points[rows], self._low[rows], self._high[rows], self._scale[rows]).long()
            counts = cells.new_zeros(len(cells), starts.shape[1]).scatter_add_(
                1, cells, cells.new_ones(()).expand_as(cells)
            )
            self._halvings = max(self._halvings, int(counts.max()).bit_length())
            starts[rows] = counts.cumsum(1).sub_(counts).add_(self._first[rows])
        self._starts = starts.view(-1)

    def __call__(self, values: Tensor) -> Tensor:
        """Returns the ranks of the finite `values` (A, m)."""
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
