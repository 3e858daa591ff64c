"""Indexes of the real side's kernel sums, for independent or grouped rows. A comparison costs O(m log n)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import effective_count, fast_mode, per_block, sort_rows
from . import Estimate, GroupTerms, from_sums, weighted, with_groups, with_groups_on_both_sides
from .scan import RADIX_LENGTH, OwnSums, decay, inclusive_sums, keep_heap, rate_of, running_sums, scan_sums, side_sums

_POINT_BYTES = 128  # The working memory for each point of an axis that is indexed or looked up.
# The number of axes looked up at a time. The most bound the memory. A CPU takes fewer long ones, to stay in its cache.
_MOST_AXES, _FEWEST_AXES = 128, 16
# Up to this many points, a look-up's buffers are kept: making their views takes a tenth of its time, and keeping them
# takes 2.5 MB.
_KEPT_POINTS = 2**14


class KernelIndex:
    """Compares samples with fixed real values under the Laplace kernel, on all axes at once.

    Args:
        values: (A, n), the real values on each axis.
        bandwidths: One for each axis.
        weights: A factor on each axis's kernel.
    """

    groups: Tensor | None = None  # Each row's group, numbered from zero, if the rows have groups.
    effective_groups: float | None = None  # Then, how many groups of equal size those are worth.

    def __init__(self, values: Tensor, bandwidths: list[float], weights: list[float] | None = None) -> None:
        if values.device.type == "cpu" and values.numel() >= RADIX_LENGTH:
            keep_heap()
        self.values = sort_rows(values)
        self.bandwidths, self.weights = bandwidths, weights or [1.0] * len(bandwidths)
        self._together = _MOST_AXES
        if values.is_cpu:
            self._together = min(max(per_block(2 * _POINT_BYTES * values.shape[1]), _FEWEST_AXES), _MOST_AXES)
        parts = (slice(i, i + self._together) for i in range(0, len(values), self._together))
        # A gap's eight numbers share a cache line, so that a look-up costs one miss. NumPy asks the system for huge
        # pages, which are far quicker to fill.
        shape = (len(values), values.shape[1] + 1, 8)
        table = torch.from_numpy(np.empty(shape)) if values.is_cpu else values.new_empty(shape, dtype=torch.float64)
        keeps_buffers = values.is_cpu and len(values) <= self._together
        self._parts = [_GapSums(self.values[axes], bandwidths[axes], table[axes], keeps_buffers) for axes in parts]

    def __reduce__(self) -> tuple[Any, ...]:
        """Rebuilds the index on unpickling, since pickle would write its whole storage once for each view."""
        return KernelIndex, (self.values, self.bandwidths, self.weights)

    @property
    def independent(self) -> list[float]:
        """The effective number of independent real rows on each axis."""
        return [self.values.shape[1]] * len(self.values)

    def compare(self, y: Tensor, is_sorted: bool = False) -> list[Estimate]:
        """Returns one estimate for each axis of the finite values y, shaped (A, m). Its rows may be sorted already."""
        n, m = self.values.shape[1], y.shape[1]
        large = y.device.type == "cpu" and y.numel() >= RADIX_LENGTH
        if large:
            keep_heap()
        if large and m >= max(RADIX_LENGTH, 2 * n if y.numel() <= per_block(_POINT_BYTES) else n // 2):
            # With so many values, one radix sort of both samples costs less than m look-ups.
            sums = [scan_sums(*axis) for axis in zip(self.values, y, self.bandwidths, strict=True)]
        else:
            parts = zip(self._parts, y.split(self._together) if len(self._parts) > 1 else [y], strict=True)
            with fast_mode(y):
                sums = [
                    row for gaps, values in parts for row in gaps.look_up(values if is_sorted else sort_rows(values))
                ]
        kernels = zip(sums, self.bandwidths, self.weights, strict=True)
        return [weighted(from_sums(row, n, m, sigma), weight) for row, sigma, weight in kernels]


class _Terms:
    """The terms of a look-up, in one buffer, so that one call adds them all up."""

    def __init__(self, y: Tensor) -> None:
        self.all, self.own_sums = y.new_empty(13, *y.shape), OwnSums(y)
        self.each, self.gaps = self.all.unbind(), self.all[:8]
        self.places, self.sums, self.squares = self.gaps[:2], self.gaps[2:].unflatten(0, (3, 2)), self.gaps[4:6]


class _GapSums:
    """The sums at each gap of sorted real values (A, n).

    Between two neighbouring real points, any kernel sum over the real points on one side is that
    neighbour's sum times one decay factor. So each gap stores, for its left and right neighbour,
    the position and the one-sided sums of k, of k², and of k weighted by the real row sums.
    """

    def __init__(self, values: Tensor, bandwidths: list[float], table: Tensor, keeps_buffers: bool) -> None:
        (axes, n), device, self._keeps_buffers = values.shape, values.device, keeps_buffers
        self._ranks = GridSearch(values)
        self._rate = torch.tensor([[rate_of(sigma)] for sigma in bandwidths], dtype=torch.float64, device=device)
        self._signed_rate = torch.stack([-self._rate, self._rate])
        self._gaps = table
        self._buffers: dict[torch.Size, _Terms] = {}
        together = per_block(_POINT_BYTES * n, device)
        parts = (slice(i, i + together) for i in range(0, axes, together))
        self._own = torch.cat([self._tabulate(values[part].double(), part) for part in parts]).tolist()

    def _tabulate(self, x: Tensor, axes: slice) -> Tensor:
        """Fills the gaps of some axes, and returns the three sums that concern the real side alone."""
        rate, gaps = self._rate[axes], x.new_empty(4, 2, len(x), x.shape[1] + 1)
        left, right = gaps[:, 0, :, 1:], gaps[:, 1, :, :-1]
        gaps[:, 0, :, 0], gaps[:, 1, :, -1] = 0, 0
        gaps[0, 0, :, 0], gaps[0, 1, :, -1], left[0], right[0] = -math.inf, math.inf, x, x
        rows, squares = inclusive_sums(x, rate, left[1:], right[1:])
        torch.stack(gaps.flatten(0, 1).unbind(), 2, out=self._gaps[axes])
        return torch.stack([rows.sum(1), squares, torch.linalg.vecdot(rows, rows)], 1)

    def look_up(self, y: Tensor) -> list[list[float]]:
        """The twelve kernel sums on each axis, for sorted y."""
        rank, y = self._ranks(y), y.double()
        terms = self._buffers.pop(y.shape, None) or _Terms(y)  # Popped, so that no other thread can use it.
        self._read(rank, terms.gaps)
        factor = decay(terms.places.sub_(y), self._signed_rate)
        terms.sums.mul_(factor)
        terms.squares.mul_(factor)
        # a and b are Σ k² over the real points below y_j, and over the rest.
        rows, squares, below, above, a, b, _, _, rows_rows, cross_rows, mixed, from_a, from_b = terms.each

        before, after = terms.own_sums(y, self._rate, squares)
        torch.add(before, after, out=rows)
        torch.mul(rows, rows, out=rows_rows)
        cross = torch.add(below, above, out=cross_rows)
        torch.mul(rows, cross, out=mixed)
        cross.mul_(cross)
        # ‖K_XY 1‖² runs over real points, but for y_j ≤ y_l with ranks r_j and r_l,
        # Σ_i k(x_i, y_j) k(x_i, y_l) = k(y_j, y_l) · (a_j + r_l − r_j + b_l), which sums over y alone.
        r = rank.double()
        torch.sub(a, r, out=from_a).mul_(after)
        torch.add(b, r, out=from_b).mul_(before)
        totals = zip(*terms.all.sum(-1).tolist(), strict=True)
        self._buffers = {y.shape: terms} if self._keeps_buffers and y.numel() <= _KEPT_POINTS else {}
        return list(map(_arranged, self._own, totals))

    def _read(self, rank: Tensor, into: Tensor) -> None:
        """Copies the gaps at `rank` (A, m) to `into` (8, A, m)."""
        if not rank.is_cpu:
            torch.gather(self._gaps.permute(2, 0, 1), 2, rank.expand_as(into), out=into)
            return
        # NumPy copies each gap as one row, where `gather` would visit it eight times.
        for gaps, ranks, target in zip(self._gaps.numpy(), rank.numpy(), into.numpy().swapaxes(0, 1), strict=True):
            target[:] = gaps.take(ranks, 0).T


def _arranged(real: list[float], totals: Sequence[float]) -> list[float]:
    """Arranges the real side's own sums and a look-up's totals in the order that `from_sums` takes."""
    rows, squares, below, above, a, b, mixed_below, mixed_above, rows_rows, cross_rows, mixed, from_a, from_b = totals
    x_side = [*real, a + b + 2 * (from_a + from_b), mixed_below + mixed_above]
    return [*x_side, rows, 2 * squares, rows_rows, cross_rows, mixed, below + above, a + b]


_APART = 60  # The distance between two groups in the scan, in bandwidths. The kernel is then under 1e-26.
_BINS = 48  # Histogram bins per axis. This many quantiles give the second-order noise to within a few percent.


class GroupedKernelIndex(KernelIndex):
    """An index for grouped rows. It omits within-group pairs from the real mean, and counts each group as one draw.

    Args:
        groups: (n,), equal for the rows of one group.
    """

    groups: Tensor
    effective_groups: float

    def __init__(
        self, values: Tensor, groups: Tensor, bandwidths: list[float], weights: list[float] | None = None
    ) -> None:
        super().__init__(values, bandwidths, weights)
        self.rows, self.groups = values, groups.to(values.device).unique(return_inverse=True)[1]
        self._sizes, self.effective_groups = self.groups.bincount().double(), effective_count(self.groups)
        self._shares = self._sizes / len(self.groups)
        self._rate = self._sizes.new_tensor([[rate_of(sigma)] for sigma in bandwidths])
        parts = (self._tabulate(axes) for axes in self._some_axes())
        self._others, self._dropped, self._among, self._across, self._tau = map(torch.cat, zip(*parts, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupedKernelIndex, (self.rows, self.groups, self.bandwidths, self.weights)

    @property
    def independent(self) -> list[float]:
        n = len(self.groups)
        return (2 * self._tau / self._among).sqrt().nan_to_num(n, n).clamp(1, n).tolist()

    def compare(self, y: Tensor, is_sorted: bool = False) -> list[Estimate]:
        m = y.shape[1]
        jackknife = self._jackknife(y if is_sorted else y.double().sort().values)
        terms = torch.stack([self._dropped, jackknife, self._among, self._across / m], 1).tolist()
        return [with_groups(estimate, *own) for estimate, own in zip(super().compare(y, is_sorted), terms, strict=True)]

    def compare_grouped(self, other: GroupedKernelIndex, least_noise: float = 0.0) -> list[Estimate]:
        """Compares with samples that have groups too.

        Args:
            least_noise: The variance from pairs of the other's groups is at least this many times this index's.
        """
        among = other._among.maximum(least_noise * self._among)
        x = torch.stack([self._dropped, self._jackknife(other.values), self._among], 1).tolist()
        y = torch.stack([other._dropped, other._jackknife(self.values), among], 1).tolist()
        sides = zip(super().compare(other.values, is_sorted=True), x, y, strict=True)
        return [with_groups_on_both_sides(estimate, GroupTerms(*a), GroupTerms(*b)) for estimate, a, b in sides]

    def _jackknife(self, ordered: Tensor) -> Tensor:
        """For each axis, the variance that this index's groups cause in a comparison with these sorted values."""
        spreads = []
        for axes in self._some_axes():
            to_other = self._by_group(kernel_sums(self.rows[axes].double(), ordered[axes].double(), self._rate[axes]))
            spreads.append(group_jackknife(self._others[axes], to_other, self._sizes, ordered.shape[1]))
        return torch.cat(spreads)

    def _some_axes(self) -> list[slice]:
        size = per_block(_POINT_BYTES // 2 * len(self.groups), self.rows.device)
        return [slice(i, i + size) for i in range(0, len(self.rows), size)]

    def _by_group(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(self._sizes)).index_add_(1, self.groups, values)

    def _tabulate(self, axes: slice) -> tuple[Tensor, ...]:
        """Returns each group's kernel sum with the other groups, the MMD² due to within-group pairs, and `_noise`."""
        x, rate, n = self.rows[axes].double(), self._rate[axes], len(self.groups)
        ordered, order = x.sort()
        everything = self._by_group(torch.empty_like(x).scatter_(1, order, _row_sums(ordered, rate)))

        # In the order of group and value, with each group moved far from the last, one scan gives all inner sums.
        groups, by_group = self.groups[order].sort(stable=True)
        gaps = (ordered.gather(1, by_group).diff() * rate * -math.log(2)).masked_fill_(groups.diff() != 0, _APART)
        spaced = running_sums(pad(gaps.clamp_(max=_APART), (1, 0)))
        inner = _row_sums(spaced, torch.full_like(rate, rate_of(1)))
        others = everything - torch.zeros_like(everything).scatter_add_(1, groups, inner)
        dropped = everything.sum(1) / (n * (n - 1)) - others.sum(1) / (n * n - self._sizes.square().sum())
        return others, dropped, *self._noise(x, ordered, rate)

    def _noise(self, x: Tensor, ordered: Tensor, rate: Tensor) -> tuple[Tensor, ...]:
        """Estimates three terms from each group's histogram.

        They are the variance from pairs of groups, m times the variance from pairs of a group and a generated row, and
        τ.
        """
        n, count = x.shape[1], len(self._sizes)
        centres = ordered[:, (torch.arange(_BINS, device=x.device) * (n - 1)) // (_BINS - 1)]
        bins = torch.searchsorted(((centres[:, 1:] + centres[:, :-1]) / 2).contiguous(), x.contiguous())
        counts = x.new_zeros(len(x), count * _BINS).scatter_add_(1, self.groups * _BINS + bins, torch.ones_like(x))
        counts = counts.view(len(x), count, _BINS) / n
        whole = counts.sum(1, keepdim=True)
        pulls = counts - self._shares[:, None] * whole
        kernel = decay((centres[:, :, None] - centres[:, None]).abs_(), rate[..., None])
        kernel = kernel - whole @ kernel  # Centred, on one side and then on the other.
        kernel = kernel - kernel @ whole.mT
        embedded = pulls @ kernel
        product = pulls.mT @ embedded
        among = (product * product.mT).sum((1, 2)) - (embedded * pulls).sum(2).square().sum(1)
        across = (embedded.square() * whole).sum((1, 2))
        tau, distinct = (kernel.square() * whole * whole.mT).sum((1, 2)), 1 - self._shares.square().sum()
        return 2 * among.clamp(min=0) / distinct**2, 4 * across / distinct, tau


def group_jackknife(others: Tensor, to_generated: Tensor, sizes: Tensor, m: int) -> Tensor:
    """Returns the variance that the groups' mean witnesses imply. The groups are along the last dimension.

    Args:
        others: Each group's kernel sum with the other groups.
        to_generated: Its kernel sum with the m samples.
        sizes: Its number of rows.
    """
    n, count = sizes.sum(), len(sizes)
    shares = sizes / n
    witness = others / (sizes * (n - sizes)) - to_generated / (sizes * m)
    pulls = (witness - (witness @ shares)[..., None]) * shares
    return 4 * count / (count - 1) * pulls.square().sum(-1)


def build_index(
    values: Tensor, groups: Tensor | None, bandwidths: list[float], weights: list[float] | None = None
) -> KernelIndex:
    return (
        KernelIndex(values, bandwidths, weights)
        if groups is None
        else GroupedKernelIndex(values, groups, bandwidths, weights)
    )


def _row_sums(ordered: Tensor, rate: Tensor) -> Tensor:
    (before,), _, (after,) = side_sums(ordered, torch.ones_like(ordered)[None], rate)
    return before + after


def kernel_sums(x: Tensor, y: Tensor, rate: Tensor) -> Tensor:
    """Σ_j k(x_i, y_j) for each x_i, from the one-sided sums at its two neighbours among the sorted y."""
    (before,), _, (after,) = side_sums(y, torch.ones_like(y)[None], rate)
    rank, points = torch.searchsorted(y, x.contiguous()), pad(pad(y, (1, 0), value=-math.inf), (0, 1), value=math.inf)
    below = decay(x - points.gather(1, rank), rate).mul_(pad(before + 1, (1, 0)).gather(1, rank))
    return below.addcmul_(decay(points.gather(1, rank + 1) - x, rate), pad(after + 1, (0, 1)).gather(1, rank))


# All values take three binary search steps, which settle most of them. On a single row, five steps for all values cost
# less than picking out the unsettled ones.
_FEW_HALVINGS, _MOST_HALVINGS = 3, 5
_FINER = 2  # Grid cells per point when there is a single row. The finer grid saves one search step.
_SEARCHED_VALUES = 2048  # Up to this many values, one `searchsorted` costs less than the calls of the search steps.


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
        for i in range(0, axes, together := per_block(_POINT_BYTES * n)):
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
