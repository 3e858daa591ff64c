"""Every form of input data, as batches, or as rows that can be read in two parts without holding them all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._isolation.arithmetic import in_callers_precision
from .._progress import Meter
from .batches import BATCH_ROWS, Encoder, Picked
from .loaders import loader_source
from .samples import is_picture, is_whole
from .streams import Block, Rows, Source, capped, has_length, spool

_SPOOL_IN_MEMORY = 2**27  # Bytes of a stream that are kept in memory before it moves to a file.


def _is_batch(data: Any, encode: Encoder, name: str) -> bool:
    """Whether `data` is a single batch."""
    if is_whole(data) or isinstance(data, Mapping):
        return True
    if not isinstance(data, Iterable):
        return isinstance(encode.key, str) and hasattr(data, encode.key)
    if isinstance(data, list | tuple) and len(data) > 1 and encode.labels is not None and is_whole(data[0]):
        # Samples and their labels, unless the items are batches that hold their labels inside.
        return isinstance(encode.labels, int) or type(data[0]) is not type(data[1]) or data[0].ndim != data[1].ndim
    return name != "real" and encode.are_samples(data)


def _batch_source(data: Any, encode: Encoder, name: str) -> Source | None:
    if not _is_batch(data, encode, name):
        return None
    if isinstance(data, list | tuple) and is_picture(data[0]):  # All of them at once might not fit in memory.
        numbers = torch.arange(len(data), device="cpu")

        def pictures(numbers: Tensor) -> Iterator[Any]:
            return ([data[i] for i in part.tolist()] for part in numbers.split(BATCH_ROWS))

        return Source(pictures(numbers), numbers, pictures)
    picked = encode.pick(data, name)

    def read(numbers: Tensor) -> Iterator[Picked]:
        return map(picked.rows, numbers.split(encode.block_rows(picked.samples)))

    return Source([picked], torch.arange(len(picked.samples), device="cpu"), read)


# Each form returns None for data of another kind. What none of them takes is an iterable of batches.
_FORMS: tuple[Callable[[Any, Encoder, str], Source | None], ...] = (loader_source, _batch_source)


def batches_of(data: Any, encode: Encoder, name: str) -> Iterable[Any]:
    """The batches of data in any form."""
    return _source(data, encode, name).batches


@contextmanager
def open_rows(real: Any, encode: Encoder, max_stream: int) -> Iterator[Rows]:
    """Opens real data by row number. What can only be iterated is read once, into a temporary file."""
    batches, numbers, read = _source(real, encode, "real")
    with Meter("reading the real data", 0 if numbers is None else len(numbers)) as meter:

        def blocks(batches: Iterable[Any]) -> Iterator[Block]:
            for block in (block for batch in in_callers_precision(batches) for block in encode(batch, "real")):
                meter.add(len(block.values))
                yield block

        if numbers is not None and read is not None:
            yield Rows(numbers, lambda part: blocks(read(part)))
            return
        with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file:
            yield spool(blocks(batches) if has_length(real) else capped(blocks(batches), max_stream), file)


def _source(data: Any, encode: Encoder, name: str) -> Source:
    for form in _FORMS:
        if (source := form(data, encode, name)) is not None:
            return source
    if isinstance(data, str | bytes | os.PathLike) or not isinstance(data, Iterable):
        raise TypeError(
            f"{name} must be a tensor, an array, a DataFrame, a Dataset, a DataLoader or an iterable of batches, "
            f"but got {type(data).__name__}. Load the samples first."
        )
    if isinstance(data, list | tuple):
        encode.mistakes.list_of_batches([_shape(item, encode.key) for item in data], name)
    return Source(data)


def _shape(batch: Any, key: Any) -> tuple[int, ...]:
    """The shape of an array, or of the one that a simple key finds. Empty for anything else."""
    if isinstance(batch, Mapping) and not callable(key):
        batch = batch.get(key)
    elif isinstance(batch, list | tuple) and batch and not all(getattr(item, "ndim", 0) for item in batch):
        batch = batch[0]  # A label that is a single number shows that this is no batch.
    return () if hasattr(type(batch), "columns") else tuple(getattr(batch, "shape", ()))
