"""Kernel sums of two scalar samples under the Laplace kernel, in O(N log N) (Zhong et al., section 3.2)."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .prefix import NARROW, decay, rate_of, side_sums
from .sorting import merge

# Chunks bound the memory. Shorter ones would fit the CPU's cache, but cost more in calls than that saves.
_CPU_CHUNK, _DEVICE_CHUNK = 2**16, 2**21
_LONG = 2**15  # Below this many points, the calls cost more than the arithmetic.


def scan_sums(x: Tensor, y: Tensor, bandwidth: float) -> list[float]:
    """Returns the twelve kernel sums of x (n,) and y (m,), from one sort of the pooled sample."""
    if x.device.type == "cpu" and len(x) + len(y) > _LONG:
        keep_heap()
    rate = torch.full((1, 1), rate_of(bandwidth), dtype=torch.float64, device=x.device)
    chunks = [chunk for piece in merge(x, y) for chunk in _split(*piece, 0.9 * NARROW / -rate_of(bandwidth))]

    # What the points outside a chunk add at its edges. The right side must be known in advance.
    outside = rate.new_zeros(len(chunks), 3, 2)
    for i in range(len(chunks) - 1, 0, -1):
        points, from_x = chunks[i]
        reach = decay(points.double() - chunks[i - 1][0][-1], rate[0])
        outside[i - 1, 2] = torch.addmv(outside[i, 2] * reach[-1], _membership(from_x), reach)

    moments = rate.new_zeros(4, 2, 2)
    totals, squares, x_products, y_products = moments
    for i, (points, from_x) in enumerate(chunks):
        z, member = points.double(), _membership(from_x)
        sums = side_sums(z[None], member[:, None], rate, outside[i, ..., None] if len(chunks) > 1 else None)
        before, squares_before, after = (part[:, 0] for part in sums)
        if i + 1 < len(chunks):
            step = decay(chunks[i + 1][0][0] - z[-1:], rate[0])
            outside[i + 1, 0] = (before[:, -1] + member[:, -1]) * step
            outside[i + 1, 1] = (squares_before[:, -1] + member[:, -1]) * step * step
        rows = after.add_(before)  # Each point's kernel sum over x, and over y.
        totals.addmm_(member, rows.T)
        squares.addmm_(member, squares_before.T)
        x_rows, y_rows = torch.mul(rows, member[0], out=before), rows.mul_(member[1])
        x_products.addmm_(x_rows, x_rows.T)
        y_products.addmm_(y_rows, y_rows.T)

    xx, xy, _, yy, xx_sq, xy_sq, yx_sq, yy_sq, xx_rows, x_mixed, _, xy_rows, yx_rows, y_mixed, _, yy_rows = (
        moments.view(-1).tolist()
    )
    return [xx, 2 * xx_sq, xx_rows, xy_rows, x_mixed, yy, 2 * yy_sq, yy_rows, yx_rows, y_mixed, xy, xy_sq + yx_sq]


def _split(points: Tensor, from_x: Tensor, radius: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Cuts sorted points into chunks of about equal length, and cuts off the few that lie far from the median."""
    length, on_cpu = len(points), points.device.type == "cpu"
    count = math.ceil(length / (_CPU_CHUNK if on_cpu else _DEVICE_CHUNK))
    cuts = {length * i // count for i in range(count + 1)}
    if on_cpu and length > _LONG:
        # An outlier would send its whole chunk down the slower path for wide data.
        middle = float(points[length // 2])
        low, high = torch.searchsorted(points, points.new_tensor([middle - radius, middle + radius])).tolist()
        if high - low > 0.9 * length:
            cuts |= {low, high}
    for start, end in itertools.pairwise(sorted(cuts)):
        yield points[start:end], from_x[start:end]


@functools.cache
def keep_heap() -> None:
    """glibc returns freed memory to the system, to be faulted in again, until it has seen a block this large freed."""
    torch.empty(2**25 - 2**17, dtype=torch.uint8, device="cpu")


def _membership(from_x: Tensor) -> Tensor:
    """(2, N) ones and zeros: which of the pooled points are x's, and which are y's."""
    # Bytes convert to floats several times faster than booleans do.
    return torch.stack([from_x, ~from_x]).view(torch.uint8).double()
