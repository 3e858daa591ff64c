"""Signs in the data that it cannot be compared as it is. `_mistakes` puts them into words."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._common.tensors import private_generator, rank_shares, standard_normal

_LEAST_ROWS = 200  # Fewer show none of these signs reliably.
_ALIKE = 0.3  # Neighbouring rows with a rank correlation above this are not independent.
_FEWEST_GROUPS = 20  # Fewer runs of alike rows are rather classes, in a data set that is sorted by them.
_UNORDERED = 0.25  # Neighbouring tokens correlate by less. Pixels, sound and counts correlate by more.
_LEAST_LENGTH, _LEAST_POINTS = 8, 32  # Tokens or steps, and points, in one sample. Fewer show no pattern.
_LEAST_WINDOW, _LEAST_DISTINCT = 6, 20  # Fewer steps, or fewer rows, agree by chance.
_RUN_ROWS = 2**17  # So many rows hold twenty runs of the longest ECG records.
_RUN_VALUES = 2**18  # So many steps are searched for an overlap in milliseconds.
_PAIRS = 4096  # They put a correlation within 0.02.
_PIECE = 8  # So many values do not agree by chance.


def _ranks(values: Tensor) -> Tensor:
    """Along the first dimension, about their mean."""
    return rank_shares(values.reshape(len(values), -1)).sub_(0.5).reshape(values.shape)


def _correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean() / (first.square().mean() * second.square().mean()).sqrt().clamp(min=1e-300))


def come_in_runs(marks: Tensor) -> bool:
    """Whether neighbouring rows are alike, and those a twentieth of the data apart no longer. `marks` are in order."""
    marks = marks[1:][marks[:, 0].diff() != 0][:_RUN_ROWS]  # A row that a sampler draws again is no run.
    if len(marks) < _LEAST_ROWS:
        return False
    here = torch.arange(0, len(marks) - len(marks) // _FEWEST_GROUPS, len(marks) // _PAIRS | 1, device="cpu")
    own, following, distant = (_ranks(marks[here + lag]) for lag in (0, 1, len(marks) // _FEWEST_GROUPS))
    near, far = _correlation(own, following), _correlation(own, distant)
    return near > _ALIKE and abs(far) < near / 4


def distinct_among_repeats(marks: Tensor, some: Tensor) -> int | None:
    """How many rows are distinct, if most occur several times. `marks` are equal for equal rows, `some` are rows."""
    offsets = marks - marks[0]
    grain = (1e-10 * offsets.abs().max()).clamp(min=1e-300)
    counts = (offsets / grain).round().unique(return_counts=True)[1]
    if (counts > 1).double().mean() < 0.5 or some[0].numel() < 2:
        return None
    # Independent draws of discrete data repeat too. But there, half of a row does not give away the rest.
    distinct = some.flatten(1).unique(dim=0)
    halves = (len(half.unique(dim=0)) for half in distinct.tensor_split(2, 1))
    return len(counts) if len(distinct) >= _LEAST_DISTINCT and min(halves) > 0.9 * len(distinct) else None


def windows_overlap(samples: Tensor) -> bool:
    """Whether samples start with what another one holds a few steps on, along any dimension."""
    dims = (dim for dim in range(1, samples.ndim) if samples.shape[dim] >= _LEAST_WINDOW)
    return any(_overlap(samples.movedim(dim, -1).reshape(len(samples), -1, samples.shape[dim])) for dim in dims)


def _overlap(series: Tensor) -> bool:
    """For (rows, channels, steps)."""
    steps = series.shape[2]
    series, length = series[: _RUN_VALUES // steps + 2, :4].double(), min(steps // 2, 2 * _PIECE)
    pieces = series.unfold(2, length, 1)[:, :, : steps // 2 + 1]
    keys = (pieces * standard_normal(private_generator(0), series.shape[1], 1, length)).sum((1, 3))
    varied = (pieces[:, :, 0].flatten(1).sort().values.diff() != 0).sum(1) >= min(length - 1, 5)
    starts = keys[varied, 0]
    # Rows that start alike show how often such pieces agree by chance, and a row may repeat itself.
    chance = (len(starts) - len(starts.unique())) * keys.shape[1] + (keys[varied, 1:] == starts[:, None]).sum()
    return bool(torch.isin(starts, keys[:, 1:]).sum() >= 5 + 3 * chance)


def long_form(cells: Tensor) -> tuple[int, int] | None:
    """A column of subjects and one of times, if these rows, in their order, hold a series for each subject."""
    steps = cells[:, :256].diff(dim=0)
    for subject in ((steps != 0).double().mean(0) < 0.5).nonzero()[:, 0].tolist():
        changes = steps[:, subject] != 0
        if _FEWEST_GROUPS // 2 <= int(changes.sum()) == len(cells[:, subject].unique()) - 1:
            restarts = (steps[~changes] > 0).all(0) & ((steps[changes] < 0).double().mean(0) > 0.5)
            if restarts.any():
                return subject, int(restarts.int().argmax())
    return None


def are_token_ids(samples: Tensor) -> bool:
    """Whether the integers (rows, length) are names: their size means nothing, yet they are not just noise."""
    if samples.ndim != 2 or samples.shape[1] < _LEAST_LENGTH or samples.numel() < _LEAST_ROWS * _LEAST_LENGTH:
        return False
    ids, places, counts = samples[:, :512].long().unique(return_inverse=True, return_counts=True)
    words = places != counts.argmax()  # The commonest may be padding.
    pairs = words[:, 1:] & words[:, :-1]
    if len(ids) < _FEWEST_GROUPS or (ids < 0).sum() > 1 or pairs.double().mean() < 0.1:
        return False
    first, second = places[:, :-1][pairs], places[:, 1:][pairs]
    ranks = _ranks(places.view(-1)).view(places.shape)
    by_place = (ranks * words).sum(0) / words.sum(0).clamp(min=1)
    if abs(_correlation(_ranks(first), _ranks(second))) > _UNORDERED or by_place.std() > ranks[words].std() / 2:
        return False
    shuffled = second[torch.randperm(len(second), generator=private_generator(0), device="cpu")]
    seen, by_chance = (len((first * len(ids) + following).unique()) for following in (second, shuffled))
    return seen < 0.9 * by_chance or _is_rough(counts) or (samples.element_size() > 2 and _is_flat(samples))


def _is_rough(counts: Tensor) -> bool:
    """Whether the commonest values have far rarer ones on both sides. Amounts have a smooth histogram."""
    top, at = counts[1:-1].topk(_FEWEST_GROUPS - 2)
    return bool(top.median() >= 30 and (torch.maximum(counts[at], counts[at + 2]) / top).median() < 0.5)


def _is_flat(samples: Tensor) -> bool:
    """Whether they are spread evenly over the size of a vocabulary, which no measurement is."""
    largest = int(samples.max())
    if not 255 < largest < 2**18 or largest == 2**16 - 1:
        return False
    shares = (samples.clamp(min=0).flatten().long() * 8 // (largest + 1)).bincount() / samples.numel()
    return bool((shares * 8 - 1).abs().max() < 0.2)


def are_point_clouds(samples: Tensor) -> bool:
    """Whether each sample has a size or shape of its own, while its rows of coordinates come in no order."""
    if samples.ndim != 3 or len(samples) < _LEAST_ROWS // 4:
        return False
    clouds = (samples if samples.shape[1] > samples.shape[2] else samples.mT).double()
    if clouds.shape[1] < _LEAST_POINTS or clouds.shape[2] not in (2, 3, 6):
        return False
    centred = clouds - clouds.mean(1, keepdim=True)
    sizes = centred.abs() - centred.abs().mean(1, keepdim=True)
    noise = 4 / math.sqrt(clouds.shape[0] * clouds.shape[1]) + 2 / clouds.shape[1]
    if any(abs(_correlation(x[:, lag:], x[:, :-lag])) > noise for x in (centred, sizes) for lag in (1, 2)):
        return False
    halves = (_ranks(half.abs().mean(1)) for half in centred.chunk(2, 1))
    return _correlation(*halves) > _ALIKE + 3 / math.sqrt(len(clouds))


def shared_cycle(real: Tensor, generated: Tensor) -> float | None:
    """The period of a cycle that both have, at one phase in all real samples and at any in the generated ones."""
    if real.shape[1:] != generated.shape[1:] or real.ndim not in (2, 3) or min(len(real), len(generated)) < 32:
        return None
    dim = max(range(1, real.ndim), key=real.shape.__getitem__)
    if real.shape[dim] < _LEAST_LENGTH:
        return None
    x, y = (torch.fft.rfft(each.double(), dim=dim).movedim(dim, -1)[..., 1:] for each in (real, generated))
    locked = x.mean(0).abs()
    at = int((locked.square() / x.abs().square().mean(0).sum(-1, keepdim=True).clamp(min=1e-300)).argmax())
    (size, share, focus), (other_size, other_share, other_focus) = (_cycle(each, at) for each in (x, y))
    alike = 0.7 * size < other_size < 1.4 * size and other_share > 0.7 * share > 0.15
    return real.shape[dim] / (at % x.shape[-1] + 1) if alike and focus > 0.8 and other_focus < 0.3 else None


def _cycle(spectra: Tensor, at: int) -> tuple[float, float, float]:
    """At one channel and frequency: the amplitude, the share of the channel's power, and how far the phases agree."""
    channel = spectra.reshape(len(spectra), -1, spectra.shape[-1])[:, at // spectra.shape[-1]]
    own = channel[:, at % spectra.shape[-1]]
    share = own.abs().square() / channel.abs().square().sum(1).clamp(min=1e-300)
    return float(own.abs().median()), float(share.median()), float(own.sgn().mean().abs())


def share_a_context(real: Tensor, generated: Tensor) -> bool:
    """Whether many generated rows start or end exactly as a real one does, and go on otherwise. Both are flat."""
    if real.shape[1] < 2 * _PIECE or len(real) < _LEAST_ROWS:
        return False
    weights = standard_normal(private_generator(0), _PIECE)
    head, tail = (
        [(rows[:, end].float().double() * weights).sum(1) for rows in (real, generated)]
        for end in (slice(_PIECE), slice(-_PIECE, None))
    )
    for (own, theirs), other_end in ((head, tail), (tail, head)):
        chance = 1 - len(own.unique()) / len(own)
        found = torch.isin(theirs, own) & ~torch.isin(other_end[1], other_end[0])
        if found.sum() >= _PIECE + 10 * chance * len(theirs):
            return True
    return False


def usual_range(low: float, high: float) -> tuple[int, int] | None:
    """The range of pixels that real values from `low` to `high` keep to, if any."""
    if low >= 0:
        return (0, 1) if 0.6 < high <= 1 else (0, 255) if 200 < high <= 255 else None
    return (-1, 1) if -1 <= low < -0.6 and 0.6 < high <= 1 else None


def filled_range(generated: Tensor) -> tuple[tuple[int, int] | None, float, float]:
    """The usual range that they fill, and their ends. An untrained generator neither fills one nor keeps to one."""
    values = generated.flatten().float()
    least, most, edge = torch.stack([*values.aminmax(), (values.abs() > 0.8).float().mean()]).tolist()
    if 0 <= least <= most <= 1 and most > 0.4 and (generated[0].numel() >= 16 or edge > 0.01):
        return (0, 1), least, most
    if -1 <= least < -0.8 and most <= 1 and edge > 0.02 and len(values) >= 2000:
        return (-1, 1), least, most
    return (0, 255) if least >= 0 and 100 < most <= 255 else None, least, most
