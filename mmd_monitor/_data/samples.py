"""One batch of samples, in whatever form, as something whose rows can be taken."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, unpack_sequence
from torch.utils.data import default_collate

from .._common.tensors import as_tensor
from .tables import Frame

_SPAN_VALUES = 2**22  # The most that one read from a file covers: 32 MB, for which a seek costs little.


class OnDisk:
    """An HDF5 or Zarr array, which is read in spans, since it reads scattered rows slowly."""

    def __init__(self, array: Any, name: str) -> None:
        self._array, self._name, self.shape = array, name, torch.Size(array.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if isinstance(rows, slice):
            return as_tensor(self._name, self._array[rows])
        span = max(_SPAN_VALUES // self.shape[1:].numel(), 1)
        parts = rows.split((rows // span).unique_consecutive(return_counts=True)[1].tolist())
        return torch.cat([self[int(part[0]) : int(part[-1]) + 1][part - part[0]] for part in parts])


Samples = Tensor | Frame | OnDisk


class Loose(list[Any]):
    """Samples that a loader could not stack. They are an error only if they are the ones to compare."""


class Transposed(list[Any]):
    """Rows that are lists of numbers, as torch collates them: one tensor for each position."""


def collate(rows: list[Any]) -> Any:
    """torch's `default_collate`, but it takes anything, and marks what it did to lists of numbers."""
    first = rows[0]
    if isinstance(first, Mapping):
        return _collate_mappings(rows)
    if isinstance(first, list | tuple):
        return _collate_sequences(rows)
    if isinstance(first, np.ma.MaskedArray) and all(np.shape(row) == first.shape for row in rows):
        return np.ma.stack(rows)
    if isinstance(first, int) and any(isinstance(row, float) for row in rows):
        return torch.tensor(rows, dtype=torch.float64, device="cpu")
    try:
        return default_collate(rows)
    except (TypeError, RuntimeError):
        return Loose(rows)


def _collate_mappings(rows: list[Any]) -> Any:
    fields = {name: collate([row[name] for row in rows]) for name in rows[0]}
    keeps_its_class = type(rows[0]) is not dict and all(type(field) is Tensor for field in fields.values())
    return default_collate(rows) if keeps_its_class else fields


def _collate_sequences(rows: list[Any]) -> Any:
    first = rows[0]
    if any(len(row) != len(first) for row in rows):
        return Loose(rows)
    items = [collate(list(item)) for item in zip(*rows, strict=True)]
    if hasattr(first, "_fields"):
        return type(first)(*items)
    return Transposed(items) if first and _is_one_sample(first, items) else items


def _is_one_sample(row: Sequence[Any], collated: list[Any]) -> bool:
    if isinstance(row, tuple):  # One of a number and an integer is a sample and its label.
        return all(isinstance(cell, float | np.floating) for cell in row)
    numbers = all(isinstance(cell, int | float | np.number) for cell in row)
    return numbers or all(isinstance(item, Transposed | Loose) for item in collated)


def is_picture(value: Any) -> bool:
    return hasattr(value, "getbands") and hasattr(value, "convert")


def is_whole(data: Any) -> bool:
    """Whether `data` is one block of samples, as opposed to a container of batches or of fields."""
    if isinstance(data, PackedSequence | Loose):
        return True
    if isinstance(data, list | tuple):
        if data and is_picture(data[0]):
            return is_picture(data[-1])
        first = data
        while isinstance(first, list | tuple) and first:
            first = first[0]
        return isinstance(first, int | float) or getattr(first, "ndim", None) == 0
    return hasattr(data, "__array__") or hasattr(type(data), "columns")


def as_samples(value: Any, name: str) -> Samples:
    if isinstance(value, Tensor) and not value.is_nested:
        return as_tensor(name, value)
    if (frame := Frame.of(value)) is not None:
        return frame
    if _is_on_disk(value):
        return OnDisk(value, name)
    if isinstance(value, Transposed):
        return torch.stack([as_tensor(name, as_samples(item, name)) for item in value], 1)
    if isinstance(value, PackedSequence | Tensor):
        value = value.unbind() if isinstance(value, Tensor) else unpack_sequence(value)
    return _from_items(value, name) if isinstance(value, list | tuple) and value else as_tensor(name, value)


def _is_on_disk(value: Any) -> bool:
    members = ("chunks", "shape", "attrs", "store" if "zarr" in type(value).__module__ else "id")
    return all(hasattr(value, member) for member in members) and bool(value.shape)


def _from_items(items: Sequence[Any], name: str) -> Tensor:
    if is_picture(items[0]):
        return _stacked(_pictures(items), name)
    if not (isinstance(items, Loose) or getattr(items[0], "ndim", None)):
        return as_tensor(name, items)
    return _stacked(
        [as_tensor(name, item if getattr(item, "ndim", 0) else np.atleast_1d(item)) for item in items], name
    )


def common_mode(images: Sequence[Any]) -> str | None:
    """The mode that they all have to be converted to, or None if they can stay as they are."""
    modes = {image.mode for image in images}
    deep = {mode for mode in modes if mode[0] in "IF"}
    if deep and modes - deep:
        raise ValueError(
            f"the images have the modes {sorted(modes)}, whose ranges differ. Convert them all to one mode and range."
        )
    return None if deep or (len(modes) == 1 and modes <= {"L", "RGB", "RGBA", "1"}) else "RGB"


def in_mode_of(pictures: Tensor, channels: int, side: str) -> Tensor:
    """Pictures that were read apart from the first real ones, with as many channels as those."""
    if pictures.shape[1] == channels:
        return pictures
    if channels == 3 and pictures.dtype == torch.uint8:
        return pictures[:, :3].expand(-1, 3, -1, -1)
    raise ValueError(
        f"the first real images have {channels} channel{'s' * (channels > 1)}, but others in {side} are in a mode with "
        f"{pictures.shape[1]}. Convert them all to one mode, as with image.convert('RGB')."
    )


def _pictures(images: Sequence[Any]) -> list[Tensor]:
    """Each as (channels, height, width), with the values that it has: 0 to 255 for the usual modes."""
    mode = common_mode(images)
    arrays = (np.atleast_3d(np.array(image.convert(mode) if mode else image)) for image in images)
    wide = (array.astype(np.int32) if array.dtype.kind == "u" and array.itemsize == 2 else array for array in arrays)
    return [as_tensor("an image", array).permute(2, 0, 1) for array in wide]


def _stacked(samples: Sequence[Tensor], name: str) -> Tensor:
    if other := next((sample.shape for sample in samples if sample.shape != samples[0].shape), None):
        raise ValueError(
            f"{name} has samples of different shapes, {tuple(samples[0].shape)} and {tuple(other)}. Pad, crop or "
            "resize them to one shape, and both sides alike. torch.nn.utils.rnn.pad_sequence pads sequences."
        )
    return torch.stack(list(samples))
