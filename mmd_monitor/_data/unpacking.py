"""Takes a user's batch apart. Whatever its form was, the result is a `Batch`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .._common.tensors import same_shape
from .batches import as_samples, as_table, beside_samples, columns_named, is_picture, is_whole, samples_in, unmasked
from .functions import Side
from .images import are_single_images, in_many_shapes, in_one_size
from .labels import groups_in, label_codes
from .reader import Batch, Reader
from .tables import Frame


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
