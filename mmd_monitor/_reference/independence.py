"""Warnings about real rows that depend on each other: repeats, overlaps, runs of one subject, and steps in time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._axes.recordings import GAPS
from .._common.checks import warn
from .._common.tensors import private_generator, rank_shares, standard_normal
from .._reading.recordings import Recordings
from .._reading.schema import Block
from .._reading.windows import BLOCK_WINDOWS
from ..warnings import (
    GroupsWarning,
    OverlapWarning,
    RepeatedRowsWarning,
)

if TYPE_CHECKING:
    from .reference import Reference

_FEW_GROUPS = 50  # With fewer groups the noise floor is over 0.03, so a shift of a third of a deviation passes.
_LONG_GAPS = 0.03  # If more windows than this are all gaps, they are likely what makes neighbouring blocks alike.
ALIKE = 0.3  # Neighbouring rows with a rank correlation above this are not independent.
_FEWEST_GROUPS = 20  # Fewer runs of similar rows are more likely the classes of a sorted data set.
LEAST_ROWS = 200  # Fewer rows do not show a pattern reliably.
_LEAST_WINDOW, _LEAST_DISTINCT = 6, 20  # Fewer steps, or fewer rows, can be equal by chance.
_OVERLAP_STEPS = 16  # This many successive values are never equal by chance.
_RUN_ROWS = 2**17  # This many rows hold twenty runs of the longest ECG records.
_RUN_VALUES = 2**18  # This many steps are searched for an overlap in milliseconds.
_PAIRS = 4096  # This many pairs of rows give a correlation to within 0.02.
_ORDERED_ROWS, _ORDERED_COLUMNS = 4096, 256  # This much shows an order in time, within milliseconds.
# In a series, successive rows differ by under 70% as much as rows that are 8 steps apart. In sorted data they do not.
_SMOOTHER, _LATER = 0.7, 8
_TRIED_RECORDINGS = 1024  # This many recordings, and as many steps of each, are searched for an overlap.


def check_repeated_rows(sketches: Tensor, rows: Tensor) -> bool:
    """Warns if most rows repeat. Like the next checks, returns whether it warned of dependent rows."""
    distinct = distinct_among_repeats(sketches, rows)
    if distinct is not None:
        warn(
            f"the {len(sketches):,} real rows mostly repeat: only {distinct:,} are distinct. The bands take each "
            "for independent, so the noise floor is higher than stated, and a copy of such a row does not count as "
            "one. Pass each row once.",
            RepeatedRowsWarning,
        )
    return distinct is not None


def check_overlap(samples: Tensor) -> bool:
    overlap = windows_overlap(samples)
    if overlap:
        warn(
            "real samples overlap, as sliding windows do. The bands take each for independent, so they are "
            "too narrow, and the noise floor is higher than stated. Pass the uncut recordings with window=, or "
            "pass groups= the series that each is from.",
            OverlapWarning,
        )
    return overlap


def check_runs(sketches: Tensor) -> bool:
    if found := come_in_runs(sketches):
        warn(
            "neighbouring real rows are much alike, as those of one patient, speaker or customer are. The bands "
            "take each for independent, so a perfect generator of new subjects cannot pass. Pass groups=. If the "
            "rows are the steps of a series, pass window=. If they are only sorted, or the known subjects are all "
            "that matters, shuffle them where they are stored: a DataLoader's shuffle=True does not count.",
            GroupsWarning,
        )
    return found


def check_time_order(reference: Reference) -> None:
    reader, retained = reference._reader, reference._retained
    is_row = reader.access.features is None and len(reader.schema.feature_shape) < 2 and not reference._settings.kind
    if is_row and retained is not None and are_steps_in_time(retained.rows[:_ORDERED_ROWS]):
        warn(
            "the real rows look like successive steps in time, but each is compared on its own. So samples in any "
            "order would pass, and the bands are too narrow. To compare how the series moves, pass window= the "
            "number of steps to compare at a time.",
            OverlapWarning,
        )


def check_group_count(reference: Reference) -> None:
    count = reference._index.effective_groups
    if count is not None and count < _FEW_GROUPS:
        warn(
            f"the scored real rows are worth only {count:.0f} groups, so little can be told: a perfect generator "
            f"gets a bound of about {reference.noise_floor(4096):.2g}, and the bands themselves are rough. More "
            "subjects would help, and more rows of the same ones would not.",
            GroupsWarning,
        )


def check_recordings(reference: Reference, recordings: Recordings) -> None:
    for note in reference._notes:
        warn(note[0].lower() + note[1:], GroupsWarning)
    lengths, values = recordings.lengths, recordings.values
    if len(lengths) >= _LEAST_DISTINCT and bool((lengths == lengths[0]).all()):
        stack = values.reshape(len(lengths), -1, values.shape[1])[:_TRIED_RECORDINGS, :_TRIED_RECORDINGS]
        if windows_overlap(stack.cpu().double().nan_to_num()):
            warn(
                "the real recordings overlap, as windows that were cut from one recording do. The bands take each "
                "for independent, so they are too narrow. With window=, pass the uncut recordings as real.",
                OverlapWarning,
            )


def few_blocks(reference: Reference) -> str | None:
    """Returns a sentence if the real recordings are worth only a few independent windows on some axis."""
    windowing, index = reference._reader.access.windowing, reference._index
    if windowing is None or index.effective_groups is None:
        return None
    count, axes = index.effective_groups, reference._detectors.axes
    fewest = min(own for own, axis in zip(index.independent, axes, strict=True) if not axis.role.is_flag)
    is_lengthened = windowing.block > BLOCK_WINDOWS * windowing.window
    if max(fewest, count) >= _FEW_GROUPS and not (is_lengthened and count < _FEWEST_GROUPS):
        return None
    gaps = index.values[next(i for i, axis in enumerate(axes) if axis.role is GAPS)]
    cause, remedy = "is short for this window", "More recordings would help"
    if is_lengthened and float((gaps == 1).double().mean()) > _LONG_GAPS:
        cause, remedy = "has long gaps", "Cut the recordings at those gaps, and pass the pieces as a list"
    elif is_lengthened:
        cause = "drifts, or differs from recording to recording"
    return (
        f"The real data {cause}, so its scored part has only {count:.0f} independent blocks. Slow properties, such as "
        f"the level, can be compared only roughly. {remedy}."
    )


def come_in_runs(sketches: Tensor) -> bool:
    """Whether neighbouring rows are alike, but rows a twentieth of the data apart are not. `sketches` is in order."""
    sketches = sketches[1:][sketches[:, 0].diff() != 0][:_RUN_ROWS]  # A row that a sampler draws again is no run.
    if len(sketches) < LEAST_ROWS:
        return False
    here = torch.arange(0, len(sketches) - len(sketches) // _FEWEST_GROUPS, len(sketches) // _PAIRS | 1, device="cpu")
    own, following, distant = (centred_ranks(sketches[here + lag]) for lag in (0, 1, len(sketches) // _FEWEST_GROUPS))
    near, far = correlation(own, following), correlation(own, distant)
    return near > ALIKE and abs(far) < near / 4


def are_steps_in_time(rows: Block) -> bool:
    """Whether columns change gradually from row to row within each group. Counters and sort keys do not count."""
    values, groups = rows.values[:, :_ORDERED_COLUMNS], rows.groups
    if groups is not None:  # The rows of several recordings may take turns.
        groups, order = groups.sort(stable=True)
        values = values[order]
    ranks = centred_ranks(values)

    def changes(lag: int) -> Tensor:
        all_changes = ranks[lag:] - ranks[:-lag]
        return all_changes if groups is None else all_changes[groups[lag:] == groups[:-lag]]

    if (pairs := len(changes(_LATER))) < LEAST_ROWS:
        return False
    near, second, far = (changes(lag).square().mean(0) for lag in (1, 2, _LATER))
    limit = min(_SMOOTHER, 1 - 7 / math.sqrt(pairs))  # By chance, the ratio varies by about 1.5 / √pairs.
    is_gradual = (near < second) & (near < limit * far.minimum(2 * ranks.square().mean(0)))
    goes_both_ways = torch.minimum((changes(1) > 0).double().mean(0), (changes(1) < 0).double().mean(0)) > 0.15
    # Classes that take turns can make a single column of many look gradual.
    return int((is_gradual & goes_both_ways).sum()) > int(goes_both_ways.sum()) // 5


def distinct_among_repeats(sketches: Tensor, some: Tensor) -> int | None:
    """Returns the number of distinct rows if most occur several times, else None. `some` holds a few whole rows."""
    offsets = sketches - sketches[0]
    grain = (1e-10 * offsets.abs().max()).clamp(min=1e-300)
    counts = (offsets / grain).round().unique(return_counts=True)[1]
    if (counts > 1).double().mean() < 0.5 or some[0].numel() < 2:
        return None
    # Independent draws of discrete data repeat too, but in such data half of a row does not determine the rest.
    distinct = some.flatten(1).unique(dim=0)
    halves = (len(half.unique(dim=0)) for half in distinct.tensor_split(2, 1))
    return len(counts) if len(distinct) >= _LEAST_DISTINCT and min(halves) > 0.9 * len(distinct) else None


def windows_overlap(samples: Tensor) -> bool:
    """Whether samples start with values that another sample holds a few steps later, along any dimension."""
    dims = (dim for dim in range(1, samples.ndim) if samples.shape[dim] >= _LEAST_WINDOW)
    return any(_overlap(samples.movedim(dim, -1).reshape(len(samples), -1, samples.shape[dim])) for dim in dims)


def _overlap(series: Tensor) -> bool:
    """Whether the windows in `series`, shaped (rows, channels, steps), overlap more often than by chance."""
    steps = series.shape[2]
    series, length = series[: _RUN_VALUES // steps + 2, :4].double(), min(steps // 2, _OVERLAP_STEPS)
    pieces = series.unfold(2, length, 1)[:, :, : steps // 2 + 1]
    keys = (pieces * standard_normal(private_generator(0), series.shape[1], 1, length)).sum((1, 3))
    varied = (pieces[:, :, 0].flatten(1).sort().values.diff() != 0).sum(1) >= min(length - 1, 5)
    starts = keys[varied, 0]
    # Rows that start alike show how often such pieces agree by chance, and a row may repeat itself.
    chance = (len(starts) - len(starts.unique())) * keys.shape[1] + (keys[varied, 1:] == starts[:, None]).sum()
    return bool(torch.isin(starts, keys[:, 1:]).sum() >= 5 + 3 * chance)


def long_form(cells: Tensor) -> tuple[int, int] | None:
    """Returns the subject column and the time column if the rows, in order, hold a series for each subject."""
    steps = cells[:, :256].diff(dim=0)
    for subject in ((steps != 0).double().mean(0) < 0.5).nonzero()[:, 0].tolist():
        changes = steps[:, subject] != 0
        if _FEWEST_GROUPS // 2 <= int(changes.sum()) == len(cells[:, subject].unique()) - 1:
            restarts = (steps[~changes] > 0).all(0) & ((steps[changes] < 0).double().mean(0) > 0.5)
            if restarts.any():
                return subject, int(restarts.int().argmax())
    return None


def centred_ranks(values: Tensor) -> Tensor:
    """Returns the ranks along the first dimension, scaled and centred to lie between −0.5 and 0.5."""
    return rank_shares(values.reshape(len(values), -1)).sub_(0.5).reshape(values.shape)


def correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean() / (first.square().mean() * second.square().mean()).sqrt().clamp(min=1e-300))
