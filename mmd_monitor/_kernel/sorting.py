"""Sorting floats, on the CPU through integer keys."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

# From this length torch radix-sorts a 1-D integer tensor on the CPU, ten times faster than floats.
RADIX_LENGTH = 32768
_PADDED_LENGTH = 2048  # From this many values for each byte of a key, it wins even when padded to that length.
_KEYED_LENGTH = 3000  # From here on, `topk` on integers beats `sort` on floats.
_JOINT_POINTS = (10_000, 2**16 + 2**15)  # The fewest and the most values in one sort of several rows.
# A longer sort spends most of its time on the page faults of its temporaries, so it is cut into pieces.
_LONGEST_SORT, _PIECE = 2**21, 2**18


def sort(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorts finite float32 or float64 `values` of shape (N,), and returns them with their order."""
    if not _by_radix(values):
        result = values.sort()
        return result.values, result.indices
    keys, order = _padded(_bits(values)).sort()
    # Read as integers, the bits of floats are in order, except that the negative ones run backwards.
    negatives = int(torch.searchsorted(keys, 0))
    keys[:negatives], order[:negatives] = keys[:negatives].flip(0), order[:negatives].flip(0)
    return keys[: len(values)].view(values.dtype), order[: len(values)]


def sort_rows(values: Tensor) -> Tensor:
    """Sorts each row of finite `values`, shaped (A, N)."""
    rows, length = values.shape
    if values.device.type == "cpu" and length < RADIX_LENGTH and rows > 1 and rows * length >= _JOINT_POINTS[0]:
        parts = values.tensor_split(math.ceil(rows * length / _JOINT_POINTS[1]))
        return torch.cat([_sort_jointly(part) for part in parts])
    if values.device.type == "cpu" and length >= _KEYED_LENGTH and not _by_radix(values):
        return values.gather(1, _flipped(_bits(values)).topk(length, largest=False).indices)
    if not _by_radix(values):
        return values.contiguous().sort().values
    result = torch.empty_like(values, memory_format=torch.contiguous_format)
    for row, target in zip(values, result, strict=True):
        target.copy_(sort(row)[0])
    return result


def _sort_jointly(values: Tensor) -> Tensor:
    """Short rows in one radix sort, whose 32-bit keys hold the row's number and then a value's leading bits."""
    (rows, length), values = values.shape, values.contiguous()
    shift = rows.bit_length()
    keys = _flipped(_bits((values - values[:, :1]).float())).bitwise_right_shift_(shift)
    keys += (torch.arange(rows, dtype=torch.int32, device="cpu")[:, None] - rows // 2) * 2 ** (32 - shift)
    keys, order = (part[: rows * length] for part in _padded(keys.view(-1)).sort())
    result = values.view(-1).index_select(0, order)

    # Values that share a key may be out of order. Those runs are sorted again, on all their bits.
    row, column = torch.argwhere(result.view(rows, length).diff().clamp_(max=0)).T
    if len(row):
        unsettled = keys[row * length + column].unique_consecutive()
        ends = torch.searchsorted(keys, unsettled, right=True)
        sizes = ends - torch.searchsorted(keys, unsettled)
        places = (ends - sizes.cumsum(0)).repeat_interleave(sizes)
        places += torch.arange(len(places), device="cpu")
        again, order = result[places].sort()
        result[places] = again[keys[places[order]].sort(stable=True).indices]
    return result.view(rows, length)


def merge(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the sorted pooled sample in consecutive pieces: the points, and which of them are x's."""
    large = x.device.type == "cpu" and len(x) + len(y) > _LONGEST_SORT
    for from_x, from_y in _pieces(x, y) if large else [([x], [y])]:
        points, order = sort(torch.cat([*from_x, *from_y]))
        yield points, order < sum(map(len, from_x))


def _pieces(x: Tensor, y: Tensor) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
    """Groups both samples by 256 levels of value, which takes one radix pass, and yields ranges of levels."""
    dtype, stride = torch.result_type(x, y), (len(x) + len(y)) // 1000 + 1
    probe = torch.cat([x[::stride], y[::stride]]).sort().values
    low, high = probe[len(probe) // 100], probe[-1 - len(probe) // 100]
    if not 1e-30 < high - low < 1e30:
        yield [x], [y]
        return

    def group(run: Tensor) -> tuple[Tensor, list[int]]:
        levels = run.to(dtype).clamp(low, high).sub_(low).mul_(255 / (high - low)).byte()
        levels, order = levels.sort()
        starts = torch.searchsorted(levels, torch.arange(256, dtype=torch.uint8, device="cpu"))
        return run.index_select(0, order), [*starts.tolist(), len(run)]

    xs, ys = ([group(run) for run in sample.split(_PIECE)] for sample in (x, y))
    below = [sum(counts) for counts in zip(*(starts for _, starts in xs + ys), strict=True)]
    cuts = [0, *(level for level in range(1, 256) if below[level] // _PIECE > below[level - 1] // _PIECE), 256]
    for a, b in itertools.pairwise(cuts):
        if below[b] > below[a]:
            yield [run[at[a] : at[b]] for run, at in xs], [run[at[a] : at[b]] for run, at in ys]


def _by_radix(values: Tensor) -> bool:
    return values.device.type == "cpu" and values.shape[-1] >= _PADDED_LENGTH * values.element_size()


def _bits(values: Tensor) -> Tensor:
    return values.contiguous().view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def _flipped(bits: Tensor) -> Tensor:
    """Flips the other bits of negative floats, which puts the integers in the floats' order. It undoes itself."""
    sign, others = _masks(bits.dtype)
    return (bits >> sign).bitwise_and_(others).bitwise_xor_(bits)


@functools.cache
def _masks(dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The place of the sign, and all other bits. A Python number would be converted in each call."""
    return torch.tensor([torch.iinfo(dtype).bits - 1, torch.iinfo(dtype).max], dtype=dtype, device="cpu").unbind()


def _padded(keys: Tensor) -> Tensor:
    if len(keys) >= RADIX_LENGTH:
        return keys
    return torch.cat([keys, keys.new_full((RADIX_LENGTH - len(keys),), torch.iinfo(keys.dtype).max)])
