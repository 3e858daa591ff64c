"""Finds the samples in a batch of any type, and the labels, groups or condition that come with them."""

from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, unpack_sequence
from torch.utils.data import default_collate

from .._common.checks import MIN_SAMPLES, OptionError, WarnOnce, check_callable
from .._common.tensors import as_tensor, is_scipy_sparse, per_block, take_rows
from ..warnings import MaskWarning, MissingKeyWarning
from .schema import Schema
from .tables import Frame


class Unloaded:
    """An HDF5 or Zarr array, or a SciPy sparse matrix. Only the rows that are asked for become a tensor."""

    def __init__(self, array: Any, name: str) -> None:
        self._array = array.tocsr() if is_scipy_sparse(array) else array
        self._name = name
        self.shape = torch.Size(array.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if isinstance(rows, slice) or is_scipy_sparse(self._array):
            return as_tensor(self._name, self._array[rows if isinstance(rows, slice) else rows.numpy()])
        span = per_block(4 * self.shape[1:].numel())  # A file is read in contiguous spans, as scattered rows are slow.
        parts = rows.split((rows // span).unique_consecutive(return_counts=True)[1].tolist())
        return torch.cat([take_rows(self[int(part[0]) : int(part[-1]) + 1], part - part[0]) for part in parts])


Samples = Tensor | Frame | Unloaded


class Unstacked(list[Any]):
    """Samples that a loader could not stack. They are an error only if they are the ones to compare."""


class Transposed(list[Any]):
    """Rows that are lists of numbers, as torch collates them: one tensor for each position."""


def collate(rows: list[Any]) -> Any:
    """Like torch's `default_collate`, but accepts any rows. Marks special results as `Transposed` or `Unstacked`."""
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
        return Unstacked(rows)


def _collate_mappings(rows: list[Any]) -> Any:
    fields = {name: collate([row[name] for row in rows]) for name in rows[0]}
    keeps_its_class = type(rows[0]) is not dict and all(type(field) is Tensor for field in fields.values())
    return default_collate(rows) if keeps_its_class else fields


def _collate_sequences(rows: list[Any]) -> Any:
    first = rows[0]
    if any(len(row) != len(first) for row in rows):
        return Unstacked(rows)
    items = [collate(list(item)) for item in zip(*rows, strict=True)]
    if hasattr(first, "_fields"):
        return type(first)(*items)
    return Transposed(items) if first and _is_one_sample(first, items) else items


def _is_one_sample(row: Sequence[Any], collated: list[Any]) -> bool:
    if isinstance(row, tuple):  # A tuple of a float and an integer is a sample and its label.
        return all(isinstance(cell, float | np.floating) for cell in row)
    numbers = all(isinstance(cell, int | float | np.number) for cell in row)
    return numbers or all(isinstance(item, Transposed | Unstacked) for item in collated)


def is_picture(value: Any) -> bool:
    return hasattr(value, "getbands") and hasattr(value, "convert")


def is_whole(data: Any) -> bool:
    """Whether `data` is one block of samples, as opposed to a container of batches or of fields."""
    if isinstance(data, PackedSequence | Unstacked):
        return True
    if isinstance(data, list | tuple):
        if data and is_picture(data[0]):
            return is_picture(data[-1])
        first = data
        while isinstance(first, list | tuple) and first:
            first = first[0]
        return isinstance(first, int | float) or getattr(first, "ndim", None) == 0
    return hasattr(data, "__array__") or is_scipy_sparse(data) or hasattr(type(data), "columns")


def as_samples(value: Any, name: str) -> Samples:
    if isinstance(value, Tensor) and not value.is_nested:
        return as_tensor(name, value)
    if (frame := Frame.of(value)) is not None:
        return frame
    if _is_on_disk(value) or (is_scipy_sparse(value) and value.ndim == 2):
        return Unloaded(value, name)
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
        return _stacked(as_pixels(items), name)
    if not (isinstance(items, Unstacked) or getattr(items[0], "ndim", None)):
        return as_tensor(name, items)
    return _stacked(
        [as_tensor(name, item if getattr(item, "ndim", 0) else np.atleast_1d(item)) for item in items], name
    )


def common_mode(images: Sequence[Any]) -> str | None:
    """Returns the PIL mode to convert all the images to, or None if they need no conversion."""
    modes = {image.mode for image in images}
    deep = {mode for mode in modes if mode[0] in "IF"}
    if deep and modes - deep:
        raise ValueError(
            f"the images have the modes {sorted(modes)}, whose ranges differ. Convert them all to one mode and range."
        )
    return None if deep or (len(modes) == 1 and modes <= {"L", "RGB", "RGBA", "1"}) else "RGB"


def in_mode_of(pictures: Tensor, channels: int, side: str) -> Tensor:
    """Returns the pictures converted to `channels`, the number of channels of the first real pictures."""
    if pictures.shape[1] == channels:
        return pictures
    if channels == 3 and pictures.dtype == torch.uint8:
        return pictures[:, :3].expand(-1, 3, -1, -1)
    raise ValueError(
        f"the first real images have {channels} channel{'s' * (channels > 1)}, but others in {side} are in a mode with "
        f"{pictures.shape[1]}. Convert them all to one mode, as with image.convert('RGB')."
    )


def as_pixels(images: Sequence[Any]) -> list[Tensor]:
    """Returns each image as a (channels, height, width) tensor. Values are unscaled: 0 to 255 in the usual modes."""
    mode = common_mode(images)
    arrays = (np.atleast_3d(np.array(image.convert(mode) if mode else image)) for image in images)
    wide = (array.astype(np.int32) if array.dtype.kind == "u" and array.itemsize == 2 else array for array in arrays)
    return [as_tensor("an image", array).permute(2, 0, 1) for array in wide]


def _stacked(samples: Sequence[Tensor], name: str) -> Tensor:
    if other := next((sample.shape for sample in samples if sample.shape != samples[0].shape), None):
        raise OptionError(
            f"{name} has samples of different shapes, {tuple(samples[0].shape)} and {tuple(other)}.",
            "Pad, crop or resize them to one shape, and both sides alike. For sequences of any length, pass {window}.",
        )
    return torch.stack(list(samples))


Key = str | int | Sequence[str] | Callable[[Any], Any] | None


def check_key(name: str, key: Any) -> None:
    if name != "key" and not callable(key) and hasattr(key, "shape"):
        raise TypeError(
            f"{name}= takes the place of the {name} in a batch, and not an array. "
            f"Pass (samples, {name}) as the data, and {name}=1."
        )
    if not (isinstance(key, str | int) or (name in ("groups", "condition") and columns_named(key))):
        check_callable(name, key, f"{name}(batch), or the name of a field")


def columns_named(key: Any) -> list[str]:
    """The columns that `key` would name in a table."""
    keys = key if isinstance(key, list | tuple) else [key]
    return list(map(str, keys)) if all(isinstance(each, str | int) for each in keys) else []


def samples_in(batch: Any, key: Key, name: str, warnings: WarnOnce, beside: Sequence[Key]) -> Any:
    """Returns the samples in a batch. `beside` holds the keys of the batch's other parts, such as its labels."""
    if is_whole(batch) or (isinstance(batch, Transposed) and key is None):
        return batch
    if _starts_with_samples(batch, key):
        if len(batch) > 1 + len(beside):
            named = {other % len(batch) for other in beside if isinstance(other, int)}
            _check_unnamed_items(batch, name, named, warnings)
        return samples_in(batch[0], key, name, warnings, beside)
    if key is not None:
        return _field(batch, key, "key", name)
    if isinstance(batch, Mapping):
        return _field(batch, next(iter(batch)) if len(batch) == 1 else None, "key", name)
    return batch


def _check_unnamed_items(batch: Sequence[Any], name: str, named: Collection[int], warnings: WarnOnce) -> None:
    """Warns if an item after the first could also be the samples. Skips the items that an option has `named`."""
    first = getattr(batch[0], "shape", ())

    def could_be_samples(item: Any) -> bool:
        if not getattr(item, "ndim", 0):
            return False
        is_mask = item.ndim > 2 or (item.ndim == 2 and item.shape == first)
        return is_mask or ("float" in str(item.dtype) and (item.ndim > 1 or len(first) == 1))

    if others := [i for i, item in enumerate(batch) if i and i not in named and could_be_samples(item)]:
        shapes = ", ".join(f"item {i} of shape {tuple(np.shape(batch[i]))}" for i in [0, *others[:3]])
        warnings.warn(
            f"a batch of {name} holds several tensors ({shapes}), and only item 0 is watched. Pass key= the "
            "index of the samples, or a function that joins them, as it must for an image and its mask.",
            MissingKeyWarning,
            (name, *others),
        )


def as_table(batch: Any) -> Any:
    """Converts a dict of several scalar columns to a DataFrame, if pandas is installed. Returns other input as is."""
    if not isinstance(batch, Mapping) or len(batch) < 2 or not all(map(_is_column, batch.values())):
        return batch
    try:
        import pandas
    except ImportError:
        return batch
    return pandas.DataFrame({name: cells.cpu() if torch.is_tensor(cells) else cells for name, cells in batch.items()})


def _is_column(cells: Any) -> bool:
    if isinstance(cells, list | tuple):
        return bool(cells) and all(
            np.isscalar(cell) or cell is None or hasattr(cell, "isoformat") for cell in cells[:8]
        )
    return getattr(cells, "ndim", None) == 1


def _starts_with_samples(batch: Any, key: Key) -> bool:
    """Whether `batch` is a tuple or list in which `key` names no item, so that its first item holds the samples."""
    if not isinstance(batch, list | tuple) or not batch:
        return False
    return key is None or (isinstance(key, str) and key not in getattr(batch, "_fields", ()))


def beside_samples(batch: Any, key: Key, option: str, name: str) -> Any:
    """Returns the batch's labels, groups or condition. `option` says which, and `key` is that option's value."""
    found = key(batch) if callable(key) else _column_or_field(batch, key, option, name)
    if option != "groups" and (frame := Frame.of(found)) is not None:
        return frame
    if is_scipy_sparse(found):
        found = found.toarray()
    elif isinstance(found, Transposed):
        found = as_samples(found, option)
    elif isinstance(found, list | tuple) and torch.is_tensor(found[0]):
        found = torch.stack(list(found))
    return found if isinstance(found, Tensor) else np.asarray(found)


def _column_or_field(batch: Any, key: Key, option: str, name: str) -> Any:
    if (frame := Frame.of(batch)) is not None:
        if not all(column in frame for column in columns_named(key)):
            raise ValueError(f"{option} is {key!r}, but {name} has the columns {frame.names[:20]}. Name one of them.")
        return frame.column(str(key)) if isinstance(key, str | int) else frame.select(columns_named(key)).native
    if is_whole(batch):
        raise OptionError(
            f"{option} is {key!r}, but a batch of {name} holds samples alone.",
            f"Pass the {option} with them, as a pair (samples, {option}) or in a dict, or leave out {{{option}}}.",
        )
    return _field(batch, key, option, name)


def _field(batch: Any, key: Key, option: str, name: str) -> Any:
    if callable(key):
        return key(batch)
    if isinstance(batch, Mapping):
        if isinstance(key, list) or key not in batch:
            raise ValueError(
                f"a batch of {name} is a dict with the keys {list(batch)}, and {option} is {key!r}. "
                f"Pass {option}= one of these, or a function of the batch."
            )
        return batch[key]
    if isinstance(batch, list | tuple) and isinstance(key, int):
        if not -len(batch) <= key < len(batch):
            raise ValueError(
                f"a batch of {name} has {len(batch)} items, but {option} is {key}. "
                "Name one of them, and give both sides one form."
            )
        return batch[key]
    if isinstance(key, str) and hasattr(batch, key):
        return getattr(batch, key)
    raise TypeError(
        f"a batch of {name} is a {type(batch).__name__}, which has no field {key!r}. Pass {option}= a function of "
        "the batch, or give both sides one form."
    )


_LEAST_JUDGED = 32  # In a smaller batch, most rows can be masked by chance.


def unmasked(samples: Any, side: str, schema: Schema, warnings: WarnOnce, droppable: bool) -> tuple[Any, Tensor | None]:
    """Returns a masked array as a plain array, and the indices of the rows to keep (None to keep all rows)."""
    if not isinstance(samples, np.ma.MaskedArray) or not samples.ndim:
        return samples, None
    mask = np.ma.getmaskarray(samples).reshape(len(samples), -1)
    if schema.is_verbatim or not mask.any():
        return samples.data, None
    # A position that is masked in every sample, like land on a sea chart, does not count as a missing value.
    is_gap = mask & ~mask.all(0)
    whole = np.asarray(~is_gap.any(1))
    if whole.all() or len(samples) <= MIN_SAMPLES:
        return samples.filled(0), None
    found = f"{1 - whole.mean():.0%} of the samples in {side} have masked values"
    remedy = (
        "To compare the gaps too, pass pandas.DataFrame(array), in which they are blanks, or fill both sides alike "
        "with array.filled(value)."
    )
    if not droppable:  # A sampler must return as many samples as it was asked for, and an error would end the run.
        warnings.warn(f"{found}, which count as NaN. {remedy}", MaskWarning, (side, droppable))
        return np.where(is_gap.reshape(samples.shape), np.float32("nan"), samples.filled(0)), None
    if len(samples) >= _LEAST_JUDGED and whole.mean() < 0.5:
        raise ValueError(f"{found}, which is too many to leave out. {remedy}")
    warnings.warn(f"{found}, and are left out. {remedy}", MaskWarning, (side, droppable))
    return samples.filled(0), torch.from_numpy(whole.nonzero()[0])


def has_length(data: Any) -> bool:
    try:
        return isinstance(data, Sized) and len(data) >= 0
    except (TypeError, NotImplementedError):  # A DataLoader over a dataset that has no length.
        return False
