"""Signs in the data that it cannot be compared as it is. `_mistakes` puts them into words."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._tensors import private_generator, standard_normal

_LEAST_ROWS = 200  # Fewer show none of these signs reliably.
_ALIKE = 0.3  # Neighbouring rows with a rank correlation above this are not independent.
_FEWEST_GROUPS = 20  # Fewer runs of alike rows are rather classes, in a data set that is sorted by them.
_UNORDERED = 0.25  # Neighbouring tokens correlate by less. Pixels, sound and counts correlate by more.
_LEAST_TOKENS, _LEAST_POINTS = 8, 32  # In one sample.
_RUN_ROWS = 2**17  # So many rows hold twenty runs of the longest ECG records.
_PAIRS = 4096  # They put a correlation within 0.02.
_PIECE = 8  # So many values do not agree by chance.


def _ranks(values: Tensor) -> Tensor:
    """Along the first dimension, about their mean. Equal values share theirs."""
    columns = values.reshape(len(values), -1).T.contiguous()
    ordered = columns.sort().values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return (ranks.T.double() - len(values)).view(values.shape)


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
    if samples.ndim != 2 or samples.shape[1] < _LEAST_TOKENS or samples.numel() < _LEAST_ROWS * _LEAST_TOKENS:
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
    if real.shape[dim] < _LEAST_TOKENS:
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
