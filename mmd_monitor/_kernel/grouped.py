"""A table for real rows that come in groups, such as the beats of one patient."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._estimate import Estimate, with_groups
from .prefix import decay, rate_of, running_sums, side_sums
from .table import Table

_APART = 60  # Bandwidths between two groups in the scan. The kernel is then under 1e-26.
_BINS = 48  # So many quantiles of an axis put the second-order noise within a few percent.
_PART_POINTS = 2**18  # Axes are taken together up to what stays in the cache.


class GroupedTable(Table):
    """Leaves pairs within a group out of the real side's mean, and takes each group for one draw.

    Args:
        groups: (n,), equal for the rows of one group.
    """

    def __init__(
        self, values: Tensor, groups: Tensor, bandwidths: list[float], weights: list[float] | None = None
    ) -> None:
        super().__init__(values, bandwidths, weights)
        self.rows, self.groups = values, groups.to(values.device).unique(return_inverse=True)[1]
        self._sizes = self.groups.bincount().double()
        self._shares = self._sizes / len(self.groups)
        self._rate = self._sizes.new_tensor([[rate_of(sigma)] for sigma in bandwidths])
        parts = (self._tabulate(axes) for axes in self._some_axes())
        self._others, self._dropped, self._among, self._across, self._tau = map(torch.cat, zip(*parts, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupedTable, (self.rows, self.groups, self.bandwidths, self.weights)

    @property
    def independent(self) -> list[float]:
        n = len(self.groups)
        return (2 * self._tau / self._among).sqrt().nan_to_num(n, n).clamp(1, n).tolist()

    def compare(self, y: Tensor) -> list[Estimate]:
        n, m, count = len(self.groups), y.shape[1], len(self._sizes)
        ordered, spreads = y.double().sort().values, []
        for axes in self._some_axes():
            to_generated = self._by_group(_kernel_sums(self.rows[axes].double(), ordered[axes], self._rate[axes]))
            witness = self._others[axes] / (self._sizes * (n - self._sizes)) - to_generated / (self._sizes * m)
            pulls = (witness - (witness @ self._shares)[:, None]) * self._shares
            spreads.append(4 * count / (count - 1) * pulls.square().sum(1))
        terms = torch.stack([self._dropped, torch.cat(spreads), self._among, self._across / m], 1).tolist()
        return [with_groups(estimate, *own) for estimate, own in zip(super().compare(y), terms, strict=True)]

    def _some_axes(self) -> list[slice]:
        size = max(_PART_POINTS // len(self.groups), 1)
        return [slice(i, i + size) for i in range(0, len(self.rows), size)]

    def _by_group(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(self._sizes)).index_add_(1, self.groups, values)

    def _tabulate(self, axes: slice) -> tuple[Tensor, ...]:
        """Each group's kernel sum with all others, what leaving out the inner pairs takes from MMD², and `_noise`."""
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
        """From each group's histogram: the variance among groups, m times that with the generated rows, and τ."""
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


def table_of(
    values: Tensor, groups: Tensor | None, bandwidths: list[float], weights: list[float] | None = None
) -> Table:
    return Table(values, bandwidths, weights) if groups is None else GroupedTable(values, groups, bandwidths, weights)


def _row_sums(ordered: Tensor, rate: Tensor) -> Tensor:
    (before,), _, (after,) = side_sums(ordered, torch.ones_like(ordered)[None], rate)
    return before + after


def _kernel_sums(x: Tensor, y: Tensor, rate: Tensor) -> Tensor:
    """Σ_j k(x_i, y_j) for each x_i, from the one-sided sums at its two neighbours among the sorted y."""
    (before,), _, (after,) = side_sums(y, torch.ones_like(y)[None], rate)
    rank, points = torch.searchsorted(y, x.contiguous()), pad(pad(y, (1, 0), value=-math.inf), (0, 1), value=math.inf)
    below = decay(x - points.gather(1, rank), rate).mul_(pad(before + 1, (1, 0)).gather(1, rank))
    return below.addcmul_(decay(points.gather(1, rank + 1) - x, rate), pad(after + 1, (0, 1)).gather(1, rank))
