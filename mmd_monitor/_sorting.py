"""Sorting floats through integer keys."""

from __future__ import annotations

import torch
from torch import Tensor

# From this length torch radix-sorts a 1-D integer tensor on the CPU, ten times faster than floats.
RADIX_LENGTH = 32768


def sort(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorts finite float32 or float64 `values` of shape (N,), and returns them with their order."""
    if values.device.type != "cpu" or len(values) < RADIX_LENGTH:
        result = values.sort()
        return result.values, result.indices
    integers = torch.int32 if values.dtype == torch.float32 else torch.int64
    keys, order = _mirror_negatives(values.contiguous().view(integers)).sort()
    return _mirror_negatives(keys).view(values.dtype), order


def sort_rows(values: Tensor) -> Tensor:
    """Sorts each row of `values`, shaped (A, N)."""
    if values.device.type != "cpu" or values.shape[1] < RADIX_LENGTH:
        return values.contiguous().sort().values
    return torch.stack([sort(row)[0] for row in values])


def _mirror_negatives(bits: Tensor) -> Tensor:
    """Maps float bits to integers in the same order, and back: it is its own inverse."""
    info = torch.iinfo(bits.dtype)
    return (bits >> (info.bits - 1)).bitwise_and_(info.max).bitwise_xor_(bits)
