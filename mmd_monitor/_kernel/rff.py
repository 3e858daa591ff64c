"""Kernel sums under random Fourier features: FastMMD and its variance (Zhong et al., appendix C)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._common.progress import Progress
from .._common.tensors import private_generator, standard_normal
from .matrix import block_sums, sums_from_rows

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
