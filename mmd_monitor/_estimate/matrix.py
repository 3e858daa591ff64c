"""Kernel sums in any dimension: from blocks of Gram matrices, from random features, or from an index of embeddings."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.progress import Progress, by_share, progress_line
from .._common.stored import Stored
from .._common.tensors import per_block, private_generator, random_indices, random_subset, standard_normal
from . import Estimate, from_sums, weighted, with_groups
from .index import group_jackknife

# ‖a‖² + ‖b‖² − 2a·b has an error near 1e-16 of its first two terms. Where the result is below this
# share of them, fewer than twelve digits are left, and the distance is taken from a − b instead.
_CANCELLATION = 1e-4

Gram = Callable[[Tensor, Tensor], Tensor]


def gram_side(like: Tensor) -> int:
    """The rows and the columns of one block of a Gram matrix."""
    return math.isqrt(per_block(28, like.device))


def matrix_sums(x: Tensor, y: Tensor, kernel: str, bandwidth: float, progress: Progress) -> Tensor:
    """Returns the twelve kernel sums of x (n, d) and y (m, d)."""

    if kernel == "polynomial":
        centre = x[: gram_side(x)].double().mean(0)
        return block_sums(x, y, functools.partial(_polynomial_gram, centre), gram_side(x), progress)

    def gram(a: Tensor, b: Tensor) -> Tensor:
        squares = _squared_distances(a, b, bandwidth)
        return (squares.sqrt_().neg_() if kernel == "laplace" else squares.mul_(-0.5)).exp_()

    return block_sums(x, y, gram, gram_side(x), progress)


def _polynomial_gram(centre: Tensor, a: Tensor, b: Tensor) -> Tensor:
    u, v = a.double() - centre, b.double() - centre
    return polynomial_kernel(u @ v.T, u @ centre, v @ centre, float(centre @ centre), len(centre))


def polynomial_kernel(products: Tensor, of_rows: Tensor, of_columns: Tensor, of_centre: float, d: int) -> Tensor:
    """Returns (x·y/d + 1)³, minus its value at x = y = c, from the products of rows that are centred on c.

    A constant changes neither MMD² nor its variance. Subtracting this one lets the sums keep far more digits.

    Args:
        products: (x − c)·(y − c) for each pair. It is overwritten.
        of_rows: (x − c)·c for each x.
        of_columns: (y − c)·c for each y.
        of_centre: c·c.
    """
    base, rest = of_centre / d + 1, products.add_(of_rows[:, None]).add_(of_columns).div_(d)
    return (rest + 3 * base).mul_(rest).add_(3 * base**2).mul_(rest)


def check_polynomial_sums(sums: list[float]) -> list[float]:
    """Returns the sums, or raises if they or their squares overflow."""
    if not all(abs(each) < 1e150 for each in sums):
        raise ValueError("the values are so large that the polynomial kernel overflows. Scale both sides down alike.")
    return sums


def block_sums(x: Tensor, y: Tensor, gram: Gram, size: int, progress: Progress) -> Tensor:
    """Returns the twelve kernel sums, from `gram(a, b)` on blocks of `size` rows. On a diagonal block, `a is b`."""
    return sums_from_rows(*block_rows(x, y, gram, size, progress), len(x))


def block_rows(
    x: Tensor, y: Tensor, gram: Gram, size: int, progress: Progress, with_x: bool = True
) -> tuple[Tensor, Tensor]:
    """Returns the `rows` and `squares` that `sums_from_rows` takes. `with_x=False` leaves out the pairs within x."""
    n, m = len(x), len(y)
    blocks = [
        (side, block, slice(offset + i * size, offset + i * size + len(block)))
        for side, (sample, offset) in enumerate(((x, 0), (y, n)))
        for i, block in enumerate(sample.split(size))
    ]
    rows = x.new_zeros(2, n + m, dtype=torch.float64)
    squares = rows.new_zeros(2, 2)
    # The blocks of x come first. If the second block of a pair is not one of them, the pair is not within x.
    first = 0 if with_x else len(x.split(size))
    pairs = ((a, b) for i, a in enumerate(blocks) for b in blocks[max(i, first) :])
    total = math.comb(len(blocks) + 1, 2) - math.comb(first + 1, 2)
    for done, ((side_a, a, at_a), (side_b, b, at_b)) in enumerate(pairs, 1):
        values = gram(a, b)
        if a is b:
            values.fill_diagonal_(0)
        square = values.view(-1) @ values.view(-1)
        rows[side_b, at_a] += values.sum(1)
        squares[side_a, side_b] += square
        if a is not b:
            rows[side_a, at_b] += values.sum(0)
            squares[side_b, side_a] += square
        progress(done / total)
    return rows, squares


def sums_from_rows(rows: Tensor, squares: Tensor, n: int) -> Tensor:
    """Returns the twelve sums. `rows` (2, n + m) has each point's sum over x and over y, and `squares` each ‖K‖²."""
    sums = []
    for side, part in enumerate((rows[:, :n], rows[:, n:])):
        own, cross = part[side], part[1 - side]
        sums += [own.sum(), squares[side, side], own @ own, cross @ cross, own @ cross]
    return torch.stack([*sums, rows[1, :n].sum(), squares[0, 1]])


def _squared_distances(a: Tensor, b: Tensor, bandwidth: float) -> Tensor:
    """‖a_i − b_j‖² / bandwidth², in float64. If `a is b`, the diagonal is arbitrary."""
    diagonal = a is b
    a, b = a.double(), b.double()
    if a.shape[1] == 1:
        return (a - b.T).div_(bandwidth).square_()
    # Centring removes a common offset. The centre is one of the rows, so it is exact for rows near that one.
    u, v = (a - a[0]) / bandwidth, (b - a[0]) / bandwidth
    norms = u.square().sum(1)[:, None] + v.square().sum(1)
    squares = torch.addmm(norms, u, v.T, alpha=-2)
    margin = norms.mul_(-_CANCELLATION).add_(squares)
    if diagonal:
        margin.fill_diagonal_(0)
    (unsure,) = (margin.amin(1) >= 0).logical_not_().nonzero(as_tuple=True)  # This also catches NaN from overflow.
    if len(unsure):
        exact = torch.cdist(a[unsure], b, compute_mode="donot_use_mm_for_euclid_dist")
        squares[unsure] = exact.div_(bandwidth).square_()
    return squares


def rff_sums(
    x: Tensor, y: Tensor, kernel: str, bandwidth: float, num_features: int, seed: int, progress: Progress
) -> Tensor:
    """Returns the twelve kernel sums of x (n, d) and y (m, d), with `num_features` frequencies."""
    generator = private_generator(seed)
    frequencies = standard_normal(generator, x.shape[1], num_features)
    if kernel == "laplace":
        # One divisor for all coordinates makes a multivariate Cauchy vector. A divisor for each
        # would give the kernel of the L1 distance.
        frequencies /= standard_normal(generator, num_features).abs()
    frequencies = frequencies.to(x.device)
    # The kernel ignores a shift, and small angles keep their digits.
    centre = x[:101].double().sort(0).values[min(len(x), 101) // 2]

    def features(block: Tensor) -> Tensor:
        angles = ((block.double() - centre) / bandwidth) @ frequencies
        return torch.cat([angles.cos(), angles.sin()], 1).div_(math.sqrt(num_features))

    n, width = len(x), 2 * num_features
    size = min(max(per_block(8 * width, x.device), 128), 1024)
    if n + len(y) < width:
        # With fewer points than features, the Gram matrices are smaller than the covariances.
        return block_sums(x, y, lambda a, b: features(a) @ features(b).T, size, progress)

    blocks = [(side, block) for side, sample in enumerate((x, y)) for block in sample.split(size)]
    totals, covariances = centre.new_zeros(2, width), centre.new_zeros(2, width, width)
    for i, (side, block) in enumerate(blocks):
        z = features(block)
        totals[side] += z.sum(0)
        covariances[side].addmm_(z.T, z)
        progress((i + 1) / (2 * len(blocks)))
    parts = []
    for i, (_, block) in enumerate(blocks):
        parts.append(totals @ features(block).T)
        progress((len(blocks) + i + 1) / (2 * len(blocks)))

    # cos² + sin² = 1, so each diagonal entry to leave out is one.
    rows, squares = torch.cat(parts, 1), covariances.flatten(1) @ covariances.flatten(1).T
    rows[0, :n] -= 1
    rows[1, n:] -= 1
    squares[0, 0] -= n
    squares[1, 1] -= len(y)
    return sums_from_rows(rows, squares, n)


# The kernel at the median distance. It is subtracted, which changes no estimate and keeps the digits of float32 sums.
_TYPICAL = math.exp(-0.5)
_VANISHED = -30  # The kernel has no digits left here, and the exponential of lower values is slow.
_NOISE_ROWS = 512  # This many rows give the kernel's noise to within a few percent.
_DRAWN_ROWS = 2048  # Draws without a difference come from this many real rows. Their Gram matrix takes 16 MB.


def gaussian_gram(a: Tensor, b: Tensor) -> Tensor:
    """The kernel of each pair of rows, minus a constant. The rows are centred, and their unit is the bandwidth."""
    halves = [-0.5 * rows.square().sum(1) for rows in (a, b)]
    return torch.addmm(halves[1], a, b.T).add_(halves[0][:, None]).clamp_(_VANISHED, 0).exp_().sub_(_TYPICAL)


def kernel_noise(rows: Tensor) -> tuple[float, float]:
    """Returns τ under `gaussian_gram`, and the degrees of freedom of an `EmbeddingIndex`."""
    rows = rows[random_subset(len(rows), _NOISE_ROWS)].cpu()
    kernel = gaussian_gram(rows, rows).double()
    kernel = kernel - kernel.mean(0) - kernel.mean(1, keepdim=True) + kernel.mean()
    largest = float(torch.linalg.eigvalsh(kernel)[-1]) / len(rows)
    tau = float(kernel.fill_diagonal_(0).square().sum()) / (len(rows) * (len(rows) - 1))
    # Without a difference, the kernel's largest eigenvalue decides how fast the tail of MMD² falls.
    return tau, max(tau / largest**2, 1.0) if tau > 0 and largest > 0 else 1.0


class EmbeddingTest(NamedTuple):
    """One comparison of whole embeddings.

    A row's witness value is its mean kernel to the samples, minus that to the real rows. Its own kernel is left out.
    The value is high where samples are too common, and low where they are too rare.
    """

    estimate: Estimate
    p_value: float
    real: Tensor  # The witness value of each real row, on the CPU.
    generated: Tensor  # The witness value of each sample.
    mean_kernels: tuple[float, float]  # Among the real rows of different groups, and among the samples.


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
        with progress_line("indexing the real embeddings", 1) as line:
            sums, squares = block_rows(rows, rows[:0], gaussian_gram, gram_side(rows), by_share(line))
        index = cls(rows, bandwidth, weight, freedom, sums[0].clone(), float(squares[0, 0]))
        if groups is not None:
            index._add_groups(groups.to(rows.device).unique(return_inverse=True)[1])
        return index

    def compare(self, y: Tensor, is_narrow: bool = False) -> EmbeddingTest:
        """`is_narrow` says that the kernel is near one for a few pairs, and near zero for all others."""
        n, m = len(self.rows), len(y)
        with progress_line("comparing the embeddings", 1) as line:
            sums, squares = block_rows(self.rows, y, gaussian_gram, gram_side(y), by_share(line), with_x=False)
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
        # The differences between groups may all lie in one direction, which gives the longest tail.
        skew = math.sqrt(8 / self.freedom) if self.groups is None else math.sqrt(8)
        if is_narrow:  # A few close pairs are a Poisson count, whose third cumulant is about its variance.
            skew += max(tau, estimate._tau_y) * (math.comb(n, 2) ** -2 + math.comb(m, 2) ** -2) / max(noise, 1e-7) ** 3
        among_real, among_generated = self._mean_kernel, float(sums[1, n:].sum()) / (m * (m - 1)) + _TYPICAL
        p_value, mean_kernels = self._p_value(estimate.mmd2, noise, skew), (among_real, max(among_generated, 0.0))
        return EmbeddingTest(weighted(estimate, self.weight), p_value, real.cpu(), generated.cpu(), mean_kernels)

    @functools.cached_property
    def _mean_kernel(self) -> float:
        n = len(self.rows)
        if self.groups is None or self.others is None:
            return max(float(self.sums.sum()) / (n * (n - 1)) + _TYPICAL, 1e-7)
        return max(float(self.others.sum() / (n * n - self.groups.bincount().square().sum())) + _TYPICAL, 1e-7)

    def _p_value(self, mmd2: float, noise: float, skew: float) -> float:
        """`noise` and `skew` are the standard deviation and the skewness that MMD² has without a difference."""
        # Rounding alone can give an MMD² of 1e-7 where all rows are equal.
        sigmas, freedom = mmd2 / max(noise, 1e-7), 8 / skew**2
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
        blocks = (
            ((sizes.cumsum(0) - sizes) // (gram_side(groups) // 3)).unique_consecutive(return_counts=True)[1].tolist()
        )
        for chosen in torch.arange(len(sizes), device=groups.device).split(blocks):
            members = ((groups >= chosen[0]) & (groups <= chosen[-1])).nonzero()[:, 0]
            kernel = means.new_zeros(len(chosen), n)
            for part in members.split(gram_side(groups) // 3):
                kernel.index_add_(0, groups[part] - chosen[0], gaussian_gram(self.rows[part], self.rows).double())
            is_other = chosen[:, None] != groups
            self.others[chosen] = (kernel * is_other).sum(1)
            centred = (kernel - own_means[chosen, None] - sizes[chosen, None] * (means - means.mean())) * is_other / n
            across += float(centred.square().mean(1).sum())
            among += float(centred.new_zeros(len(chosen), len(sizes)).index_add_(1, groups, centred / n).square().sum())
        distinct = 1 - float((sizes / n).square().sum())
        self.among_groups, self.across = 2 * among / distinct**2, 4 * across / distinct
