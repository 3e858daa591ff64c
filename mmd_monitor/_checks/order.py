"""Rows that depend on their neighbours in some order: how far that reaches, and the same order among the samples."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.tensors import random_subset, sort_rows
from .._data.overlap import Overlap, chains_of
from .._data.scaler import Points, Scaler
from .check import Check

LEAST_ROWS = 200  # Fewer rows do not show a pattern reliably.
_MOST_AXES, _MOST_VALUES = 256, 2**20  # On this much, the first look at the neighbours takes a few milliseconds.
_SCALE_ROWS = 512  # This many rows give the deciles well enough to cut off the tails.
# Neighbours count as alike from this correlation on, which makes a variance a third too low. With few rows, the limit
# is this many standard errors, which independent rows reach on one of 256 axes once in a thousand times.
_ALIKE, _SIGMAS = 0.15, 4.5
_SLOWEST = 4  # The axes that stand for all. One alone would often be high by chance.
# The means of 50 equal stretches of the rows must vary this many times as much as independent rows would let them.
# Classes that take turns make neighbours alike too, but they lower that variance.
_STRETCHES, _INFLATION = 50, 1.4
_FADED = 0.25  # Dependence reaches as far as the correlation stays above this share of that of direct neighbours.


def standardised(values: Tensor) -> Tensor:
    """Returns (axes, rows) with mean 0 and variance 1 on the CPU, clipped to each axis's outer deciles.

    Axes on which nearly all values are equal are left out, since a few rare values would decide their correlation.
    """
    values = values[random_subset(len(values), _MOST_AXES)].cpu()
    some = sort_rows(values[:, random_subset(values.shape[1], _SCALE_ROWS)])
    low, high = some[:, some.shape[1] // 10, None], some[:, ~(some.shape[1] // 10), None]
    varies = (high > low)[:, 0]
    scaled = ((values[varies].clamp(low[varies], high[varies]) - low[varies]) / (high - low)[varies]).float()
    scaled -= scaled.mean(1, keepdim=True)
    return scaled / scaled.square().mean(1, keepdim=True).sqrt()


def _correlations(scaled: Tensor, lag: int) -> Tensor:
    return torch.linalg.vecdot(scaled[:, lag:], scaled[:, :-lag]) / (scaled.shape[1] - lag)


def neighbours_are_alike(values: Tensor) -> bool:
    """Whether successive rows of `values`, shaped (axes, rows), are correlated on some axis."""
    count = min(values.shape[1] // 2, _MOST_VALUES // 2 // min(len(values), _MOST_AXES))
    if count < LEAST_ROWS // 2:
        return False
    if 2 * count < values.shape[1] - 1:  # Pairs from all over the data stand for it. The last column ends no pair.
        firsts = random_subset(values.shape[1] - 1, count).to(values.device)
        scaled = standardised(values[:, torch.cat([firsts, firsts + 1])])
        correlations = torch.linalg.vecdot(*scaled.chunk(2, 1)) / count
    else:
        correlations, count = _correlations(standardised(values), 1), values.shape[1]
    return bool((correlations > max(_ALIKE, _SIGMAS / math.sqrt(count))).any())


class Memory(NamedTuple):
    """How successive rows depend on each other. Independent rows have zeros."""

    reach: int = 0  # The number of rows after which the dependence has faded.
    strength: float = 0.0  # The correlation of direct neighbours, on the axes where it is highest.


def memory_of(values: Tensor) -> Memory:
    """Measures the dependence in `values`, shaped (axes, rows)."""
    if not neighbours_are_alike(values):
        return Memory()
    scaled, count = standardised(values), values.shape[1]
    # A steady rise is the mark of a sort key, such as a date, and no dependence.
    line = torch.linspace(-1, 1, count, dtype=torch.float32, device="cpu")
    scaled -= torch.outer(scaled @ line / (line @ line), line)
    correlations = _correlations(scaled, 1)
    first, slowest = correlations.topk(min(_SLOWEST, len(scaled)))
    size = count // _STRETCHES
    inflation = size * scaled[slowest, : size * _STRETCHES].unflatten(1, (-1, size)).mean(2).var(1).mean()
    if first[0] < _ALIKE or inflation < _INFLATION:
        return Memory()
    reach = 1
    # The axes are chosen at one lag and read at the next, so that their choice adds little to the result.
    while reach < count // 2 and correlations[slowest].mean() >= _FADED * first.mean():
        slowest, reach = correlations.topk(len(slowest)).indices, math.ceil(1.25 * reach)
        correlations = _correlations(scaled, reach)
    return Memory(reach, float(first.mean()))


@dataclass
class Order(Check):
    """Says that the library has found the real rows' groups itself, and finds such groups among the samples too.

    A generator of independent samples needs none. But a perfect one may also return a series, or several rows for each
    of its subjects, as the real data has them.
    """

    stored_name = "order"
    block: int = 0  # The rows of a real block. It is 0 if the groups are no blocks.
    overlap: dict[str, Any] | None = None  # If the rows are overlapping windows, the fields of their `Overlap`.
    column: int | None = None  # If the rows belong to subjects, the place of their id in a block.

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Each sample's place in the order of its batch, minus its row. The samples of one subject share a place."""
        places = rows = torch.arange(len(points), device="cpu")
        if self.column is not None:
            subjects = points.block.values[:, self.column].cpu().unique(return_inverse=True)[1]
            places = rows.scatter_reduce(0, subjects, rows, "amin", include_self=False)[subjects]
        elif self.overlap is not None and (codes := Overlap(**self.overlap).codes(points.block)) is not None:
            places = rows if (chains := chains_of(codes)) is None else chains.order().argsort()
        return (places - rows).to(points.compact.device)[None]

    def blocks(self, values: Tensor, marks: Tensor) -> Tensor | None:
        """Returns each sample's group, numbered from zero on the CPU, or None if the samples are independent."""
        places = torch.arange(values.shape[1], device="cpu") + marks[0].cpu().long()
        order = places.argsort(stable=True)
        if (self.column is None and not self.block) or not neighbours_are_alike(values[:, order.to(values.device)]):
            return None
        return order.argsort() // self.block if self.block else places.unique(return_inverse=True)[1]
