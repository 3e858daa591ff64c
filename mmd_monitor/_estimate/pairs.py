"""Measures variety from the distances between pairs of points, in many sets at once.

Variety is lost in two ways. All distances shrink, or a few pairs lie far closer than real pairs do, as samples do that
repeat a few patterns. The second shows only once the first has been undone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.constants import CLOSE_SHARES, CROWDED, KERNEL_MEAN, LEAST_DIVERSITY, REPEATED, SHRUNK
from .._common.tensors import sort_rows
from .ranks import fisher_bound

_TIED = 1e-9  # A squared distance under this is rounding. The points have a spread near one.
_NEAR_SHARE = 0.1  # Whether distances have shrunk is tested on the pairs that are as close as this share of real ones.
_BY_LUCK = 3  # This many close pairs are added on both sides, so that a ratio of a few pairs stays near one.
_FROM_LOSS = 2  # A loss of half of the data makes close pairs this many times too common, and the kernel sees that.
_HALVINGS = 12  # A bisection over this many steps finds a bandwidth to within 1%.


class PointSets(NamedTuple):
    """Sets of points, filled up to one size. Pairs within a group are left out, since they depend on each other."""

    points: Tensor  # (sets, size, dimensions), on the CPU.
    groups: Tensor  # (sets, size). It is −1 where a point only fills up.
    independent: Tensor  # (sets,): how many independent points each set is worth.

    def matrix(self, other: PointSets | None = None) -> Tensor:
        """The squared distances within each set, or to the same set of `other`. Infinity stands for no pair."""
        x, y = (each.points.double() - self.points[:, :1] for each in (self, other or self))
        norms = x.square().sum(2)[:, :, None] + y.square().sum(2)[:, None]
        squares = torch.baddbmm(norms, x, y.mT, alpha=-2).clamp_(min=_TIED).float()
        first, second = self.groups[:, :, None], (other or self).groups[:, None]
        return squares.masked_fill_((first < 0) | ((second <= first) if other is None else (second < 0)), math.inf)

    def squares(self, other: PointSets | None = None) -> Tensor:
        """The entries of each set's `matrix`, sorted. Infinity only fills up."""
        ordered = sort_rows(self.matrix(other).flatten(1))
        return ordered[:, : max(int(_count(ordered).max()), 1)].contiguous()

    def involved(self, radii: Tensor) -> Tensor:
        """The effective share of each set's points that make the pairs within each of some squared distances."""
        are_close = self.matrix()[:, None] <= radii[:, :, None, None]
        partners = (are_close.sum(2) + are_close.sum(3)).double()
        return partners.sum(2).square() / partners.square().sum(2) / (self.groups >= 0).sum(1, keepdim=True)


def _count(squares: Tensor, up_to: Tensor | None = None) -> Tensor:
    """The number of pairs in each set, or of those up to some squared distances. The shape is (sets, limits)."""
    limits = squares.new_full((len(squares), 1), torch.finfo(squares.dtype).max) if up_to is None else up_to
    return torch.searchsorted(squares, limits.float().contiguous(), right=True).double()


def _quantiles(squares: Tensor, shares: Tensor) -> Tensor:
    return squares.gather(1, (shares * _count(squares)).long().clamp(max=squares.shape[1] - 1))


def _mean_kernel(squares: Tensor, widths: Tensor) -> Tensor:
    """`widths` are twice the squared bandwidths of a Gaussian kernel."""
    return (squares / -widths).exp_().sum(1, keepdim=True) / _count(squares)


class Crowding(NamedTuple):
    """How the pairs of some sets of samples compare with real pairs. Each field has a value for each set."""

    kernel_ratio: Tensor  # The mean kernel among real points, over that among the samples.
    spread: Tensor  # The median squared distance among the samples, over that among real points.
    has_shrunk: Tensor  # Whether that is clearly far too low.
    crowded: Tensor  # How many times too common close pairs are, at the distance where that is highest.
    surplus: Tensor  # If they are clearly far too common, the share of the pairs that is too many. Else 0.


def kernel_ratio(real: Tensor | float, generated: Tensor | float) -> Tensor:
    """The ratio of two mean kernels. It stays finite if the samples lie so far apart that theirs is zero."""
    return torch.as_tensor((1 + LEAST_DIVERSITY) * real / (generated + LEAST_DIVERSITY * real), device="cpu")


def diversity_of(ratio: Tensor, crowded: Tensor) -> Tensor:
    """The kernel is too wide to see the repeats of a few hundred patterns, so the close pairs count too."""
    return torch.where(crowded > _FROM_LOSS, ratio.minimum(_FROM_LOSS / crowded), ratio)


class RealPairs:
    """The distances within some sets of real points.

    Attributes:
        widths: (sets, 1): twice the squared bandwidth at which the mean kernel of unequal pairs is `KERNEL_MEAN`.
    """

    def __init__(self, real: PointSets) -> None:
        self._real, self._squares = real, real.squares()
        self._pairs = _count(self._squares)
        ties = (_count(self._squares, torch.full_like(self._pairs, 2 * _TIED)) / self._pairs).nan_to_num(1.0)
        self._middle = (1 + ties) / 2  # The median of the pairs that are not equal.
        self._median = _quantiles(self._squares, self._middle).clamp(2 * _TIED, 1 / _TIED)
        shares = ties.new_tensor([*CLOSE_SHARES, _NEAR_SHARE]).expand(len(ties), -1)
        self._radii = _quantiles(self._squares, shares).clamp(2 * _TIED, 1 / _TIED)

        # In a small set, the kernel must be wide enough to reach some pairs.
        wanted = ties + (1 - ties) * (_BY_LUCK**2 / self._pairs).clamp(KERNEL_MEAN, 0.5)
        some, self.widths = self._squares[:, :: self._squares.shape[1] // 2**14 + 1].contiguous(), self._median / 1e3
        for halving in range(_HALVINGS):
            factor = 100.0 ** (0.5**halving)
            self.widths = self.widths * torch.where(_mean_kernel(some, self.widths) < wanted, factor, 1 / factor)
        self._kernel = _mean_kernel(self._squares, self.widths)

    def crowding(self, generated: PointSets, level: float) -> Crowding:
        """Compares each set of samples with its real set. `level` is the error rate of each set."""
        squares = generated.squares()
        pairs, spread = _count(squares), _quantiles(squares, self._middle) / self._median
        radii = torch.cat([(self._radii[:, :-1] * spread.clamp(max=1)).clamp(min=2 * _TIED), self._radii[:, -1:]], 1)
        real, close = _count(self._squares, self._radii) / self._pairs, _count(squares, radii) / pairs
        luck = _BY_LUCK / torch.minimum(pairs, self._pairs)
        ratios = (close + luck) / (real + luck)
        if (ratios[:, :-1] > _FROM_LOSS).any():  # A few equal samples, such as blank ones, are no loss of variety.
            ratios = ratios.masked_fill(generated.involved(radii) < REPEATED, 1)

        # A share q of the pairs of n points is known as well as one of n / (2√q) independent pairs, or better.
        worth = 0.5 / ((real + close) / 2).sqrt()
        n = (worth * self._real.independent[:, None]).minimum(self._pairs)
        m = (worth * generated.independent[:, None]).minimum(pairs)
        is_clear = fisher_bound(close * m, m, real * n, n) < level / radii.shape[1]
        return Crowding(
            kernel_ratio(self._kernel, _mean_kernel(squares, self.widths))[:, 0],
            spread[:, 0],
            is_clear[:, -1] & (spread[:, 0] < SHRUNK),
            ratios[:, :-1].amax(1),
            torch.where(is_clear & (ratios >= CROWDED), close - real, 0)[:, :-1].amax(1),
        )

    def distances(self, generated: PointSets) -> Tensor:
        """The unbiased MMD² of each set. Its Gaussian kernel has the median real distance for its bandwidth."""
        parts = (self._squares, generated.squares(), self._real.squares(generated))
        real, own, across = (_mean_kernel(squares, 2 * self._median)[:, 0] for squares in parts)
        return real + own - 2 * across
