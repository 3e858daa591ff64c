"""Cuts recordings into blocks, and draws overlapping windows inside each block.

The windows of one block depend on each other, so each block is a group: the estimates count it as one draw. No window
crosses the end of its block, so a held-out window never overlaps a scored one.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.checks import LIMITS, MIN_SAMPLES
from .._common.tensors import as_float, indices, private_generator, random_subset, rank_shares, take_rows
from ..warnings import WindowWarning
from .loaders import Source
from .overlap import chains_of, step_codes
from .reader import Batch, Reader
from .recordings import RecordingReader, Recordings
from .schema import Origins, Windowing

# A usual block is four windows long. Longer blocks are fewer, and shorter ones depend more on their neighbours.
BLOCK_WINDOWS, _LEAST_BLOCK_WINDOWS = 4, 2
_LEAST_BLOCKS = 6  # Two blocks are held out, and a variance needs four.
FEW_BLOCKS = 12  # Blocks are not made so long that fewer remain, since their variance could hardly be measured.
_MANY_RECORDINGS = 50  # So many recordings need no cutting: each is a block, and their differences count in the error.
# Neighbouring blocks are taken to be independent up to this correlation. It makes a variance 30% too low at most.
_UNRELATED = 0.15
_PROBED_BLOCKS, _PROBED_VALUES = 4096, 2**22  # This many blocks show a correlation of 0.03, in a fraction of a second.
_WINDOWS_PER_WINDOW = 8  # Windows that start closer together than an eighth of their length add almost nothing.
# The fewest and the most windows of each side. More real ones would lower the usual noise floor by a sixth at most.
_REAL_WINDOWS, _GENERATED_WINDOWS = (4096, 2**14), (1024, 2**13)
_MOST_VALUES = 2**25  # Wide windows are fewer, so that all of them hold 128 MB at most.
_MOST_STEPS = 10 * LIMITS["generated"]  # The most steps of a generated iterable that has no length.
# A time within this share of the usual one counts as equal to it, so that the rounding of a clock is not compared.
_CLOCK_ERROR = 0.01


class Stretches(NamedTuple):
    """The blocks of the recordings, which hold at least one window each."""

    firsts: Tensor
    lengths: Tensor
    recordings: Tensor  # The recording that each block is in.


def blocks_of(recordings: Recordings, window: int, length: int) -> Stretches:
    """Cuts each recording into equal blocks of at least `length` steps. A shorter recording is one block."""
    counts = (recordings.lengths // length).clamp(min=1) * (recordings.lengths >= window)
    owners = torch.repeat_interleave(counts)
    places = torch.arange(len(owners), device="cpu") - (counts.cumsum(0) - counts)[owners]
    first, end = ((places + i) * recordings.lengths[owners] // counts[owners] for i in (0, 1))
    return Stretches(recordings.firsts[owners] + first, end - first, owners)


def draw_starts(blocks: Stretches, window: int, count: int) -> tuple[Tensor, Tensor]:
    """Returns the first step and the block of up to `count` windows, in order.

    The possible starts are cut into equal parts, and one start is drawn from each. That covers the data evenly, and
    unlike a fixed stride it cannot fall in step with a cycle.
    """
    sizes = blocks.lengths - window + 1
    ends, total = sizes.cumsum(0), int(sizes.sum())
    edges = torch.arange(min(count, total) + 1, device="cpu") * total // min(count, total)
    shares = torch.rand(len(edges) - 1, generator=private_generator(0), dtype=torch.float64, device="cpu")
    chosen = edges[:-1] + (shares * edges.diff()).long()
    owners = torch.searchsorted(ends, chosen, right=True)
    return blocks.firsts[owners] + chosen - (ends - sizes)[owners], owners


def windows_at(values: Tensor, starts: Tensor, window: int) -> Tensor:
    """Returns the windows of `values` that start at these steps, shaped (windows, window, ...)."""
    return take_rows(values, starts[:, None] + torch.arange(window, device=starts.device))


def fill_gaps(windows: Tensor, fallback: list[float]) -> Tensor:
    """Replaces each NaN in (windows, steps, channels) by a straight line between its neighbours in that window.

    A gap at an end repeats the nearest value. A channel without any value gets its entry in `fallback`.
    """
    gaps = windows.isnan()
    if not gaps.any():
        return windows
    steps = windows.shape[1]
    places = torch.arange(steps, device=windows.device)[:, None].expand_as(windows)
    before = places.masked_fill(gaps, -1).cummax(1).values
    after = places.masked_fill(gaps, steps).flip(1).cummin(1).values.flip(1)
    before, after = torch.where(before < 0, after, before), torch.where(after == steps, before, after)
    first, last = (windows.gather(1, end.clamp(0, steps - 1)) for end in (before, after))
    lines = first + (last - first) * (places - before).clamp(min=0) / (after - before).clamp(min=1)
    lines = torch.where(gaps.all(1, keepdim=True), windows.new_tensor(fallback), lines)
    return torch.where(gaps, lines, windows)


def _cut(recordings: Recordings, windowing: Windowing, starts: Tensor) -> Batch:
    """Returns the windows that start at these steps, with their gaps filled."""
    windows = windows_at(recordings.values, starts, windowing.window)
    if windows.is_floating_point():
        gaps, windows = windows.isnan(), fill_gaps(windows, windowing.medians)
    else:
        gaps = torch.zeros_like(windows, dtype=torch.bool)
    intervals = None
    if windowing.time is not None:
        intervals = torch.full((len(starts), 2), math.nan, dtype=torch.float64, device="cpu")
    if recordings.times is not None:
        times, steps = recordings.times, indices([1, windowing.window - 1])
        spans, usual = (times[starts[:, None] + steps] - times[starts, None]), steps.double() * windowing.interval
        intervals = torch.where((spans - usual).abs() <= _CLOCK_ERROR * usual, usual, spans.nan_to_num(0, 0, 0))
    return Batch(
        windows[..., 0] if windowing.is_flat else windows,
        labels=recordings.beside(recordings.labels, starts),
        condition=recordings.beside(recordings.condition, starts),
        gaps=gaps,
        intervals=intervals,
    )


def _windows_to_draw(blocks: Stretches, windowing: Windowing, limits: tuple[int, int]) -> int:
    window, (least, most) = windowing.window, limits
    useful = int(blocks.lengths.sum()) * _WINDOWS_PER_WINDOW // window
    return max(min(useful, most, _MOST_VALUES // (window * (windowing.channels or 1))), least)


def _too_short(recordings: Recordings, window: int, side: str) -> str:
    if not len(recordings.values):
        return f"{side} is empty. Pass at least one recording of {window:,} steps or more."
    return (
        f"window is {window:,}, which is longer than every {side} recording: the longest has "
        f"{int(recordings.lengths.max()):,} steps. Pass a shorter window, or longer recordings."
    )


def real_windows(real: Any, reader: Reader, max_stream: int) -> tuple[Reader, Source, Recordings, Tensor]:
    """Reads the real recordings, and chooses their windows. Only the windows that are asked for are ever cut.

    Returns:
        A reader with the complete `Windowing`, a source of the windows, the recordings, and each window's position.
    """
    reading = RecordingReader(reader, "real")
    recordings = reading.read(real, most_steps=max_stream * reading.windowing.window)
    _check_real(recordings, reading.windowing.window)
    windowing = _with_usual_values(reading.windowing, recordings)
    windowing = dataclasses.replace(windowing, block=_block_length(recordings, windowing))
    blocks = blocks_of(recordings, windowing.window, windowing.block)
    starts, groups = _starts_and_groups(
        recordings, blocks, windowing, _windows_to_draw(blocks, windowing, _REAL_WINDOWS)
    )
    if len(groups.unique()) < _LEAST_BLOCKS:
        raise ValueError(
            f"real has {len(recordings.values):,} steps, too few for a window of {windowing.window}: an error bar "
            f"needs {_LEAST_BLOCKS} separate stretches of {_LEAST_BLOCK_WINDOWS} windows each, or as many recordings. "
            "Pass a shorter window, or more data."
        )
    reader = dataclasses.replace(reader, access=dataclasses.replace(reader.access, windowing=windowing))

    def read(numbers: Tensor) -> Iterator[Batch]:
        return _real_batches(recordings, windowing, reader, starts[numbers], groups[numbers])

    numbers = torch.arange(len(starts), device="cpu")
    return reader, Source(read(numbers), numbers, read), recordings, recordings.position_of(starts)


def _starts_and_groups(
    recordings: Recordings, blocks: Stretches, windowing: Windowing, count: int
) -> tuple[Tensor, Tensor]:
    starts, groups = draw_starts(blocks, windowing.window, count)
    if not _has_subjects(recordings):
        return starts, groups
    assert recordings.subjects is not None
    return starts, recordings.subjects[blocks.recordings[groups]]


def holdout_windows(holdout: Any, reader: Reader, density: float, most_steps: int) -> Iterator[Batch]:
    """Cuts windows from more real recordings. `density` is the training data's number of windows for each step."""
    reading = RecordingReader(reader, "real")
    recordings, windowing = reading.read(holdout, most_steps), reading.windowing
    _check_real(recordings, windowing.window)
    blocks = blocks_of(recordings, windowing.window, windowing.block)
    starts, groups = _starts_and_groups(recordings, blocks, windowing, math.ceil(density * len(recordings.values)))
    groups = groups if _has_subjects(recordings) else -1 - groups  # The training blocks are numbered from zero.
    return _real_batches(recordings, windowing, reader, starts, groups)


def _real_batches(
    recordings: Recordings, windowing: Windowing, reader: Reader, starts: Tensor, groups: Tensor
) -> Iterator[Batch]:
    size = reader.block_rows(windowing.window * recordings.values.shape[1])
    for own_starts, own_groups in zip(starts.split(size), groups.split(size), strict=True):
        yield _cut(recordings, windowing, own_starts)._replace(groups=own_groups)


def _check_real(recordings: Recordings, window: int) -> None:
    lengths = recordings.lengths
    if not (lengths >= window).any():
        raise ValueError(_too_short(recordings, window, "real"))
    _refuse_infinity(recordings, "real")


def _refuse_infinity(recordings: Recordings, side: str) -> None:
    values = recordings.values
    if values.is_floating_point() and any(part.isinf().any() for part in values.split(_PROBED_VALUES)):
        first = int(recordings.position_of(values.isinf().any(1).nonzero()[0].cpu()))
        raise ValueError(
            f"{side} contains infinity, for example at step {first:,}. Replace it by NaN, which marks a gap."
        )


def _with_usual_values(windowing: Windowing, recordings: Recordings) -> Windowing:
    """Returns `windowing` with each channel's median, and the median interval."""
    values, interval = recordings.values, 1.0
    some = random_subset(len(values), _PROBED_VALUES // 16 // values.shape[1] + 1)
    medians = as_float(take_rows(values, some).cpu()).nanmedian(0).values.nan_to_num(0)
    if recordings.times is not None:
        intervals = recordings.times.diff()
        interval = float(intervals[~torch.isin(torch.arange(1, len(values), device="cpu"), recordings.firsts)].median())
    return dataclasses.replace(windowing, medians=medians.tolist(), interval=interval)


def _has_subjects(recordings: Recordings) -> bool:
    return recordings.subjects is not None and len(recordings.subjects.unique()) >= _LEAST_BLOCKS


def _block_length(recordings: Recordings, windowing: Windowing) -> int:
    """The shortest block whose neighbours are not alike. Drift and differences between recordings make it longer."""
    window, lengths = windowing.window, recordings.lengths[recordings.lengths >= windowing.window]
    total, longest = int(lengths.sum()), max(int(lengths.max()), BLOCK_WINDOWS * window)
    if _has_subjects(recordings) or lengths.sum() ** 2 >= _MANY_RECORDINGS * lengths.double().square().sum():
        return longest
    length = max(min(BLOCK_WINDOWS * window, total // FEW_BLOCKS), _LEAST_BLOCK_WINDOWS * window)
    while length < longest and _neighbours_are_alike(recordings, windowing, blocks_of(recordings, window, length)):
        longer = blocks_of(recordings, window, 2 * length).lengths.double()
        if longer.sum() ** 2 < (FEW_BLOCKS - 0.5) * longer.square().sum():
            break
        length *= 2
    return length


def _neighbours_are_alike(recordings: Recordings, windowing: Windowing, blocks: Stretches) -> bool:
    """Whether the level, the spread or the roughness of a channel is correlated from one block to the next."""
    pairs = (blocks.recordings.diff() == 0).nonzero()[:, 0]
    if len(pairs) < _LEAST_BLOCKS:
        return False
    window, width = windowing.window, windowing.window * recordings.values.shape[1]
    pairs = pairs[random_subset(len(pairs), min(_PROBED_BLOCKS, max(_PROBED_VALUES // width // BLOCK_WINDOWS, 64)))]
    each = max(min(int(blocks.lengths.max()) // window, _PROBED_VALUES // width // len(pairs)), 2)

    def summaries(chosen: Tensor) -> Tensor:
        offsets = (blocks.lengths[chosen, None] - window) * torch.arange(each, device="cpu") // (each - 1)
        windows = windows_at(recordings.values, (blocks.firsts[chosen, None] + offsets).view(-1), window)
        windows = as_float(windows.cpu())
        level = windows.nanmean(1)
        figures = [level, (windows - level[:, None]).abs().nanmean(1), windows.diff(dim=1).abs().nanmean(1)]
        by_block = torch.cat(figures, 1).view(len(chosen), each, -1).nanmean(1).nan_to_num()
        return rank_shares(by_block) - 0.5

    first, second = summaries(pairs), summaries(pairs + 1)
    correlations = ((first * second).sum(0) / (first.norm(dim=0) * second.norm(dim=0))).nan_to_num()
    by_chance = math.sqrt(2 * math.log(2 * len(correlations)) / len(pairs))  # About the largest of so many.
    return float(correlations.max()) > min(max(_UNRELATED, by_chance), 0.5)


def generated_windows(data: Any, reader: Reader, in_run: bool, asked: int | None = None) -> Iterator[Batch]:
    """Yields the windows of generated data, which is a batch of windows or any number of recordings.

    Args:
        asked: The most windows that are wanted. Each recording still counts for one.
    """
    reading = RecordingReader(reader, "generated", in_run, asked)
    recordings, windowing = reading.read(data, _MOST_STEPS), reading.windowing
    window, lengths = windowing.window, recordings.lengths
    if not in_run:
        _check_generated(recordings, window)
    elif not (lengths >= window).any():
        reader.warnings.warn(
            f"{_too_short(recordings, window, 'generated')} This batch is left out.", WindowWarning, "too short"
        )
        return

    blocks = blocks_of(recordings, window, windowing.block)
    count = _windows_to_draw(blocks, windowing, _GENERATED_WINDOWS)
    if asked is not None:  # Such windows count towards `num_samples`, so they overlap by half at most.
        count = min(asked, int((2 * blocks.lengths // window - 1).sum()))
    starts, groups = draw_starts(blocks, window, max(count, int((lengths >= window).sum())))
    if bool((lengths == window).all()):
        groups = _groups_by_overlap(recordings.values.reshape(len(lengths), window, -1), windowing.block)
    rows = torch.arange(len(starts), device="cpu")
    first_rows = torch.full((int(groups.max()) + 1,), len(rows), device="cpu").scatter_reduce_(0, groups, rows, "amin")
    entries = _length_entries(lengths, window, len(rows))
    origins = torch.stack(Origins(rows - first_rows[groups], recordings.position_of(starts), *entries), 1)
    for part in rows.split(reader.block_rows(window * recordings.values.shape[1])):
        yield _cut(recordings, windowing, starts[part])._replace(origins=origins[part])


def _check_generated(recordings: Recordings, window: int) -> None:
    count = recordings.window_count(window)
    if not count:
        raise ValueError(_too_short(recordings, window, "generated"))
    if count < MIN_SAMPLES:
        raise ValueError(
            f"an error bar needs {MIN_SAMPLES} windows of {window:,} steps, but generated holds only {count}. Pass "
            "longer recordings, or more of them."
        )
    _refuse_infinity(recordings, "generated")


def _length_entries(lengths: Tensor, window: int, rows: int) -> Tensor:
    """Returns the last three fields of `Origins`, shaped (3, rows)."""
    entries = torch.zeros(3, rows, dtype=torch.int64, device="cpu")
    some = lengths[random_subset(len(lengths), rows)]
    entries[0, : len(some)] = some + 1
    entries[1, 0], entries[2, 0] = len(lengths), (lengths < window).sum()
    return entries


def _groups_by_overlap(windows: Tensor, block: int) -> Tensor:
    """Returns a group for each of (n, steps, channels) windows, which the user may have cut from one recording.

    Windows that overlap are put back in their places, and each block of the result is a group. Independent windows
    each get a group of their own.
    """
    rows = torch.arange(len(windows), device="cpu")
    if (chains := chains_of(step_codes(windows, 1))) is None:
        return rows
    return (chains.series + len(rows) * (chains.distance // block)).unique(return_inverse=True)[1]
