"""Gives access by row number, even to data that can only be iterated."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from .._common.checks import warn
from .reader import Batch
from .schema import Block


class Source(NamedTuple):
    """Data of any type, opened for reading."""

    batches: Iterable[Any]  # One pass over all the data.
    numbers: Tensor | None = None  # The sorted row numbers, if the data can also be read by row number.
    read: Callable[[Tensor], Iterator[Any]] | None = None  # Yields the batches that hold the given rows.
    whole: Batch | None = None  # All the data as one batch, if it was given as one.


def has_length(data: Any) -> bool:
    try:
        return isinstance(data, Sized) and len(data) >= 0
    except (TypeError, NotImplementedError):  # A DataLoader over a dataset that has no length.
        return False


def capped(blocks: Iterator[Block], cap: int) -> Iterator[Block]:
    left = cap
    for block in blocks:
        if left:
            yield block[:left]
        if len(block) > left:
            warn(f"real has no length, so only its first {cap:,} samples are used. max_stream= sets that cap.")
            return
        left -= len(block)


class _Written(NamedTuple):
    """Where a tensor is in the file."""

    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class Spool:
    """Buffers a stream's blocks in a file. The stream may be sorted by class, so held-out rows must span all of it."""

    def __init__(self, blocks: Iterator[Block], file: IO[bytes]) -> None:
        self._file, self._starts = file, [0]
        self._blocks: list[dict[str, _Written]] = []
        groups = []
        for block in blocks:
            groups += [] if block.groups is None else [block.groups.cpu()]
            self._blocks.append({name: self._write(part) for name, part in block.bare().tensors().items()})
            self._starts.append(len(self) + len(block))
        self.groups = torch.cat(groups) if groups else None

    def __len__(self) -> int:
        return self._starts[-1]

    def read(self, numbers: Tensor) -> Iterator[Block]:
        edges = torch.searchsorted(numbers, numbers.new_tensor(self._starts)).tolist()
        for fields, first, start, end in zip(self._blocks, self._starts, edges, edges[1:], strict=False):
            if end > start:
                yield Block(**{name: self._read(at, numbers[start:end] - first) for name, at in fields.items()})

    def _write(self, values: Tensor) -> _Written:
        written = _Written(self._file.tell(), values.shape, values.dtype, values.device)
        try:
            self._file.write(values.cpu().contiguous().numpy().data)
        except OSError as error:
            raise OSError(
                f"real can only be iterated, and buffering it in a temporary file failed after {len(self):,} "
                f"samples: {error}. Point TMPDIR at a larger disk, or pass a Dataset, which needs no buffer."
            ) from error
        return written

    def _read(self, at: _Written, rows: Tensor) -> Tensor:
        self._file.seek(at.offset)
        content = bytearray(self._file.read(at.shape.numel() * at.dtype.itemsize))
        return torch.frombuffer(content, dtype=at.dtype).view(at.shape)[rows].to(at.device)
