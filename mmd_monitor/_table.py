"""The real side's sums, tabulated so that a comparison costs O(m log n)."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._estimate import Estimate, from_sums
from ._prefix import decay, mirror, prefix_sums
from ._scan import scan_sums
from ._sorting import RADIX_LENGTH, sort_rows

_GROUP_POINTS = 2**18  # Short axes are tabulated together, and long ones in turn to save memory.


class Table:
    """Compares samples with fixed real values under the Laplace kernel, on all axes at once.

    Between two neighbouring real points, any kernel sum over the real points on one side is that
    neighbour's sum times one decay factor. So each gap stores, for its left and right neighbour,
    the position and the one-sided sums of k, of k², and of k weighted by the real row sums.

    Args:
        values: (A, n), the real values on each axis.
        bandwidths: One for each axis.
    """

    def __init__(self, values: Tensor, bandwidths: list[float]) -> None:
        self.values = sort_rows(values)
        self.bandwidths = bandwidths
        self._x = self.values.double()
        axes, n = values.shape
        self._sigma = self._x.new_tensor(bandwidths)[:, None]
        self._scan_sigma = torch.cat([self._sigma, self._sigma / 2, self._sigma])
        # A gap's eight numbers share a cache line, so that a look-up costs one miss.
        self._gaps = self._x.new_zeros(axes, n + 1, 2, 4)
        self._first_gap = torch.arange(axes, device=values.device)[:, None] * (n + 1)
        group = max(_GROUP_POINTS // n, 1)
        self._own = torch.cat([self._tabulate(slice(i, i + group)) for i in range(0, axes, group)])

    def _tabulate(self, axes: slice) -> Tensor:
        """Fills the gaps of some axes, and returns the three sums that concern the real side alone."""
        x, sigma, gaps = self._x[axes], self._sigma[axes].repeat(2, 1), self._gaps[axes]
        z = torch.cat([x, mirror(x)])

        def store(column: int, weights: Tensor, bandwidth: Tensor) -> Tensor:
            before, after = prefix_sums(z, torch.cat([weights, weights.flip(1)])[None], bandwidth)[0].chunk(2)
            after = after.flip(1)
            gaps[:, 1:, 0, column], gaps[:, :-1, 1, column] = before + weights, after + weights
            return before + after

        gaps[..., 0, 0], gaps[..., 1, 0] = pad(x, (1, 0), value=-math.inf), pad(x, (0, 1), value=math.inf)
        rows = store(1, torch.ones_like(x), sigma)
        squares = store(2, torch.ones_like(x), sigma / 2)
        store(3, rows, sigma)
        return torch.stack([rows.sum(1), squares.sum(1), rows.square().sum(1)], 1)

    def compare(self, y: Tensor) -> list[Estimate]:
        """Returns one estimate for each axis of the finite values y, shaped (A, m)."""
        n, m = self.values.shape[1], y.shape[1]
        if y.device.type == "cpu" and m >= max(RADIX_LENGTH, n // 2):
            # With m near n, one radix sort of both samples costs less than m binary searches.
            sums = torch.stack([scan_sums(*axis) for axis in zip(self.values, y, self.bandwidths, strict=True)])
        else:
            sums = self._look_up(sort_rows(y).double())
        return [from_sums(row, n, m, sigma) for row, sigma in zip(sums.tolist(), self.bandwidths, strict=True)]

    def _look_up(self, y: Tensor) -> Tensor:
        axes, m = y.shape
        rank = torch.searchsorted(self._x, y)
        gaps = self._gaps.view(-1, 8).index_select(0, (rank + self._first_gap).view(-1))
        position, kernel, square, weighted = gaps.view(axes, m, 2, 4).permute(3, 2, 0, 1).contiguous()
        factor = decay((position - y).abs_(), self._sigma)
        cross = (kernel * factor).sum(0)
        a, b = square * factor * factor  # Σ k² over the real points below y_j, and over the rest.

        z = torch.cat([y, y, mirror(y)])
        before, squares, after = prefix_sums(z, torch.ones_like(z)[None], self._scan_sigma).view(3, axes, m)
        after = after.flip(-1)
        rows = before + after

        # ‖K_XY 1‖² runs over real points, but for y_j ≤ y_l with ranks r_j and r_l,
        # Σ_i k(x_i, y_j) k(x_i, y_l) = k(y_j, y_l) · (a_j + r_l − r_j + b_l), which sums over y alone.
        cross_squares, r = a + b, rank.double()
        real_rows = cross_squares + 2 * (after * (a - r) + before * (b + r))
        real_mixed = (weighted * factor).sum(0)
        terms = [real_rows, real_mixed, rows, 2 * squares, rows * rows, cross * cross, rows * cross, cross]
        return torch.cat([self._own, torch.stack([*terms, cross_squares], 1).sum(-1)], 1)
