"""The kernel on each axis: its bandwidth and its weight."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._common.tensors import indices
from .._estimate.bandwidth import median_bandwidth, typical_gap
from .._estimate.index import KernelIndex
from .._scaling.held_out import HeldOut
from .detector import Axis

# The least bandwidth, as a share of the widest axis's. It keeps rounding error from counting as distance.
BANDWIDTH_FLOOR = 1e-3
_QUICK_ROWS, _QUICK_PAIRS = 1024, 4  # So many rows, with so many pairs each, put a median within about 3%.
_MOST_WEIGHT = 50  # A flag that is wrong in 1% of the samples then has an MMD² of 0.01.
_WEIGHING_POINTS = 2**19  # Tabulating so many takes a fifth of a second.
_DISCRETE = 0.1  # At this bandwidth, the kernel of two different whole numbers is under 5e-5.


def exact_bandwidths(values: Tensor, magnitude: float) -> list[float]:
    """The median distance on each axis of `values` (axes, rows), kept clear of ties and rounding error.

    `magnitude` is the size of the data, which gives the scale when the data have no spread at all. Equal
    rows are centred to the same rounding error, and their projections differ by a rounding error of that.
    """
    spreads = []
    for row in values:
        median, gap = median_bandwidth(row), typical_gap(row[:, None])
        spreads.append(median if median > 1e-11 * gap else gap)  # Projected ties differ by rounding.
    scale = max(spreads) if max(spreads) > 1e-20 * magnitude else magnitude or 1.0
    return [max(spread, BANDWIDTH_FLOOR * scale) for spread in spreads]


def quick_bandwidths(values: Tensor) -> list[float]:
    """The median of a few thousand distances between unequal values, for scaled samples in random order."""
    values = values[:, :_QUICK_ROWS].double()
    gaps = torch.cat([values - values.roll(shift + 1, 1) for shift in range(_QUICK_PAIRS)], 1).abs_().sort().values
    ties = (gaps <= BANDWIDTH_FLOOR / 100).sum(1, keepdim=True)
    middle = gaps.gather(1, ((ties + gaps.shape[1]) // 2).clamp(max=gaps.shape[1] - 1))
    # Scaled samples have a spread near one, which stands in on an axis where all of them are equal.
    return torch.where(ties < gaps.shape[1], middle, 1.0).clamp(min=BANDWIDTH_FLOOR / 10)[:, 0].tolist()


def kernels_by_role(values: Tensor, axes: list[Axis], held_out: HeldOut) -> list[tuple[float, float]]:
    """The bandwidth and the weight of each axis, from the held-out rows' `values`, shaped (axes, rows).

    With a kernel of at most one, a lost share p has an MMD² of at most 2p², which is tiny for a rare value. But the
    sampling noise on such an axis is as tiny. So the weight scales the kernel up until that noise is as large as on
    an ordinary axis. Few rows cannot show how rare a value is, so their number limits the weight.
    """
    roles, fixed = [axis.role for axis in axes], held_out.settings.bandwidth
    values = values / values.new_tensor([[axis.unit] for axis in axes])
    bandwidths = [
        _DISCRETE if axis.role.discrete else fixed / axis.unit if fixed else axis.role.width * median
        for axis, median in zip(axes, quick_bandwidths(values[:, : held_out.fresh]), strict=True)
    ]
    weights, most = [1.0] * len(roles), max(min(_MOST_WEIGHT, held_out.independent / 30), 1.0)
    varies = (values.amax(1) - values.amin(1) > BANDWIDTH_FLOOR).tolist()
    lifted = [i for i, role in enumerate(roles) if role.noise and (role.discrete or varies[i])]
    some = values[indices(lifted), : max(_WEIGHING_POINTS // max(len(lifted), 1), 1500)]
    estimates = KernelIndex(some, [bandwidths[i] for i in lifted]).compare(some[:, :4]) if lifted else []
    for i, estimate in zip(lifted, estimates, strict=True):
        noise = math.sqrt(max(estimate._tau_x, 0.0))  # Without a difference, the noise is proportional to √τ.
        weights[i] = max(roles[i].noise / max(noise, roles[i].noise / most), 1.0)
    return [(bandwidth * axis.unit, weight) for axis, bandwidth, weight in zip(axes, bandwidths, weights, strict=True)]
