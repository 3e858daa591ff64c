"""From a user's batch to a tensor of features."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check_callable, warn
from .._isolation import untouched_modules, without_autocast
from .._tensors import as_float, as_tensor, same_shape
from .streams import Block

Key = str | int | Callable[[Any], Any] | None

BATCH_ROWS = 256  # Rows for each call of `features`, and for each batch read from a dataset.
_BLOCK_VALUES = 2**21  # Without features, a block is 16 MB as float64.


class Source(NamedTuple):
    """Data of some form, opened for reading."""

    batches: Iterable[Any]  # All of it, once.
    numbers: Tensor | None = None  # Its sorted row numbers, if it can also be read by them,
    read: Callable[[Tensor], Iterator[Any]] | None = None  # and the batches that hold some of those rows.


def array_source(data: Any, encode: Encoder, name: str) -> Source | None:
    if not (is_array(data) or isinstance(data, Mapping)):
        return None
    samples = samples_of(data, encode.key, name)

    def read(numbers: Tensor) -> Iterator[Tensor]:
        return (samples[part.to(samples.device)] for part in numbers.split(encode.block_rows(samples)))

    return Source([samples], torch.arange(len(samples), device="cpu"), read)


def has_length(data: Any) -> bool:
    try:
        return isinstance(data, Sized) and len(data) >= 0
    except (TypeError, NotImplementedError):  # A DataLoader over a dataset that has no length.
        return False


def is_array(data: Any) -> bool:
    """Whether `data` is one block of samples, as opposed to a container of batches or of fields."""
    if isinstance(data, list | tuple):
        first = data
        while isinstance(first, list | tuple) and first:
            first = first[0]
        return isinstance(first, int | float) or getattr(first, "ndim", None) == 0
    return hasattr(data, "__array__")


def check_key(key: Any) -> None:
    if not isinstance(key, str | int):
        check_callable("key", key, "key(batch), or the name of a field")


def samples_of(batch: Any, key: Key, name: str) -> Tensor:
    """Picks the samples out of a batch. A batch that is already a tensor or array is taken whole."""
    if not is_array(batch):
        if callable(key):
            batch = key(batch)
        elif isinstance(batch, Mapping):
            if key not in batch:
                raise ValueError(
                    f"a batch of {name} is a dict with the keys {list(batch)}, and key is {key!r}. "
                    "Pass key= the name of the samples, or a function that takes them from the batch."
                )
            batch = batch[key]
        elif isinstance(batch, list | tuple) and batch:
            if isinstance(key, int) and not -len(batch) <= key < len(batch):
                raise ValueError(f"a batch of {name} has {len(batch)} items, but key is {key}. Lower it.")
            if not isinstance(key, int):
                return samples_of(batch[0], key, name)
            batch = batch[key]
    return as_tensor(name, batch)


class Encoder:
    """Applies `features` to both sides alike, and holds them to the first shape that it sees."""

    def __init__(self, features: Callable[[Tensor], Any] | None, key: Key, device: Any) -> None:
        check_callable("features", features, "features(batch)")
        check_key(key)
        self.features, self.key = features, key
        self.device = None if device is None else torch.device(device)
        self.shape: tuple[int, ...] | None = None
        self.input_dtype: torch.dtype | None = None

    def block_rows(self, samples: Tensor) -> int:
        if self.features is not None:
            return BATCH_ROWS
        return max(_BLOCK_VALUES // math.prod(samples.shape[1:]), 1)

    def __call__(self, batch: Any, name: str) -> Iterator[Block]:
        samples = samples_of(batch, self.key, name)
        rows = self.block_rows(samples)
        for start in range(0, len(samples), rows):
            block = part = samples[start : start + rows]
            if self.features is not None:
                block = self._apply(self.features, block, name)
            if self.shape is None and block.dtype == torch.int64 and block.abs().max() > 2**53:
                warn(f"{name} holds integers beyond 2⁵³, which float64 rounds. Subtract one offset from both sides.")
            self._check_shape(tuple(block.shape[1:]), name)
            yield Block(as_float(block.reshape(len(block), -1)), tuple(block.shape[1:]), part)

    def _apply(self, features: Callable[[Tensor], Any], block: Tensor, name: str) -> Tensor:
        weight = next(features.parameters(), None) if isinstance(features, nn.Module) else None
        device = self.device if weight is None else weight.device
        if block.is_floating_point() and self.input_dtype is None:
            self.input_dtype = weight.dtype if weight is not None and weight.is_floating_point() else block.dtype
        dtype = self.input_dtype if block.is_floating_point() else None
        # Both sides get one precision, and a copy, since a function may work in place.
        with untouched_modules(features), without_autocast():
            result = features(block.to(device, dtype, copy=True))
        if isinstance(result, tuple | Mapping):
            raise TypeError(f"features returned a {type(result).__name__}. Return the one tensor to compare.")
        result = as_tensor("the result of features", result)
        if len(result) != len(block):
            raise ValueError(
                f"features returned {len(result)} rows for {len(block)} samples of {name}. "
                "Return one row for each sample."
            )
        return result

    def _check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if self.shape is None:
            self.shape = shape
        if same_shape(shape, self.shape):
            return
        if name == "real":
            raise ValueError(
                f"one batch of real has samples of shape {self.shape}, and another of shape {shape}. "
                "Pad or crop them to one shape. If real is a pair (samples, labels), pass only the samples."
            )
        if self.features is not None:
            raise ValueError(
                f"{name} samples have features of shape {shape}, but real samples have features of "
                f"shape {self.shape}. Generate samples of the same shape as the real ones."
            )
        wanted = ", ".join(["n", *map(str, self.shape)]) if self.shape else "n,"
        raise ValueError(
            f"{name} samples have shape {shape}, but real samples have shape {self.shape}. "
            f"Generate batches of shape ({wanted}), or pass features= to bring both to one shape."
        )
