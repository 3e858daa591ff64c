"""Decayed prefix sums over sorted points: the one primitive behind the 1-D Laplace kernel."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# float64 overflows at exp(709). The rest of that range is left to the weights and their sum.
_MAX_SPAN = 600


def decay(distance: Tensor, bandwidth: Tensor | float) -> Tensor:
    """exp(−distance / bandwidth). Overwrites `distance`."""
    return distance.div_(bandwidth * -math.log(2)).exp2_()


def prefix_sums(z: Tensor, weights: Tensor, bandwidth: Tensor) -> Tensor:
    """Returns Σ_{j<i} weights_j · exp(−(z_i − z_j) / bandwidth) at every i.

    Args:
        z: (A, N) float64, each row sorted.
        weights: (K, A, N), K sets of weights for each row.
        bandwidth: (A, 1).
    """
    if _too_wide(z, bandwidth).any():
        return _blockwise(z, weights, bandwidth)
    return _rescaled(z, weights, bandwidth)


def mirror(z: Tensor) -> Tensor:
    """The points as seen from the right, so that their prefix sums are suffix sums."""
    return z.flip(-1).neg_()


def _too_wide(z: Tensor, bandwidth: Tensor) -> Tensor:
    return z[..., -1:] - z[..., :1] > _MAX_SPAN * bandwidth


def _rescaled(z: Tensor, weights: Tensor, bandwidth: Tensor) -> Tensor:
    """exp(−z) · cumsum(weights · exp(z)): one pass, but only for a span that cannot overflow."""
    growth = decay(z[..., :1] - z, bandwidth)
    # Shifting by one leaves each point's own term out, where subtracting it would cancel digits.
    sums = torch.empty_like(weights)
    sums[..., 0] = 0
    torch.mul(weights[..., :-1], growth[..., :-1], out=sums[..., 1:])
    return _cumsum(sums).div_(growth)


def _cumsum(values: Tensor) -> Tensor:
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum_(-1)
    # torch documents a floating-point cumsum on CUDA as an error in deterministic mode.
    for level in range((values.shape[-1] - 1).bit_length()):
        values[..., 2**level :] += values[..., : -(2**level)].clone()
    return values


def _doubling(z: Tensor, weights: Tensor, bandwidth: Tensor) -> Tensor:
    """log₂N passes whose factors never exceed one, so that it is exact at any span."""
    length = z.shape[-1]
    # Each pass doubles the reach of every sum. Zeros on the left stand for points that are not there.
    factor = pad(decay(z.diff(), bandwidth), (1, 0))
    sums = pad(weights, (1, -1)) * factor
    for level in range((length - 2).bit_length()):
        shift = (2**level, -(2**level))
        sums.addcmul_(pad(sums, shift), factor)
        factor = factor * pad(factor, shift)
    return sums


def _blockwise(z: Tensor, weights: Tensor, bandwidth: Tensor) -> Tensor:
    """Scans √N blocks of √N points, so that only the blocks that are too wide pay for doubling."""
    rows, length = z.shape
    size = math.isqrt(length - 1) + 1
    extra = -length % size
    z = torch.cat([z, z[:, -1:].expand(rows, extra)], 1).unflatten(-1, (-1, size))
    weights = pad(weights, (0, extra)).unflatten(-1, (-1, size))

    sums = _rescaled(z, weights, bandwidth[:, None])
    row, block, _ = _too_wide(z, bandwidth[:, None]).nonzero(as_tuple=True)
    if len(row):
        sums[:, row, block] = _doubling(z[row, block], weights[:, row, block], bandwidth[row])

    # To the blocks after it, a block is one point at its end that carries its whole weight.
    ends = z[..., -1]
    carried = sums[..., -1] + weights[..., -1]
    carried += _doubling(ends, carried, bandwidth)
    sums[:, :, 1:].addcmul_(carried[..., :-1, None], decay(z[:, 1:] - ends[:, :-1, None], bandwidth[:, None]))
    return sums.flatten(-2)[..., :length]
