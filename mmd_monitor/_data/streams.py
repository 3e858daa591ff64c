"""Reading by row number, also what can only be iterated."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from .._checks import warn


class Block(NamedTuple):
    values: Tensor  # (rows, d): the flattened features.
    shape: tuple[int, ...]  # The shape of one sample's features.
    samples: Tensor | None = None  # What they were computed from, where that is still known.


class Source(NamedTuple):
    """Data of some form, opened for reading."""

    batches: Iterable[Any]  # All of it, once.
    numbers: Tensor | None = None  # Its sorted row numbers, if it can also be read by them,
    read: Callable[[Tensor], Iterator[Any]] | None = None  # and the batches that hold some of those rows.


class Rows(NamedTuple):
    numbers: Tensor  # Sorted. A weighted sampler may repeat one.
    read: Callable[[Tensor], Iterator[Block]]  # From sorted row numbers to blocks of features.


def has_length(data: Any) -> bool:
    try:
        return isinstance(data, Sized) and len(data) >= 0
    except (TypeError, NotImplementedError):  # A DataLoader over a dataset that has no length.
        return False


def capped(blocks: Iterator[Block], cap: int) -> Iterator[Block]:
    left = cap
    for block, shape, _ in blocks:
        if left:
            yield Block(block[:left], shape)
        if len(block) > left:
            warn(f"real has no length, so only its first {cap:,} samples are used. max_stream= sets that cap.")
            return
        left -= len(block)


def spool(blocks: Iterator[Block], file: IO[bytes]) -> Rows:
    """Stores the blocks, since rows to fit on must come from the whole of a class-sorted stream."""
    index, count = [], 0
    for block, sample_shape, _ in blocks:
        index.append((count, file.tell(), block.shape, sample_shape, block.dtype, block.device))
        count += len(block)
        try:
            file.write(block.cpu().contiguous().numpy().data)
        except OSError as error:
            raise OSError(
                f"real can only be iterated, and buffering it in a temporary file failed after {count:,} "
                f"samples: {error}. Point TMPDIR at a larger disk, or pass a Dataset, which needs no buffer."
            ) from error

    def read(numbers: Tensor) -> Iterator[Block]:
        edges = torch.searchsorted(numbers, numbers.new_tensor([entry[0] for entry in index] + [count])).tolist()
        for (first, offset, shape, sample_shape, dtype, device), start, end in zip(
            index, edges, edges[1:], strict=False
        ):
            if end > start:
                file.seek(offset)
                block = torch.frombuffer(bytearray(file.read(shape.numel() * dtype.itemsize)), dtype=dtype)
                yield Block(block.view(shape)[numbers[start:end] - first].to(device), sample_shape)

    return Rows(torch.arange(count, device="cpu"), read)
