"""Every form of input data, as batches, or as rows that can be read in two parts without holding them all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .._checks import warn
from .batches import Encoder, Source, array_source, has_length, is_array
from .loaders import loader_source
from .streams import Rows, capped, spool

_SPOOL_IN_MEMORY = 2**27  # Bytes of a stream that are kept in memory before it moves to a file.

# Each form returns None for data of another kind. What none of them takes is an iterable of batches.
_FORMS: tuple[Callable[[Any, Encoder, str], Source | None], ...] = (array_source, loader_source)


def batches_of(data: Any, encode: Encoder, name: str) -> Iterable[Any]:
    """The batches of data in any form."""
    return [data] if is_array(data) or isinstance(data, Mapping) else _source(data, encode, name).batches


@contextmanager
def open_rows(real: Any, encode: Encoder, max_stream: int) -> Iterator[Rows]:
    """Opens real data by row number. What can only be iterated is read once, into a temporary file."""
    batches, numbers, read = _source(real, encode, "real")
    if numbers is not None and read is not None:
        yield Rows(numbers, lambda part: (block for batch in read(part) for block in encode(batch, "real")))
        return
    blocks = (block for batch in batches for block in encode(batch, "real"))
    with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file:
        yield spool(blocks if has_length(real) else capped(blocks, max_stream), file)


def _source(data: Any, encode: Encoder, name: str) -> Source:
    for form in _FORMS:
        if (source := form(data, encode, name)) is not None:
            return source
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
    return Source(data)


def _looks_like_samples(items: Sequence[Any]) -> bool:
    """Whether these are many arrays of one shape that are short vectors, or start with what could be channels."""
    shape = getattr(items[0], "shape", None) if len(items) >= 64 else None
    if not shape or any(getattr(item, "shape", None) != shape for item in items):
        return False
    return bool(shape[0] <= 3 or (len(shape) == 1 and len(items) > 2 * shape[0]))
