"""Which real rows are held out to fit the axes on, and which are scored."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._reading.labels import effective_count
from .._reading.schema import Block


@dataclass(frozen=True)
class Settings:
    components: int
    residual: bool
    slices: int
    bandwidth: float | None  # None for the median.
    fit_fraction: float
    seed: int
    thorough: bool = False
    kind: str | None = None  # What the user says the data is. None leaves it to a guess.


_MOST_FITTED = 10_000  # More would hardly change the axes.
_MOST_FITTED_BYTES = 2**29  # They are all in memory at once, so very wide rows lower that cap,
LEAST_CAP = 256  # but not to so few that the axes would be noise.
_LEAST_FOR_MODELS = 2 * MIN_SAMPLES  # The thorough axes and the labels' are fitted on some, and others give bandwidths.
_MOST_POINTS = 2**23  # A projection takes 100 bytes in the tables, so with many axes only some rows are scored:
_LEAST_SCORED = 4096  # at least as many as an evaluation has,
_WIDE_POINTS = 3 * 2**23  # unless even those would take over 2.5 GB.
_THOROUGH_POINTS = 3 * 2**20  # That is 45,000 rows of a series. Twice as many would lower the usual floor by 4%.
_LEAST_HELD_GROUPS = 2  # One to fit on, and one for the bandwidths.
_ROWS_OF_A_GROUP = 32  # More tell little more about a subject, and with groups each one costs time in every comparison.


class Split(NamedTuple):
    """Each tensor holds sorted row numbers."""

    numbers: Tensor  # All rows.
    held_out: Tensor  # The rows that the scaling and the axes are fitted on.
    scored: Tensor  # The rows that generated samples are compared with.
    apart: bool  # Whether no row is on both sides.
    thinned: bool  # Whether the axes may be so many that only some of `scored` can be kept.
    unused: Tensor | None = None  # Rows of held-out groups beyond those that the axes need.
    effective_groups: float | None = None  # How many groups of equal size the scored rows are worth.

    @property
    def independence(self) -> float:
        """How many independent rows one scored row is worth, at the least. It is 1 without groups."""
        return 1.0 if self.effective_groups is None else self.effective_groups / len(self.scored)


def split_rows(
    numbers: Tensor, first: Block, settings: Settings, generator: torch.Generator, groups: Tensor | None = None
) -> Split:
    """`first` has a few of the rows. A repeated row falls wholly on one side, and so does a group."""
    fraction, d = settings.fit_fraction, first.values.shape[1]
    fits_models = settings.thorough or any(part is not None for part in (first.labels, first.condition, groups))
    if first.width == 1 and settings.bandwidth is not None and not fits_models and first.extra is None:
        return Split(numbers, numbers[:0], numbers, apart=True, thinned=False)  # Nothing needs fitting.

    distinct, position = numbers.unique_consecutive(return_inverse=True)
    least = max(MIN_SAMPLES, min(settings.components + 2, d + 1))
    if not fraction:
        _check_enough(len(distinct) >= least, len(distinct), least, fraction)
        return Split(numbers, numbers, numbers, apart=False, thinned=False)

    cap = min(_MOST_FITTED, max(_MOST_FITTED_BYTES // first.row_bytes, LEAST_CAP))
    count = min(round(fraction * len(distinct)), max(cap, least))
    _check_enough(least <= count <= len(distinct) - MIN_SAMPLES, len(distinct), least, fraction)
    if fits_models:
        if len(distinct) < (needed := _LEAST_FOR_MODELS + MIN_SAMPLES):
            raise ValueError(f"real has {len(distinct)} samples, but these axes need {needed}. Pass more.")
        count = max(count, _LEAST_FOR_MODELS)
    if groups is not None:
        return _split_groups(numbers, groups, fraction, count, generator)
    chosen = (torch.randperm(len(distinct), generator=generator, device="cpu") < count)[position]
    return Split(numbers, numbers[chosen], numbers[~chosen], apart=True, thinned=fits_models)


def _split_groups(numbers: Tensor, groups: Tensor, fraction: float, most: int, generator: torch.Generator) -> Split:
    _, groups, sizes = groups.unique(return_inverse=True, return_counts=True)
    order = torch.randperm(len(sizes), generator=generator, device="cpu")
    needed = int((sizes[order].cumsum(0) < _LEAST_FOR_MODELS).sum()) + 1
    count = max(min(round(fraction * len(sizes)), most), needed, _LEAST_HELD_GROUPS)
    if len(sizes) < count + MIN_SAMPLES:
        raise ValueError(
            f"real has {len(sizes)} group{'s' * (len(sizes) > 1)}, too few to fit on {count} and score {MIN_SAMPLES}. "
            "Pass more. Without groups=, the verdict is about these subjects alone, and not about new ones."
        )
    held = (order.argsort() < count)[groups]
    fitted = torch.randperm(int(held.sum()), generator=generator, device="cpu") < max(most, min(2 * most, _MOST_FITTED))
    effective_groups = effective_count(groups[~held])
    return Split(numbers, numbers[held][fitted], numbers[~held], True, True, numbers[held][~fitted], effective_groups)


def scored_share(split: Split, axes: int, thorough: bool, most: int | None) -> float:
    """The share of `split.scored` whose projections are kept."""
    if not split.thinned:
        return 1.0
    rows = max(
        (_THOROUGH_POINTS if thorough else _MOST_POINTS) // axes,
        min(_LEAST_SCORED, max(_WIDE_POINTS // axes, LEAST_CAP)),
    )
    if split.effective_groups is not None:
        rows = min(rows, max(round(_ROWS_OF_A_GROUP * split.effective_groups), 2 * _LEAST_SCORED))
    return min(rows, most or rows) / len(split.scored)


def _check_enough(enough: bool, count: int, least: int, fraction: float) -> None:
    if not enough:
        needed = math.ceil(max(least / fraction, MIN_SAMPLES / (1 - fraction))) if fraction else least
        raise ValueError(
            f"real has {count} samples, too few to fit on {least} and score {MIN_SAMPLES}. With "
            f"fit_fraction={fraction:g}, pass at least {needed}, or change fit_fraction or components."
        )
