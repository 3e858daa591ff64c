"""Recognises samples that were cut as overlapping windows from longer series, and puts them back in their order."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import hash_integers, per_block, private_generator, random_subset, standard_normal
from .schema import Block

_LEAST_STEPS = 6  # Fewer steps can be equal by chance.
_PIECE_STEPS = 16  # This many successive values are never equal by chance.
_SEARCHED_VALUES = 2**18  # This many steps are searched for an overlap in milliseconds.
_KEY_STEPS = 4  # Windows are matched by this many steps, and then compared in full.
_TRIED_MATCHES = 4  # Rounded values match by chance too, so this many matches of each window are compared in full.
_LEAST_DISTINCT = 5  # A stretch with fewer distinct steps agrees with many others by chance.
_TRIED_WINDOWS = 128  # If none of this many windows overlaps another, hardly any do.
_LEAST_OVERLAPPING = 0.1  # A smaller share of overlapping windows hardly changes an error.


def overlapping_dim(samples: Tensor) -> int | None:
    """Returns the dimension along which samples start with values that another one holds a few steps later, if any.

    It needs only a few of the samples, among which only a few overlap.
    """
    dims = (dim for dim in range(1, samples.ndim) if samples.shape[dim] >= _LEAST_STEPS)
    return next((dim for dim in dims if _overlap(_by_step(samples, dim).mT)), None)


def _by_step(samples: Tensor, dim: int) -> Tensor:
    """Returns the samples shaped (rows, steps, channels), where `dim` counts the steps."""
    return samples.movedim(dim, 1).reshape(len(samples), samples.shape[dim], -1)


def _overlap(series: Tensor) -> bool:
    """Whether the windows in `series`, shaped (rows, channels, steps), overlap more often than by chance."""
    steps = series.shape[2]
    series, length = series[: _SEARCHED_VALUES // steps + 2, :4].double(), min(steps // 2, _PIECE_STEPS)
    pieces = series.unfold(2, length, 1)[:, :, : steps // 2 + 1]
    keys = (pieces * standard_normal(private_generator(0), series.shape[1], 1, length)).sum((1, 3))
    varied = (pieces[:, :, 0].flatten(1).sort().values.diff() != 0).sum(1) >= min(length - 1, _LEAST_DISTINCT)
    starts = keys[varied, 0]
    # Rows that start alike show how often such pieces agree by chance, and a row may repeat itself.
    chance = (len(starts) - len(starts.unique())) * keys.shape[1] + (keys[varied, 1:] == starts[:, None]).sum()
    return bool(torch.isin(starts, keys[:, 1:]).sum() >= 5 + 3 * chance)


def step_codes(samples: Tensor, dim: int) -> Tensor:
    """Returns a hash of each step of each sample, shaped (rows, steps), on the CPU. `dim` counts the steps."""
    bits = (_by_step(samples, dim).cpu().double().nan_to_num(0, 0, 0) + 0.0).contiguous().view(torch.int64)
    return hash_integers(bits + torch.arange(bits.shape[2], device="cpu")).sum(2).int()  # Adding 0 has cleared a −0.


class Overlap(NamedTuple):
    """Where rows overlap."""

    shape: list[int]  # Of one sample, or of one condition.
    dim: int  # The dimension of a batch that counts the steps.
    is_condition: bool  # A forecast of a few steps is too short to show an overlap, but the past that it follows does.

    def codes(self, block: Block) -> Tensor | None:
        """The `step_codes` of these rows, or None if they have another size, as the samples of `features` may."""
        values = block.condition if self.is_condition else block.values if block.samples is None else block.samples
        if values is None or values[0].numel() != math.prod(self.shape):
            return None
        return step_codes(values.reshape(-1, *self.shape), self.dim)


def overlap_in(samples: Tensor | None, conditions: Tensor | None) -> Overlap | None:
    for values, is_condition in ((samples, False), (conditions, True)):
        if values is not None and (dim := overlapping_dim(values)) is not None:
            return Overlap(list(values.shape[1:]), dim, is_condition)
    return None


class Chains(NamedTuple):
    """Where windows lie in the series that they were cut from. A window that overlaps no other is a series itself."""

    series: Tensor  # For each window, the row of the last window of its series.
    distance: Tensor  # How many steps before that window it starts.

    def order(self) -> Tensor:
        """The rows series by series, and within each in the order of time."""
        return (self.series * (int(self.distance.max()) + 1) - self.distance).argsort(stable=True)


def chains_of(codes: Tensor) -> Chains | None:
    """Joins windows that overlap by half or more, given their `step_codes`. Returns None if hardly any do."""
    count, steps = codes.shape
    if steps < _LEAST_STEPS:
        return None
    rows, heads = torch.arange(count, device="cpu"), _keys(codes[:, :_KEY_STEPS])[:, 0].sort()
    if (_followers(codes, *heads, random_subset(count, _TRIED_WINDOWS))[1] > 0).double().mean() < _LEAST_OVERLAPPING:
        return None
    parts = (_followers(codes, *heads, part) for part in rows.split(per_block(16 * steps)))
    last, distance = map(torch.cat, zip(*parts, strict=True))
    has_follower = distance > 0
    for _ in range(count.bit_length()):  # Each round doubles how far `last` has followed the chain.
        last, distance = last[last], distance + distance[last]
    # A chain without an end is an exact cycle. It may be a generator's fault, and must not widen the error.
    is_cycle = has_follower[last]
    return Chains(torch.where(is_cycle, rows, last), distance.masked_fill(is_cycle, 0))


def _keys(codes: Tensor) -> Tensor:
    """A hash of the `_KEY_STEPS` steps from each step on."""
    keys, count = torch.zeros((), dtype=torch.int64, device="cpu"), codes.shape[1] - _KEY_STEPS + 1
    for i in range(_KEY_STEPS):
        keys = keys * 0x2545F4914F6CDD1D + codes[:, i : i + count].long()
    return keys


def _followers(codes: Tensor, heads: Tensor, order: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """For each chosen window, returns the one that starts soonest within it, and how many steps later that is.

    A window without a follower is its own, at a distance of zero. `heads` are the sorted keys of the first steps of all
    windows, and `order` their rows.
    """
    steps, own = codes.shape[1], codes[chosen]
    keys = _keys(own[:, 1 : steps // 2 + _KEY_STEPS])
    at = torch.searchsorted(heads, keys).clamp_(max=len(heads) - 1)
    is_match = heads[at] == keys
    followers, distances = chosen.clone(), torch.zeros_like(chosen)
    places = torch.arange(steps, device="cpu")
    for _ in range(_TRIED_MATCHES):
        (open_rows,) = (is_match.any(1) & (distances == 0)).nonzero(as_tuple=True)
        first = is_match[open_rows].int().argmax(1)
        is_match[open_rows, first] = False
        candidates, later = order[at[open_rows, first]], places + first[:, None] + 1
        rest = own[open_rows[:, None], later.clamp(max=steps - 1)]
        agrees = ((rest == codes[candidates]) | (later >= steps)).all(1)
        agrees &= 1 + (rest.sort().values.diff() != 0).sum(1) >= _LEAST_DISTINCT
        followers[open_rows[agrees]], distances[open_rows[agrees]] = candidates[agrees], first[agrees] + 1
    return followers, distances
