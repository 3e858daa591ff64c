"""The real side's sums, tabulated so that a comparison costs O(m log n)."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._estimate import Estimate, from_sums, weighted
from .prefix import decay, rate_of, side_sums
from .ranks import Ranks
from .scan import keep_heap, scan_sums
from .sorting import RADIX_LENGTH, sort_rows

_GROUP_POINTS = 2**18  # Short axes are tabulated together, and long ones in turn to save memory.
_CACHED_POINTS = 2**17  # Up to here, a look-up's temporaries fit a CPU's last cache.


class Table:
    """Compares samples with fixed real values under the Laplace kernel, on all axes at once.

    Between two neighbouring real points, any kernel sum over the real points on one side is that
    neighbour's sum times one decay factor. So each gap stores, for its left and right neighbour,
    the position and the one-sided sums of k, of k², and of k weighted by the real row sums.

    Args:
        values: (A, n), the real values on each axis.
        bandwidths: One for each axis.
        weights: A factor on each axis's kernel.
    """

    def __init__(self, values: Tensor, bandwidths: list[float], weights: list[float] | None = None) -> None:
        self.values = sort_rows(values)
        self.bandwidths, self.weights = bandwidths, weights or [1.0] * len(bandwidths)
        self._ranks = Ranks(self.values)
        axes, n = values.shape
        self._rate = torch.tensor([[rate_of(sigma)] for sigma in bandwidths], dtype=torch.float64, device=values.device)
        self._signed_rate = torch.stack([-self._rate, self._rate])
        # A gap's eight numbers share a cache line, so that a look-up costs one miss.
        self._gaps = self._rate.new_zeros(axes, n + 1, 2, 4)
        self._first_gap = torch.arange(axes, device=values.device)[:, None] * (n + 1)
        group = max(_GROUP_POINTS // n, 1)
        self._own = torch.cat([self._tabulate(slice(i, i + group)) for i in range(0, axes, group)]).tolist()

    def _tabulate(self, axes: slice) -> Tensor:
        """Fills the gaps of some axes, and returns the three sums that concern the real side alone."""
        x, rate, gaps = self.values[axes].double(), self._rate[axes], self._gaps[axes]

        def store(column: int, weights: Tensor, rate: Tensor) -> Tensor:
            (before,), _, (after,) = side_sums(x, weights[None], rate)
            gaps[:, 1:, 0, column], gaps[:, :-1, 1, column] = before + weights, after + weights
            return before + after

        gaps[..., 0, 0], gaps[..., 1, 0] = pad(x, (1, 0), value=-math.inf), pad(x, (0, 1), value=math.inf)
        rows = store(1, torch.ones_like(x), rate)
        squares = store(2, torch.ones_like(x), 2 * rate)
        store(3, rows, rate)
        return torch.stack([rows.sum(1), squares.sum(1), rows.square().sum(1)], 1)

    def compare(self, y: Tensor) -> list[Estimate]:
        """Returns one estimate for each axis of the finite values y, shaped (A, m)."""
        n, m = self.values.shape[1], y.shape[1]
        long = y.device.type == "cpu" and m >= RADIX_LENGTH
        if long:
            keep_heap()
        if long and m >= (2 * n if y.numel() <= _CACHED_POINTS else n // 2):
            # With so many values, one radix sort of both samples costs less than m look-ups.
            sums = [scan_sums(*axis) for axis in zip(self.values, y, self.bandwidths, strict=True)]
        else:
            sums = self._look_up(sort_rows(y).double())
        kernels = zip(sums, self.bandwidths, self.weights, strict=True)
        return [weighted(from_sums(row, n, m, sigma), weight) for row, sigma, weight in kernels]

    def _look_up(self, y: Tensor) -> list[list[float]]:
        """The twelve kernel sums on each axis, for sorted y."""
        axes, m = y.shape
        rank = self._ranks(y)
        terms = y.new_empty(13, axes, m)  # One buffer, so that one call adds up everything.
        sides = terms[:8].view(4, 2, axes, m)
        gaps = self._gaps_at(rank, sides)
        factor = decay(torch.sub(gaps[0], y, out=sides[0]), self._signed_rate)
        torch.mul(gaps[1:], factor, out=sides[1:])[1].mul_(factor)
        # a and b are Σ k² over the real points below y_j, and over the rest.
        rows, squares, below, above, a, b, _, _, rows_rows, cross_rows, mixed, from_a, from_b = terms.unbind()

        before, squares_before, after = (sums[0] for sums in side_sums(y, y.new_ones(1, axes, m), self._rate))
        squares.copy_(squares_before)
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
        return [_arranged(*pair) for pair in zip(self._own, terms.sum(-1).T.tolist(), strict=True)]

    def _gaps_at(self, rank: Tensor, buffer: Tensor) -> Tensor:
        """The gaps at the ranks (A, m), shaped (4, 2, A, m) like `buffer`, which it may use."""
        if self.values.shape[1] <= 4 * rank.shape[1] and rank.numel() <= _CACHED_POINTS:
            # So many look-ups read most of the table anyway, and reading it by column saves a transposition.
            return torch.gather(self._columns, 3, rank.expand_as(buffer), out=buffer)
        gaps = self._gaps.view(-1, 8).index_select(0, (rank + self._first_gap).view(-1))
        return gaps.view(*rank.shape, 2, 4).permute(3, 2, 0, 1)

    @functools.cached_property
    def _columns(self) -> Tensor:
        """A copy of the gaps, of at most 34 MB."""
        return self._gaps.permute(3, 2, 0, 1).contiguous()


def _arranged(real: list[float], totals: list[float]) -> list[float]:
    """From the real side's own sums and the totals of a look-up to the order of `from_sums`."""
    rows, squares, below, above, a, b, mixed_below, mixed_above, rows_rows, cross_rows, mixed, from_a, from_b = totals
    x_side = [*real, a + b + 2 * (from_a + from_b), mixed_below + mixed_above]
    return [*x_side, rows, 2 * squares, rows_rows, cross_rows, mixed, below + above, a + b]
