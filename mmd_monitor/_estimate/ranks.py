"""Two-sample tests with a known error rate: a kernel test on ranks, and counts in the tails, on all axes at once.

Both need only sorted values. They use ranks and not the values themselves, so their level holds for any distribution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.constants import RANK_BANDWIDTHS, TAIL_SHARES, TAILS_WEIGHT
from .._common.tensors import per_block

# Each axis is cut into this many cells with equal shares of the pooled values. More cells add no power.
_MOST_CELLS, _FEWEST_CELLS = 48, 4
_EXPECTED = 5  # The usual rule for a chi-squared test: a cell should expect at least this many rows of each side.
# The ratio of two cumulants is a little under the largest eigenvalue. With this factor, p-values hold down to 1e-6.
_TAIL_SAFETY = 1.03


class Resolution(NamedTuple):
    """How finely each axis can be tested. Each field is a float64 tensor of shape (axes, 1) on the CPU."""

    tolerance: Tensor  # Values that are closer than this differ only by rounding, and count as equal.
    margin: Tensor  # A value must pass the start of a tail by this much, so that invisible noise does not count.
    worth: Tensor  # How many independent rows one real row is worth. It is 1 without groups.

    def of(self, axes: list[int]) -> Resolution:
        return Resolution(*(part[axes] for part in self))


class Tails(NamedTuple):
    """Counts in the tails of each axis. Each tensor has the shape (axes, tails), and is on the CPU.

    Each tail is listed twice: to test whether it is too common among the samples, and whether it is too rare.
    """

    start: Tensor  # The value beyond which samples are counted.
    real: Tensor  # The share of the real rows in the tail.
    generated: Tensor  # The share of the samples in it.
    p_values: Tensor  # One-sided, and not corrected for the number of tails.
    is_upper: Tensor  # (tails,)
    is_excess: Tensor  # (tails,): whether the test is for too many samples.


class AxisTests:
    """Tests on each axis whether the real and the generated values have the same distribution.

    Args:
        real: (axes, n), each row sorted.
        generated: (axes, m), each row sorted, on the same device.
        sample_worth: (axes, 1): how many independent samples one sample is worth, if they depend on each other.

    Attributes:
        effects: For each axis, the MMD² of the ranks. It shows the size of a difference, whatever n and m are.
        p_values: For each axis, the p-value of all its tests together. It is not corrected for the number of axes.
        p_value: The p-value of all axes together.
        count: The number of axes on which the values are not all equal.
    """

    def __init__(
        self, real: Tensor, generated: Tensor, resolution: Resolution, sample_worth: Tensor | None = None
    ) -> None:
        n, m, worth = real.shape[1], generated.shape[1], resolution.worth
        sample_worth = torch.ones_like(worth) if sample_worth is None else sample_worth
        fewest = min(n * float(worth.median()), m * float(sample_worth.median()))
        cells = min(max(int(fewest) // _EXPECTED, _FEWEST_CELLS), _MOST_CELLS)
        edges = _cell_edges(_pooled_quantiles(real, generated, cells), resolution.tolerance)
        in_real, in_generated = worth * _histogram(real, edges), sample_worth * _histogram(generated, edges)
        together = per_block(56 * _MOST_CELLS**2)
        parts = map(rank_test, in_real.split(together), in_generated.split(together))
        by_bandwidth, effects = map(torch.cat, zip(*parts, strict=True))
        self.effects: list[float] = effects.tolist()
        self.tails = _count_tails(real, generated, resolution, sample_worth)

        # Each test gets a part of its axis's error rate, and its p-value is divided by that part.
        parts_of_rate = [(by_bandwidth, 1 - TAILS_WEIGHT), (self.tails.p_values, TAILS_WEIGHT)]
        weighted = torch.cat([p_values * (p_values.shape[1] / part) for p_values, part in parts_of_rate], 1)
        self.p_values: list[float] = weighted.amin(1).clamp(max=1).tolist()
        lowest = torch.minimum(real[:, 0], generated[:, 0]).cpu()
        highest = torch.maximum(real[:, -1], generated[:, -1]).cpu()
        self.count = max(int((highest - lowest > resolution.tolerance[:, 0]).sum()), 1)
        self.p_value = simes(self.count * weighted.view(-1))


def simes(corrected: Tensor) -> float:
    """Combines p-values by Simes's rule. Each has already been multiplied by its Bonferroni factor.

    Unlike Bonferroni's rule, this loses no power when several axes show the same thing.
    """
    ordered = corrected[corrected < len(corrected)].sort().values
    ranks = torch.arange(1, len(ordered) + 1, device="cpu")
    return min(float((ordered / ranks).min()), 1.0) if len(ordered) else 1.0


def rank_test(real: Tensor, generated: Tensor) -> tuple[Tensor, Tensor]:
    """Tests two histograms of shape (axes, cells). Returns p-values (axes, bandwidths), and each axis's MMD².

    The statistic is the Laplace MMD² of the cells' pooled ranks. As in the Anderson-Darling test, each rank u has the
    weight 1/√(u(1 − u)), so that the ends count more. Without a difference, the statistic is a weighted sum of
    chi-squared variables, whose cumulants follow from the pooled histogram alone. That makes the test valid for ties.
    """
    pooled, n, m = real + generated, real.sum(1, keepdim=True), generated.sum(1, keepdim=True)
    shares = pooled / (n + m)
    ranks = shares.cumsum(1) - shares / 2
    weights = (ranks * (1 - ranks)).clamp(min=1 / (4 * _MOST_CELLS)).rsqrt()
    residuals = deviance_residuals(real, generated, n, m)

    # The kernel is centred under the pooled shares, and scaled so that it acts on standard normal residuals.
    rates = -1 / shares.new_tensor(RANK_BANDWIDTHS).view(-1, 1, 1, 1)
    ranks, shares, weights, rates = (part.float() for part in (ranks, shares, weights, rates))
    kernel = ((ranks[:, :, None] - ranks[:, None]).abs_() * rates).exp_().mul_(weights[:, :, None] * weights[:, None])
    kernel -= kernel @ shares[:, :, None]
    kernel -= shares[:, None] @ kernel
    kernel *= shares.sqrt()[:, :, None] * shares.sqrt()[:, None]
    statistic = ((kernel @ residuals.float()[:, :, None])[..., 0] * residuals).sum(2)
    statistic /= 1 + (1 / n + 1 / m)[:, 0] * (pooled > 0).sum(1) / 6  # Williams's correction for small counts.

    # These are the sums of the first four powers of the eigenvalues. The statistic is taken to be a shifted and scaled
    # chi-squared variable with the right mean and variance. Its scale is near the largest eigenvalue, which decides how
    # fast the far tail falls.
    squared = kernel @ kernel
    first, second = (matrix.diagonal(0, 2, 3).sum(2).double() for matrix in (kernel, squared))
    third, fourth = ((squared * matrix).sum((2, 3)).double() for matrix in (kernel, squared))
    scale = _TAIL_SAFETY * fourth / third
    freedom = second / scale**2
    p_values = torch.special.gammaincc(freedom / 2, ((statistic - first) / scale + freedom).clamp(min=0) / 2)
    p_values = torch.where(shares.amax(1) < 1, p_values.nan_to_num(1.0), 1.0)
    return p_values.T, (statistic - first).sum(0) * (1 / n + 1 / m)[:, 0]


def deviance_residuals(real: Tensor, generated: Tensor, n: Tensor | float, m: Tensor | float) -> Tensor:
    """Returns a z-score for each pair of counts out of n real rows and m samples. It is positive for too many samples.

    It is the signed root of the G-test's term. That stays close to normal where the usual z-score has heavy tails.
    """
    pooled = real + generated
    expected = pooled * (m / (n + m))
    excess = generated - expected
    is_sparse = torch.minimum(expected, pooled - expected) < _EXPECTED - 1
    excess = torch.where(is_sparse, excess - excess.clamp(-0.5, 0.5), excess)  # Yates's correction for continuity.
    generated, real = expected + excess, (pooled - expected - excess).clamp(min=0)
    deviance = torch.xlogy(generated, generated / expected) + torch.xlogy(real, real / (pooled - expected))
    return (2 * deviance.nan_to_num(0.0).clamp(min=0)).sqrt() * excess.sign()


def _pooled_quantiles(x: Tensor, y: Tensor, cells: int) -> Tensor:
    """Returns the values that cut the union of two sorted samples into equal cells, without merging the samples."""
    n, m = x.shape[1], y.shape[1]
    sizes = (torch.arange(1, cells, device=x.device) * (n + m) // cells).expand(len(x), -1)
    # A binary search finds how many of the `sizes` lowest pooled values are y's.
    from_y, most = (sizes - n).clamp(min=0), sizes.clamp(max=m)
    for level in reversed(range(m.bit_length())):
        trial = torch.minimum(from_y + 2**level, most)
        fits = y.gather(1, trial - 1) <= x.gather(1, (sizes - trial).clamp(max=n - 1))
        from_y = torch.where(fits, trial, from_y)
    last_x = x.gather(1, (sizes - from_y - 1).clamp(min=0)).masked_fill(from_y == sizes, -math.inf)
    last_y = y.gather(1, (from_y - 1).clamp(min=0)).masked_fill(from_y == 0, -math.inf)
    return torch.maximum(last_x, last_y).cpu().double()


def _cell_edges(quantiles: Tensor, tolerance: Tensor) -> Tensor:
    """Puts an edge just above each quantile. A value that fills more than a cell also gets one just below it."""
    is_tied = quantiles.diff() <= tolerance
    starts_a_tie = pad(is_tied, (0, 1)) & ~pad(is_tied, (1, 0))
    return torch.where(starts_a_tie, quantiles - tolerance, quantiles + tolerance).sort().values


def _count_up_to(ordered: Tensor, edges: Tensor, inclusive: bool = True) -> Tensor:
    """For each edge, the number of sorted values up to it, on the CPU."""
    edges = edges.to(ordered.dtype).to(ordered.device).contiguous()
    return torch.searchsorted(ordered, edges, right=inclusive).cpu()


def _histogram(ordered: Tensor, edges: Tensor) -> Tensor:
    below = pad(_count_up_to(ordered, edges), (1, 0))
    return pad(below, (0, 1), value=ordered.shape[1]).diff().double()


def _count_tails(real: Tensor, generated: Tensor, resolution: Resolution, sample_worth: Tensor) -> Tails:
    n, m = real.shape[1], generated.shape[1]
    places = [int(share * n) for share in TAIL_SHARES]
    is_upper = torch.tensor([False] * len(places) + [True] * len(places), device="cpu")
    outwards = torch.where(is_upper, 1.0, -1.0)

    def count_beyond(ordered: Tensor, starts: Tensor, inclusive: bool = False) -> Tensor:
        above = ordered.shape[1] - _count_up_to(ordered, starts, not inclusive)
        return torch.where(is_upper, above, _count_up_to(ordered, starts, inclusive)).double()

    def real_values(at: Tensor) -> Tensor:
        return real.gather(1, at.expand(len(real), -1).to(real.device)).cpu().double()

    quantiles = real_values(torch.tensor([*places, *(n - 1 - place for place in places)], device="cpu"))
    in_real = count_beyond(real, quantiles + outwards * resolution.tolerance)
    innermost = real_values(torch.where(is_upper, n - in_real, in_real - 1).clamp(0, n - 1).long())
    # The margin always favours the generator: it shrinks a tail that may be too common, and grows one that may be rare.
    starts = [quantiles + outwards * resolution.margin, innermost - outwards * resolution.margin]
    too_many, too_few = count_beyond(generated, starts[0]), count_beyond(generated, starts[1], inclusive=True)

    worth = resolution.worth
    p_values = [
        fisher_bound(sample_worth * too_many, sample_worth * m, worth * in_real, worth * n),
        fisher_bound(worth * in_real, worth * n, sample_worth * too_few, sample_worth * m),
    ]
    return Tails(
        start=torch.cat(starts, 1),
        real=in_real.repeat(1, 2) / n,
        generated=torch.cat([too_many, too_few], 1) / m,
        p_values=torch.cat(p_values, 1),
        is_upper=is_upper.repeat(2),
        is_excess=torch.arange(2 * len(is_upper), device="cpu") < len(is_upper),
    )


def fisher_bound(
    count: Tensor | float, size: Tensor | float, other_count: Tensor | float, other_size: Tensor | float
) -> Tensor:
    """An upper bound on Fisher's one-sided p-value for `count` of `size` rows against `other_count` of `other_size`.

    It is the test of every count in the library. The terms of the hypergeometric tail fall faster than a geometric
    series, so the first two bound their sum. The bound is tight where the p-value is small, and the counts need not be
    whole numbers. So dependent rows are allowed for by scaling their counts down.
    """

    def log_choose(total: Tensor, chosen: Tensor) -> Tensor:
        return (total + 1).lgamma() - (chosen + 1).lgamma() - (total - chosen + 1).lgamma()

    count, size, other_count, other_size = (
        torch.as_tensor(each, dtype=torch.float64, device="cpu") for each in (count, size, other_count, other_size)
    )
    ways = log_choose(size, count) + log_choose(other_size, other_count)
    first = (ways - log_choose(size + other_size, count + other_count)).exp()
    ratio = (size - count) * other_count / ((count + 1) * (other_size - other_count + 1))
    is_excess = (ratio < 1) & (count * other_size > other_count * size)
    return torch.where(is_excess, first / (1 - ratio), 1.0).clamp(max=1)
