"""Data that can only be iterated, made readable by row number."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import torch
from torch import Tensor

from .._checks import warn


class Rows(NamedTuple):
    numbers: Tensor  # Sorted. A weighted sampler may repeat one.
    read: Callable[[Tensor], Iterator[Tensor]]  # From sorted row numbers to blocks of features.


def capped(blocks: Iterator[Tensor], cap: int) -> Iterator[Tensor]:
    left = cap
    for block in blocks:
        if left:
            yield block[:left]
        if len(block) > left:
            warn(f"real has no length, so only its first {cap:,} samples are used. max_stream= sets that cap.")
            return
        left -= len(block)


def spool(blocks: Iterator[Tensor], file: IO[bytes]) -> Rows:
    """Stores the blocks, since rows to fit on must come from the whole of a class-sorted stream."""
    index, count = [], 0
    for block in blocks:
        index.append((count, file.tell(), block.shape, block.dtype, block.device))
        count += len(block)
        try:
            file.write(block.cpu().contiguous().numpy().data)
        except OSError as error:
            raise OSError(
                f"real can only be iterated, and buffering it in a temporary file failed after {count:,} "
                f"samples: {error}. Point TMPDIR at a larger disk, or pass a Dataset, which needs no buffer."
            ) from error

    def read(numbers: Tensor) -> Iterator[Tensor]:
        edges = torch.searchsorted(numbers, numbers.new_tensor([entry[0] for entry in index] + [count])).tolist()
        for (first, offset, shape, dtype, device), start, end in zip(index, edges, edges[1:], strict=False):
            if end > start:
                file.seek(offset)
                block = torch.frombuffer(bytearray(file.read(shape.numel() * dtype.itemsize)), dtype=dtype)
                yield block.view(shape)[numbers[start:end] - first].to(device)

    return Rows(torch.arange(count, device="cpu"), read)
