"""The door for all data. It decides the form of an input once, and from then on there are only `Batch` objects."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._common.isolation import in_callers_precision
from .._common.tensors import as_tensor, random_subset, rank_shares, same_shape
from ..warnings import ListWarning
from .batches import (
    Key,
    as_samples,
    as_table,
    beside_samples,
    columns_named,
    common_mode,
    has_length,
    is_picture,
    is_whole,
    samples_in,
    unmasked,
)
from .functions import Side
from .images import are_single_images, in_many_shapes, in_one_size, refuse_file_names
from .labels import groups_in, label_codes
from .loaders import Source, hugging_face_stream, loader_source, plain_hugging_face
from .overlap import overlapping_dim
from .reader import Batch, Reader
from .tables import Frame
from .windows import generated_windows

_LONG_LIST = 20  # A shorter list of arrays is too short to be a data set of single samples.
# The most arrays of a list, and rows of each, that are examined, and the most values and columns among them.
_LOOKED_AT, _LOOKED_AT_VALUES, _LOOKED_AT_COLUMNS = 1024, 2**19, 32
_RELATED = 0.1  # A lower correlation among the rows of an array is too weak to tell a sample from a batch.


def _is_batch(data: Any, reader: Reader, name: Side) -> bool:
    """Whether `data` is a single batch."""
    if is_whole(data) or isinstance(data, Mapping) or are_images(reader, data):
        return True
    if not isinstance(data, Iterable):
        return isinstance(reader.access.key, str) and hasattr(data, reader.access.key)
    beside = reader.access.beside(name)
    if beside and isinstance(data, list | tuple) and len(data) > 1 and is_whole(data[0]):
        return _has_parts(data, beside, reader)
    return name != "real" and (_has_groups(data, reader) or are_samples(reader, data))


def _has_groups(data: Any, reader: Reader) -> bool:
    """Whether generated `data` has the real data's form, (samples, groups), rather than being several batches."""
    key = reader.access.groups
    if not (isinstance(key, int) or callable(key)) or not isinstance(data, list | tuple) or len(data) < 2:
        return False
    if not any(map(is_whole, data)) or not all(hasattr(item, "shape") or isinstance(item, list) for item in data):
        return False
    return _are_parts([item if hasattr(item, "shape") else np.asarray(item) for item in data])


def _are_parts(arrays: list[Any]) -> bool:
    if len({array.shape[0] for array in arrays}) > 1:
        return False
    # Several batches would agree in their shape and type. Two vectors of whole numbers agree too, but could be either,
    # and the real data's form then decides.
    forms = {(tuple(array.shape[1:]), "float" in str(getattr(array, "dtype", ""))) for array in arrays}
    are_two_whole_vectors = len(arrays) == 2 and forms == {((), False)}
    return len(forms) > 1 or are_two_whole_vectors


def _has_parts(data: Sequence[Any], beside: list[Key], reader: Reader) -> bool:
    """Whether `data` is one batch of samples and their other parts. If not, each item is a batch with those parts."""
    if any(isinstance(key, int) for key in beside):
        return True
    if type(data[0]) is not type(data[1]) or np.ndim(data[0]) != np.ndim(data[1]):
        return True
    # Samples and their conditions differ in width, whereas two batches would not.
    return reader.access.condition is not None and np.shape(data[0])[1:] != np.shape(data[1])[1:]


def _batch_source(data: Any, reader: Reader, name: Side) -> Source | None:
    if not _is_batch(data, reader, name):
        return None
    if isinstance(data, list | tuple) and is_picture(data[0]):  # All of them at once might not fit in memory.
        numbers, mode = torch.arange(len(data), device="cpu"), common_mode(data)

        def pictures(numbers: Tensor) -> Iterator[Any]:
            parts = (part.tolist() for part in numbers.split(reader.dataset_rows))
            return ([data[i].convert(mode) if mode else data[i] for i in part] for part in parts)

        return Source(pictures(numbers), numbers, pictures)
    batch = unpack(reader, data, name)

    def read(numbers: Tensor) -> Iterator[Batch]:
        return map(batch.rows, numbers.split(reader.rows_at_once(batch.samples)))

    return Source([batch], torch.arange(len(batch.samples), device="cpu"), read, batch)


def open_source(data: Any, reader: Reader, side: Side, in_run: bool = False) -> Source:
    """Opens data of any form but real recordings. `in_run` says whether a training run waits for the result."""
    if reader.access.windowing is not None:
        return Source(generated_windows(data, reader, in_run))
    source = packed_source(data, reader, side)
    if source.whole is not None:
        return source

    def unpacked(batches: Iterable[Any]) -> Iterator[Batch]:
        return (unpack(reader, batch, side) for batch in in_callers_precision(batches))

    read, is_endless = source.read, not (has_length(data) or has_length(source.batches))
    return Source(
        unpacked(source.batches), source.numbers, read and (lambda rows: unpacked(read(rows))), None, is_endless
    )


def open_batch(batch: Any, reader: Reader, asked: int | None) -> Iterable[Batch]:
    """Opens one generated batch of a training run. `asked` is the count that a sampler was given."""
    if reader.access.windowing is not None:
        return generated_windows(batch, reader, True, asked)
    return [unpack(reader, batch, "generated", asked)]


def packed_source(data: Any, reader: Reader, name: Side) -> Source:
    """Like `open_source`, but several batches stay as the user made them."""
    data = plain_hugging_face(data, reader.access.key)
    # Each function returns None for data that it does not handle. Data that none handles is an iterable of batches.
    for opener in (hugging_face_stream, loader_source, _batch_source):
        if (source := opener(data, reader, name)) is not None:
            return source
    if isinstance(data, str | bytes | os.PathLike) or not isinstance(data, Iterable):
        remedy = "Load the samples first" if reader.access.encoder is None else "Open the images with PIL.Image.open"
        raise TypeError(
            f"{name} must be a tensor, an array, a DataFrame, a Dataset, a DataLoader or an iterable of batches, "
            f"but got {type(data).__name__}. {remedy}."
        )
    if isinstance(data, list | tuple):
        if reader.access.encoder is not None:
            refuse_file_names(data, name)
        if name == "real":  # Once the shape of a real sample is known, a list has only one reading.
            return _list_source(data, reader)
    return Source(data)


def are_candidates(data: Any, reader: Reader) -> bool:
    """Whether `data` is a dict of several generators' samples. A dict with a key that the reader needs is one batch."""
    if not isinstance(data, Mapping) or len(data) < 2:
        return False
    access, schema = reader.access, reader.schema
    for key in (access.key, access.labels, access.condition):
        with suppress(LookupError, TypeError, AttributeError):
            if key is not None and (key(data) if callable(key) else data[key]) is not None:
                return False
    columns = schema.columns or (access.windowing.names if access.windowing is not None else ())
    is_numbers = access.windowing is None and schema.input_shape == [len(data)] and as_table(data) is not data
    return not is_numbers and set(map(str, data)).isdisjoint(columns)


def _list_source(items: Sequence[Any], reader: Reader) -> Source:
    """Opens a list of real arrays as batches, unless the arrays show that each is one sample, or a part of them all."""
    arrays = [_array_in(item, reader.access.key) for item in items]
    shapes = [tuple(getattr(array, "shape", ())) for array in arrays]
    if not all(shapes):
        return Source(items)
    _refuse_parts(items, shapes)
    if _are_plainly_batches(shapes, has_features=reader.access.features is not None):
        return Source(items)

    forms = set(shapes)
    some = _stacked(arrays, shapes)
    if len(forms) == 1 and some is not None and overlapping_dim(some) is not None:  # No two batches overlap.
        return packed_source(DataLoader(items, reader.dataset_rows), reader, "real")  # type: ignore[arg-type]
    found = f"real is a list of {len(items):,} arrays of {f'shape {shapes[0]}' if len(forms) == 1 else 'many lengths'}"
    remedy = (
        f"If each is one sample, {'stack' if len(forms) == 1 else 'pad them to one length and stack'} them. If each "
        "is a recording, pass window=. If they are batches, pass iter(real) to say so."
    )
    if some is not None and _has_inner_order(some):
        raise ValueError(f"{found}, and the rows within each are related, as those of a batch are not. {remedy}")
    reader.warnings.warn(f"{found}, and each is read as a batch. {remedy}", ListWarning)
    return Source(items)


def _refuse_parts(items: Sequence[Any], shapes: list[tuple[int, ...]]) -> None:
    are_floats = {"float" in str(getattr(item, "dtype", "float")) for item in items}
    if len(items) < _LONG_LIST and len(are_floats) > 1 and len({shape[0] for shape in shapes}) == 1:
        raise ValueError(
            "real is a list of floats and of integers. If they are the parts of a sample, such as images and their "
            "masks, join them with torch.cat(parts, 1). If they are batches, pass iter(real) to say so."
        )


def _are_plainly_batches(shapes: list[tuple[int, ...]], has_features: bool) -> bool:
    """The last batch of a list is often shorter, and `array_split` gives two lengths that differ by one."""
    if len({shape[0] for shape in shapes}) > 2 and max(map(len, shapes)) < 3 and not has_features:
        return False  # They may be sequences of any length.
    return len(shapes) < _LONG_LIST or (len(set(shapes[:-1])) == 1 and shapes[-1][0] < shapes[0][0])


def _stacked(arrays: list[Any], shapes: list[tuple[int, ...]]) -> Tensor | None:
    """Stacks the first rows of the first arrays on the CPU. Returns None if they are not arrays of similar rows."""
    length = min(sorted(shape[0] for shape in shapes)[len(shapes) // 2], _LOOKED_AT)
    count = min(_LOOKED_AT, max(_LOOKED_AT_VALUES // max(length * math.prod(shapes[0][1:]), 1), _LONG_LIST))
    long_enough = (array for array, shape in zip(arrays, shapes, strict=True) if shape[0] >= length)
    with suppress(TypeError, ValueError, RuntimeError):
        return torch.stack([as_tensor("real", array[:length]).cpu().double() for array in islice(long_enough, count)])
    return None


def _has_inner_order(stack: Tensor) -> bool:
    """Whether neighbouring rows of an array are alike, or a row's place in its array tells something about it."""
    count, length = stack.shape[:2]
    if length < 2:
        return False
    values = stack.reshape(count * length, -1).nan_to_num(0, 0, 0)
    ranks = (rank_shares(values[:, random_subset(values.shape[1], _LOOKED_AT_COLUMNS)]) - 0.5).view(count, length, -1)
    variance = ranks.square().mean().clamp(min=1e-12)
    neighbours, places = (ranks[:, 1:] * ranks[:, :-1]).mean() / variance, ranks.mean(0).square().mean() / variance
    return bool(neighbours > _RELATED + 4 / math.sqrt(count * (length - 1)) or places > _RELATED + 4 / count)


def _array_in(batch: Any, key: Any) -> Any:
    """Returns an array itself, or the one that a simple key finds. For anything else, the result has no shape."""
    if isinstance(batch, Mapping) and not callable(key):
        batch = batch.get(key)
    elif isinstance(batch, list | tuple) and batch and not all(getattr(item, "ndim", 0) for item in batch):
        batch = batch[0]  # A scalar label shows that this is one sample and not a batch.
    return None if hasattr(type(batch), "columns") else batch


def unpack(reader: Reader, batch: Any, side: Side, asked: int | None = None) -> Batch:
    """Splits a batch into its samples and other parts. `asked` is the sample count requested from a sampler."""
    access = reader.access
    batch = as_table(batch) if access.key is None else batch
    found = _find_samples(reader, batch, side, asked)
    found, present = unmasked(found, side, reader.schema, reader.warnings, droppable=asked is None)
    resized = _in_one_size(reader, found, side)
    pictures = isinstance(found, list | tuple) and bool(found) and is_picture(found[0])
    samples = as_samples(found if resized is None else resized, side)
    unpacked = _with_other_parts(reader, Batch(samples, pictures=pictures, resized=resized is not None), batch, side)
    if isinstance(samples, Frame):
        unpacked = _without_named_columns(reader, unpacked, samples)
    return unpacked if present is None else unpacked.rows(present)


def _find_samples(reader: Reader, batch: Any, side: Side, asked: int | None) -> Any:
    key = reader.access.key
    if are_images(reader, batch) or (side != "real" and are_samples(reader, batch, asked)):
        return batch
    if callable(key) and is_whole(batch) and _holds_more_than_samples(reader, batch, side):
        return key(batch)  # One array holds the samples and the rest side by side.
    return samples_in(batch, key, side, reader.warnings, reader.access.beside("real"))


def _with_other_parts(reader: Reader, unpacked: Batch, batch: Any, side: Side) -> Batch:
    access, count = reader.access, len(unpacked.samples)
    if access.labels is not None:
        labels = beside_samples(batch, access.labels, "labels", side)
        codes = label_codes(labels, side, reader.label_texts, reader.schema)
        unpacked = unpacked._replace(labels=codes, label_columns=labels.names if isinstance(labels, Frame) else None)
    if access.condition is not None:
        unpacked = unpacked._replace(condition=beside_samples(batch, access.condition, "condition", side))
    if access.groups is not None and side == "real":
        unpacked = unpacked._replace(groups=groups_in(batch, access.groups, side))
    for name in ("labels", "condition", "groups"):
        if (part := getattr(unpacked, name)) is not None and len(part) != count:
            raise ValueError(f"a batch of {side} has {count} samples and {len(part)} {name}. Give each one.")
    return unpacked


def _without_named_columns(reader: Reader, unpacked: Batch, frame: Frame) -> Batch:
    """The columns of the labels, the groups and the condition are no samples, but the user's functions get them."""
    named = {column for key in reader.access.beside("real") for column in columns_named(key)}
    samples = frame.select([column for column in frame.names if column not in named])
    return unpacked._replace(
        samples=samples, frame=frame if reader.access.extra_axes or reader.access.constraints else None
    )


def _in_one_size(reader: Reader, found: Any, side: Side) -> Tensor | None:
    """Resizes and stacks images of many shapes for an encoder. Returns None for any other samples."""
    encoder, form = reader.access.encoder, reader.access.images
    if encoder is None or (images := in_many_shapes(found, side)) is None:
        return None
    if form is not None and side != "real":
        for image in images:
            form.check_size(image, reader.warnings)
    return in_one_size(images, encoder._input_size if form is None else form.size)


def _holds_more_than_samples(reader: Reader, array: Any, side: Side) -> bool:
    """Whether the array has a condition or groups beside its samples. Generated ones may or may not have groups."""
    if callable(reader.access.condition):
        return True
    known = reader.schema.input_shape
    is_wider = known is not None and math.prod(np.shape(array)[1:]) > math.prod(known)
    return callable(reader.access.groups) and (side == "real" or is_wider)


def are_samples(reader: Reader, items: Any, asked: int | None = None) -> bool:
    """Whether `items` is a list of single samples: each has a sample's shape, or there are `asked` of them."""
    key, known = reader.access.key, reader.schema.input_shape
    if not _are_arrays(items) or reader.access.beside("generated") or isinstance(key, int) or callable(key):
        return False
    batched = known is not None and same_shape(tuple(items[0].shape[1:]), tuple(known))
    if len(items) == asked:
        return not (batched and items[0].shape[0] == asked)  # Else it is a tuple that starts with the samples.
    return not batched and all(list(item.shape) == known for item in items)


def are_images(reader: Reader, items: Any) -> bool:
    """Whether `items` is a list of single images for an encoder, each as an array."""
    return reader.access.encoder is not None and are_single_images(items)


def _are_arrays(items: Any) -> bool:
    return isinstance(items, list | tuple) and bool(items) and all(getattr(item, "ndim", 0) for item in items)
