"""Kernel sums of two scalar samples under the Laplace kernel, in O(N log N) (Zhong et al., section 3.2)."""

from __future__ import annotations

import torch
from torch import Tensor

from ._prefix import decay, mirror, prefix_sums
from ._sorting import sort

# On the CPU a chunk's temporaries stay in cache. Elsewhere, long chunks save kernel launches.
_CPU_CHUNK, _DEVICE_CHUNK = 2**14, 2**21


def scan_sums(x: Tensor, y: Tensor, bandwidth: float) -> Tensor:
    """Returns the twelve kernel sums of x (n,) and y (m,), from one sort of the pooled sample."""
    points, order = sort(torch.cat([x, y]))
    size = _CPU_CHUNK if points.device.type == "cpu" else _DEVICE_CHUNK
    chunks = list(zip(points.split(size), order.split(size), strict=True))

    # Three scans run side by side: k from the left, k² from the left, and k from the right.
    bandwidths = torch.tensor([[bandwidth], [bandwidth / 2], [bandwidth]], dtype=torch.float64, device=x.device)
    # What the points outside a chunk add at its edge, for each sample and scan.
    carries = bandwidths.new_zeros(len(chunks), 2, 3)
    for i in range(len(chunks) - 1, 0, -1):
        z, edge = chunks[i][0].double(), chunks[i - 1][0][-1].double()
        reach = decay(z - edge, bandwidth)
        carries[i - 1, :, 2] = _membership(chunks[i][1], len(x)) @ reach + carries[i, :, 2] * reach[-1]

    moments = bandwidths.new_zeros(2, 7)
    for i, (values, indices) in enumerate(chunks):
        z, member = values.double(), _membership(indices, len(x))
        weights = torch.stack([member, member, member.flip(-1)], 1)
        weights[..., 0] += carries[i]
        sums = prefix_sums(torch.stack([z, z, mirror(z)]), weights, bandwidths)
        sums[..., 0] += carries[i]
        if i + 1 < len(chunks):
            gap = chunks[i + 1][0][:1].double() - z[-1]
            step = decay(gap.repeat(2), bandwidths[:2, 0])
            carries[i + 1, :, :2] = (sums[:, :2, -1] + member[:, -1:]) * step
        rows = sums[:, 2].flip(-1).add_(sums[:, 0])  # Each point's kernel sum over x, and over y.
        moments += member @ torch.cat([rows, rows * rows, rows[:1] * rows[1:], sums[:, 1]]).T

    (xx, xy, xx_rows, xy_rows, x_mixed, xx_sq, xy_sq), (_, yy, yx_rows, yy_rows, y_mixed, yx_sq, yy_sq) = moments
    return torch.stack(
        [xx, 2 * xx_sq, xx_rows, xy_rows, x_mixed, yy, 2 * yy_sq, yy_rows, yx_rows, y_mixed, xy, xy_sq + yx_sq]
    )


def _membership(indices: Tensor, n: int) -> Tensor:
    """(2, N) ones and zeros: which of the pooled points are x's, and which are y's."""
    from_x = (indices < n).double()
    return torch.stack([from_x, 1 - from_x])
