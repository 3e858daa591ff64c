"""Every form of input data, as rows that can be read in two parts without holding them all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from ._batches import Encoder, is_array, samples_of
from ._checks import warn
from ._loaders import private_loader, read_rows, row_numbers
from ._tensors import as_tensor

_SPOOL_IN_MEMORY = 2**27  # Bytes of a stream that are kept in memory before it moves to a file.


class Rows(NamedTuple):
    numbers: Tensor  # Sorted. A weighted sampler may repeat one.
    read: Callable[[Tensor], Iterator[Tensor]]  # From sorted row numbers to blocks of features.


def batches_of(data: Any, name: str) -> Iterable[Any]:
    """The batches of a tensor, array, dict of arrays, dataset, loader or iterable of batches."""
    if is_array(data) or isinstance(data, Mapping):
        return [data]
    loader = private_loader(data)
    if loader is not None:
        numbers = row_numbers(loader)
        if numbers is not None:
            return read_rows(loader, numbers)
        # An endless dataset may state the length of a nominal epoch.
        return islice(loader, len(loader)) if has_length(loader) else loader
    if isinstance(data, str | bytes | os.PathLike) or not isinstance(data, Iterable):
        raise TypeError(
            f"{name} must be a tensor, an array, a Dataset, a DataLoader or an iterable of batches, "
            f"but got {type(data).__name__}. Load the samples first."
        )
    if name == "real" and isinstance(data, list | tuple) and _looks_like_samples(data):
        warn(
            f"real is a list of {len(data):,} arrays of shape {tuple(data[0].shape)}, and each is read as a "
            "batch. If each is one sample, stack them. If they are batches, pass iter(real) to say so."
        )
    return data


def _looks_like_samples(items: Sequence[Any]) -> bool:
    """Whether these are many arrays of one shape that are short vectors, or start with what could be channels."""
    shape = getattr(items[0], "shape", None) if len(items) >= 64 else None
    if not shape or any(getattr(item, "shape", None) != shape for item in items):
        return False
    return bool(shape[0] <= 3 or (len(shape) == 1 and len(items) > 2 * shape[0]))


@contextmanager
def open_rows(real: Any, encode: Encoder, max_stream: int) -> Iterator[Rows]:
    """Opens real data by row number. What can only be iterated is read once, into a temporary file."""
    if is_array(real) or isinstance(real, Mapping):
        samples = as_tensor("real", real) if is_array(real) else samples_of(real, encode.key, "real")

        def read(numbers: Tensor) -> Iterator[Tensor]:
            for part in numbers.split(encode.block_rows(samples)):
                yield from encode(samples[part.to(samples.device)], "real")

        yield Rows(torch.arange(len(samples), device="cpu"), read)
        return

    loader = private_loader(real)
    if loader is not None and (numbers := row_numbers(loader)) is not None:
        yield Rows(numbers, lambda part: (b for batch in read_rows(loader, part) for b in encode(batch, "real")))
        return

    blocks = (block for batch in batches_of(real, "real") for block in encode(batch, "real"))
    with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file:
        yield _spool(blocks if has_length(real) else _capped(blocks, max_stream), file)


def has_length(data: Any) -> bool:
    try:
        return isinstance(data, Sized) and len(data) >= 0
    except (TypeError, NotImplementedError):  # A DataLoader over a dataset that has no length.
        return False


def _capped(blocks: Iterator[Tensor], cap: int) -> Iterator[Tensor]:
    left = cap
    for block in blocks:
        if left:
            yield block[:left]
        if len(block) > left:
            warn(f"real has no length, so only its first {cap:,} samples are used. max_stream= sets that cap.")
            return
        left -= len(block)


def _spool(blocks: Iterator[Tensor], file: IO[bytes]) -> Rows:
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
