"""The kernel that each axis gets, and how finely it can be tested."""

import math

import torch
from torch import Tensor

from .._common.constants import MOST_WEIGHT
from .._common.tensors import effective_count, indices, sort_rows
from .._data.split import HeldOut
from .._estimate.index import KernelIndex
from .._estimate.ranks import Resolution
from .._estimate.statistic import median_bandwidth, typical_gap
from .family import Axis

# The least bandwidth, as a share of the widest axis's. It keeps rounding error from counting as distance.
BANDWIDTH_FLOOR = 1e-3
_QUICK_ROWS, _QUICK_PAIRS = 1024, 4  # This many rows, with this many pairs each, estimate a median to within about 3%.
_WEIGHING_POINTS = 2**19  # The number of values used to choose the weights. Indexing them takes a fifth of a second.
WEIGHING_ROWS = 1500  # The fewest rows used for that. They can show a share that is rare enough for the largest weight.
_DISCRETE = 0.1  # At this bandwidth, the kernel of two different whole numbers is under 5e-5.


def exact_bandwidths(values: Tensor, magnitude: float) -> list[float]:
    """The median distance on each axis of `values` (axes, rows), kept clear of ties and rounding error.

    `magnitude` is the size of the data's values, and sets the scale when the data have no spread at all. Centring
    leaves equal rows with the same rounding error, so their projections differ only by a rounding error of that error.
    """
    spreads = []
    for row in values:
        median, gap = median_bandwidth(row), typical_gap(row[:, None])
        spreads.append(median if median > 1e-11 * gap else gap)  # Projected ties differ by rounding.
    scale = max(spreads) if max(spreads) > 1e-20 * magnitude else magnitude or 1.0
    return [max(spread, BANDWIDTH_FLOOR * scale) for spread in spreads]


def quick_bandwidths(values: Tensor) -> list[float]:
    """Returns each axis's median over a few thousand nonzero distances. The samples must be scaled and shuffled."""
    values = values[:, :_QUICK_ROWS].double()
    gaps = sort_rows(torch.cat([values - values.roll(shift + 1, 1) for shift in range(_QUICK_PAIRS)], 1).abs_())
    ties = (gaps <= BANDWIDTH_FLOOR / 100).sum(1, keepdim=True)
    middle = gaps.gather(1, ((ties + gaps.shape[1]) // 2).clamp(max=gaps.shape[1] - 1))
    # Scaled samples have a spread near one, so use 1 on an axis where all values are equal.
    return torch.where(ties < gaps.shape[1], middle, 1.0).clamp(min=BANDWIDTH_FLOOR / 10)[:, 0].tolist()


def kernels_by_role(values: Tensor, axes: list[Axis], held_out: HeldOut) -> list[tuple[float, float]]:
    """The bandwidth and the weight of each axis, from the held-out rows' `values`, shaped (axes, rows).

    With a kernel of at most one, losing a share p of the data gives an MMD² of at most 2p², which is tiny for a rare
    value. But the sampling noise on such an axis is equally tiny. So the weight scales the kernel up until that noise
    is as large as on an ordinary axis. A few rows cannot show how rare a value is, so the number of rows limits the
    weight.
    """
    roles, fixed = [axis.role for axis in axes], held_out.settings.bandwidth
    values = values / values.new_tensor([[axis.unit] for axis in axes])
    bandwidths = [
        _DISCRETE * axis.role.width if axis.role.discrete else fixed / axis.unit if fixed else axis.role.width * median
        for axis, median in zip(axes, quick_bandwidths(values[:, : held_out.fresh]), strict=True)
    ]
    weights, most = [1.0] * len(roles), max(min(MOST_WEIGHT, held_out.independent / 30), 1.0)
    varies = (values.amax(1) - values.amin(1) > BANDWIDTH_FLOOR).tolist()
    lifted = [i for i, role in enumerate(roles) if role.noise and (role.discrete or varies[i])]
    some = values[indices(lifted), : max(_WEIGHING_POINTS // max(len(lifted), 1), WEIGHING_ROWS)]
    estimates = KernelIndex(some, [bandwidths[i] for i in lifted]).compare(some[:, :4]) if lifted else []
    for i, estimate in zip(lifted, estimates, strict=True):
        noise = math.sqrt(max(estimate._tau_x, 0.0))  # Without a difference, the noise is proportional to √τ.
        weights[i] = max(roles[i].noise / max(noise, roles[i].noise / most), 1.0)
    return [(bandwidth * axis.unit, weight) for axis, bandwidth, weight in zip(axes, bandwidths, weights, strict=True)]


_TOLERANCE = 1e-3  # Values that are closer than this many median distances count as equal.
_FLOAT32 = 1e-4  # On scaled values, the rounding error of float32 stays under this, even after an axis magnifies it.
_MARGIN = 0.1  # In median distances. Noise that moves a value by less is invisible.
_UNLUCKY = 3.1  # An estimate lies this many standard errors too low in 1 of 1,000 samples.


def independent_rows(index: KernelIndex, axes: list[Axis]) -> Tensor:
    """For each axis, a cautious figure for how many independent rows the grouped rows of `index` are worth."""
    groups = index.effective_groups
    assert groups is not None
    # The measured number rests on a variance between groups, so it is lowered by that variance's own error, using
    # Wilson and Hilferty's approximation. One row for each group is always safe.
    noise = 2 / (9 * max(groups - 1, 1))
    measured = torch.tensor(index.independent, dtype=torch.float64, device="cpu")
    independent = measured * max(1 - noise - _UNLUCKY * noise**0.5, 0) ** 3
    # A rare flag may belong to a kind of group that the data has hardly any of. Gaps are often as rare.
    roles = [axis.role for axis in axes]
    is_rare = torch.tensor([role.discrete or role.is_flag or role.topic == "gaps" for role in roles], device="cpu")
    return independent.masked_fill(is_rare, 0).clamp(min=groups)


def resolution_of(index: KernelIndex, axes: list[Axis], is_scaled: bool, numbers: Tensor) -> Resolution:
    """Returns how finely each axis can be tested. `numbers` are the positions of the real rows, which may repeat."""
    n = index.values.shape[1]
    distances = [bandwidth / axis.role.width for bandwidth, axis in zip(index.bandwidths, axes, strict=True)]
    distance, unit = torch.tensor([distances, [axis.unit for axis in axes]], dtype=torch.float64, device="cpu")
    tolerance = torch.maximum(_TOLERANCE * distance, _FLOAT32 * unit * is_scaled)

    if index.effective_groups is None:
        independent = torch.full_like(distance, effective_count(numbers) if len(numbers) else n)
    else:
        independent = independent_rows(index, axes)
    return Resolution(tolerance[:, None], (_MARGIN * distance).maximum(tolerance)[:, None], independent[:, None] / n)
