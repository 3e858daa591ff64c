"""Kernel sums in any dimension: exactly from blocks of the Gram matrices, or approximately from random features."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._common.checks import Progress
from .._common.tensors import private_generator, standard_normal

BLOCK = 768  # A block of the Gram matrix then takes 5 MB, which a CPU's cache holds.
# ‖a‖² + ‖b‖² − 2a·b has an error near 1e-16 of its first two terms. Where the result is below this
# share of them, fewer than twelve digits are left, and the distance is taken from a − b instead.
_CANCELLATION = 1e-4

Gram = Callable[[Tensor, Tensor], Tensor]


def matrix_sums(x: Tensor, y: Tensor, kernel: str, bandwidth: float, progress: Progress) -> Tensor:
    """Returns the twelve kernel sums of x (n, d) and y (m, d)."""

    if kernel == "polynomial":
        centre = x[:BLOCK].double().mean(0)
        return block_sums(x, y, functools.partial(_polynomial_gram, centre), BLOCK, progress)

    def gram(a: Tensor, b: Tensor) -> Tensor:
        squares = _squared_distances(a, b, bandwidth)
        return (squares.sqrt_().neg_() if kernel == "laplace" else squares.mul_(-0.5)).exp_()

    return block_sums(x, y, gram, BLOCK, progress)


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


_BLOCK_VALUES = 2**21  # Feature values held at a time: 16 MB.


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
    size = min(max(_BLOCK_VALUES // width, 128), 1024)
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
