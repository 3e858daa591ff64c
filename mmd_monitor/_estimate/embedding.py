"""An index of real embeddings, for the Gaussian MMD² on all their dimensions. Its memory grows only with the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.checks import ProgressLine
from .._common.storage import Stored
from .._common.tensors import private_generator, random_indices, random_subset
from . import Estimate, from_sums, weighted, with_groups
from .index import group_jackknife
from .matrix import BLOCK, block_rows, block_sums, sums_from_rows

# The kernel at the median distance. It is subtracted, which changes no estimate and keeps the digits of float32 sums.
_TYPICAL = math.exp(-0.5)
_DRAWN_ROWS = 2048  # Draws without a difference come from this many real rows. Their Gram matrix takes 16 MB.


def gaussian_gram(a: Tensor, b: Tensor) -> Tensor:
    """The kernel of each pair of rows, minus a constant. The rows are centred, and their unit is the bandwidth."""
    halves = [-0.5 * rows.square().sum(1) for rows in (a, b)]
    return torch.addmm(halves[1], a, b.T).add_(halves[0][:, None]).clamp_(max=0).exp_().sub_(_TYPICAL)


class EmbeddingTest(NamedTuple):
    """One comparison of whole embeddings.

    A row's witness value is its mean kernel to the samples, minus that to the real rows. Its own kernel is left out.
    The value is high where samples are too common, and low where they are too rare.
    """

    estimate: Estimate
    p_value: float
    real: Tensor  # The witness value of each real row, on the CPU.
    generated: Tensor  # The witness value of each sample.


@dataclass
class EmbeddingIndex(Stored):
    """The real rows, and the kernel sums among them. A comparison then needs only the blocks with generated rows."""

    rows: Tensor  # (n, d), as `gaussian_gram` takes them.
    bandwidth: float
    weight: float  # A factor on the kernel.
    freedom: float  # Without a difference, MMD² is about a scaled chi-squared variable with these degrees of freedom.
    sums: Tensor  # (n,): each row's kernel sum with the other rows.
    squares: float  # The sum of the squared kernel over all pairs.
    groups: Tensor | None = None  # (n,): numbered from zero.
    others: Tensor | None = None  # (groups,): each group's kernel sum with the other groups.
    among_groups: float = 0.0  # With groups, the variance from pairs of groups.
    across: float = 0.0  # With groups, m times the variance from pairs of a group and a sample.

    @classmethod
    def build(
        cls, rows: Tensor, groups: Tensor | None, bandwidth: float, weight: float, freedom: float
    ) -> EmbeddingIndex:
        with ProgressLine("indexing the real embeddings") as line:
            sums, squares = block_rows(rows, rows[:0], gaussian_gram, BLOCK, line.set_share)
        index = cls(rows, bandwidth, weight, freedom, sums[0].clone(), float(squares[0, 0]))
        if groups is not None:
            index._add_groups(groups.to(rows.device).unique(return_inverse=True)[1])
        return index

    def compare(self, y: Tensor) -> EmbeddingTest:
        n, m = len(self.rows), len(y)
        with ProgressLine("comparing the embeddings") as line:
            sums, squares = block_rows(self.rows, y, gaussian_gram, BLOCK, line.set_share, with_x=False)
        sums[0, :n], squares[0, 0] = self.sums, self.squares
        estimate = from_sums(sums_from_rows(sums, squares, n).tolist(), n, m, self.bandwidth)
        real, generated = sums[1, :n] / m - self.sums / (n - 1), sums[1, n:] / (m - 1) - sums[0, n:] / n

        tau = max(estimate._tau_x, 0.0)
        if self.groups is None:
            among, across = 2 * tau / (n * (n - 1)), 4 * tau / n
        else:
            among, across = self.among_groups, self.across
            estimate = self._with_groups(estimate, sums[1, :n])
        # With few rows the real side may show too little noise, so the estimate from both sides counts if it is higher.
        noise = math.sqrt(max(among + across / m + 2 * tau / (m * (m - 1)), estimate.second_order))
        return EmbeddingTest(
            weighted(estimate, self.weight), self._p_value(estimate.mmd2, noise), real.cpu(), generated.cpu()
        )

    def _p_value(self, mmd2: float, noise: float) -> float:
        """`noise` is the standard deviation that MMD² has without a difference."""
        # Rounding alone can give an MMD² of 1e-7 where all rows are equal.
        sigmas = mmd2 / max(noise, 1e-7)
        # The differences between groups may all lie in one direction, which gives the longest tail.
        freedom = self.freedom if self.groups is None else 1.0
        chi_squared = max(freedom + sigmas * math.sqrt(2 * freedom), 0.0)
        halves = torch.tensor([freedom / 2, chi_squared / 2], dtype=torch.float64, device="cpu")
        return float(torch.special.gammaincc(*halves))

    @property
    def independent(self) -> float:
        """The effective number of independent real rows."""
        n = len(self.rows)
        if self.groups is None or not self.among_groups:
            return n
        pairs = n * (n - 1)
        tau = self.squares / pairs - 2 * float(self.sums.square().mean()) / (n - 1) ** 2
        tau += (float(self.sums.sum()) / pairs) ** 2
        return min(max(math.sqrt(2 * max(tau, 0.0) / self.among_groups), 1.0), n)

    def null_draws(self, count: int, size: int) -> list[Estimate]:
        """Returns `count` estimates between two samples of `size` rows, both drawn from the real rows."""
        some = self.rows[random_subset(len(self.rows), _DRAWN_ROWS)]
        kernel, draws = gaussian_gram(some, some), []
        # A row that is drawn twice stands for two fresh rows, which are not equal.
        kernel.diagonal().copy_(kernel.fill_diagonal_(0).sum(1) / (len(some) - 1))
        for x, y in random_indices(private_generator(0), len(some), count, 2, size).to(some.device):
            sums = block_sums(x, y, lambda a, b: kernel[a[:, None], b], size, lambda _: None)
            draws.append(weighted(from_sums(sums.tolist(), size, size, self.bandwidth), self.weight))
        return draws

    def _with_groups(self, estimate: Estimate, to_generated: Tensor) -> Estimate:
        """Leaves out the pairs within groups, and counts each group as one draw."""
        assert self.groups is not None
        assert self.others is not None
        n, sizes = len(self.rows), self.groups.bincount().double()
        by_group = torch.zeros_like(sizes).index_add_(0, self.groups, to_generated)
        jackknife = float(group_jackknife(self.others, by_group, sizes, estimate.m))
        dropped = float(self.sums.sum() / (n * (n - 1)) - self.others.sum() / (n * n - sizes.square().sum()))
        return with_groups(estimate, dropped, jackknife, self.among_groups, self.across / estimate.m)

    def _add_groups(self, groups: Tensor) -> None:
        """Sums the centred kernel over each group's rows, for a few groups at a time."""
        n, sizes = len(groups), groups.bincount()
        means = (self.sums + 1 - _TYPICAL) / n  # Each row's mean kernel.
        own_means = means.new_zeros(len(sizes)).index_add_(0, groups, means)
        self.groups, self.others = groups, torch.zeros_like(own_means)
        among = across = 0.0
        # A block has whole groups with about a third of the usual rows, since it spans all columns.
        blocks = ((sizes.cumsum(0) - sizes) // (BLOCK // 3)).unique_consecutive(return_counts=True)[1].tolist()
        for chosen in torch.arange(len(sizes), device=groups.device).split(blocks):
            members = ((groups >= chosen[0]) & (groups <= chosen[-1])).nonzero()[:, 0]
            kernel = means.new_zeros(len(chosen), n)
            for part in members.split(BLOCK // 3):
                kernel.index_add_(0, groups[part] - chosen[0], gaussian_gram(self.rows[part], self.rows).double())
            is_other = chosen[:, None] != groups
            self.others[chosen] = (kernel * is_other).sum(1)
            centred = (kernel - own_means[chosen, None] - sizes[chosen, None] * (means - means.mean())) * is_other / n
            across += float(centred.square().mean(1).sum())
            among += float(centred.new_zeros(len(chosen), len(sizes)).index_add_(1, groups, centred / n).square().sum())
        distinct = 1 - float((sizes / n).square().sum())
        self.among_groups, self.across = 2 * among / distinct**2, 4 * across / distinct
