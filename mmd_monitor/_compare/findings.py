"""Putting into words what the axes show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.detector import Axis
from .._estimate import Estimate

_NAMING = ("marginal", "labels")  # The groups whose axes name a column or a class.
_FEW_VALUES = 2**13  # `std_mean` is one call, but slow for each value.
_REPEATS_SEEN = 512  # Comparing so many samples with the first batch rules out chance.


class Moments(NamedTuple):
    """Of some samples, on each axis."""

    means: list[float]
    spreads: list[float]
    repeats: bool  # Whether the samples are one batch, over and over.


def moments_of(values: Tensor, batch_size: int = 0) -> Moments:
    """It waits for the device once."""
    if values.numel() <= _FEW_VALUES:
        spread, mean = torch.std_mean(values, 1, correction=0)
    else:
        mean = values.mean(1)
        spread = torch.linalg.vector_norm(values - mean[:, None], dim=1) / values.shape[1] ** 0.5
    if not 1 < batch_size <= values.shape[1] // 2:
        means, spreads = torch.stack([mean, spread]).tolist()
        return Moments(means, spreads, False)
    count = max(min(values.shape[1], _REPEATS_SEEN) // batch_size, 2)
    batches = values[:, : count * batch_size].unflatten(1, (count, batch_size))
    # A collapsed generator's equal samples are another matter.
    same = (batches == batches[:, :1]).all() & (batches[:, 0] != batches[:, 0, :1]).any()
    means, spreads, repeats = torch.stack([mean, spread, same.to(values.dtype).expand_as(mean)]).tolist()
    return Moments(means, spreads, bool(repeats[0]))


def telling(axes: Sequence[Axis], estimates: list[Estimate]) -> list[int]:
    """The axes that plainly differ. Each group's worst lead, and first a column or class, as the likely cause."""
    order = [i for i, estimate in enumerate(estimates) if estimate.mmd2 > 3 * estimate.std]
    if len(order) < 2:
        return order
    order.sort(key=lambda i: -estimates[i].upper())
    leaders = {axes[i].role.aspect: i for i in reversed(order) if not axes[i].role.blunt}
    first = sorted(leaders.values(), key=lambda i: (axes[i].role.aspect not in _NAMING, order.index(i)))
    return list(dict.fromkeys(first + order))


def reading(axis: Axis, i: int, real: Moments, generated: Moments, bandwidth: float) -> str:
    """Of the i-th axis."""
    unit = real.spreads[i] or bandwidth / 10  # Where real values are all equal, any difference is a large one.
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    return axis.role.reading(axis.subject, shift, ratio if real.spreads[i] else 1 + ratio)


def varied(readings: dict[str, str], count: int) -> dict[str, str]:
    """The first `count`, but one that repeats an earlier text comes after all others."""
    first = {text: name for name, text in reversed(readings.items())}
    return dict(sorted(readings.items(), key=lambda item: first[item[1]] != item[0])[:count])
