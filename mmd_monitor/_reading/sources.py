"""Opens arrays, tables, data sets, loaders and iterables as a source of batches."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.tensors import is_scipy_sparse
from ..warnings import ListWarning
from .batches import Key, as_table, common_mode, is_picture, is_whole
from .functions import Side
from .images import refuse_file_names
from .loaders import Source, has_length, loader_source
from .reader import Batch, Reader

_LONG_LIST = 20  # A shorter list of arrays is too short to be a data set of single samples.
_CELLS = ("Value", "ClassLabel")


def _is(data: Any, name: str) -> bool:
    return any(kind.__name__ == name and kind.__module__.startswith("datasets.") for kind in type(data).__mro__)


def plain_hugging_face(data: Any, key: Key) -> Any:
    """Prepares a Hugging Face `Dataset` for reading, and returns any other data unchanged.

    A dataset of several scalar columns becomes an Arrow table. Any other gets a format whose rows can be collated.
    """
    if not _is(data, "Dataset") or data.format["type"] == "custom":
        return data
    columns = data.column_names if data.format["output_all_columns"] else data.format["columns"] or data.column_names
    if key is None and len(columns) > 1 and all(type(data.features[name]).__name__ in _CELLS for name in columns):
        return data.with_format("arrow")[:].select(columns)
    return data.with_format(None) if data.format["type"] in ("pandas", "arrow", "polars") else data


def hugging_face_stream(data: Any, reader: Reader, name: Side) -> Source | None:
    """Opens a Hugging Face `IterableDataset` on which `batch()` was called. Returns None for other data.

    Such a dataset yields batches instead of rows, and only its private attributes show that.
    """
    if not _is(data, "IterableDataset"):
        return None
    step = getattr(data, "_ex_iterable", None)
    while step is not None:
        function = getattr(step, "function", None)
        function = getattr(function, "func", function)
        is_theirs = getattr(function, "__module__", "").startswith("datasets.")
        if is_theirs and getattr(function, "__name__", "").lstrip("_").startswith("batch"):
            return Source(copy.copy(data))  # Iterating changes the dataset's position, which a checkpoint may store.
        step = getattr(step, "ex_iterable", None)
    return None


def _is_batch(data: Any, reader: Reader, name: Side) -> bool:
    """Whether `data` is a single batch."""
    if is_whole(data) or isinstance(data, Mapping) or reader.are_images(data):
        return True
    if not isinstance(data, Iterable):
        return isinstance(reader.access.key, str) and hasattr(data, reader.access.key)
    beside = reader.access.beside(name)
    if beside and isinstance(data, list | tuple) and len(data) > 1 and is_whole(data[0]):
        return _has_parts(data, beside, reader)
    return name != "real" and (_has_groups(data, reader) or reader.are_samples(data))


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
    batch = reader.unpack(data, name)

    def read(numbers: Tensor) -> Iterator[Batch]:
        return map(batch.rows, numbers.split(reader.rows_at_once(batch.samples)))

    return Source([batch], torch.arange(len(batch.samples), device="cpu"), read, batch)


# Each function returns None for data that it does not handle. Data that none handles is an iterable of batches.
_OPENERS: tuple[Callable[[Any, Reader, Side], Source | None], ...] = (hugging_face_stream, loader_source, _batch_source)


def batches_of(data: Any, reader: Reader, name: Side) -> Iterable[Any]:
    """Returns the batches of data of any supported type."""
    return source_of(data, reader, name).batches


def source_of(data: Any, reader: Reader, name: Side) -> Source:
    data = plain_hugging_face(data, reader.access.key)
    for opener in _OPENERS:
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
        _check_list(data, reader, name)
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


def file_names(data: Any) -> list[str]:
    """Returns the file name of each sample, relative to the folder that holds them all. It is empty if there are none.

    PIL images that were opened from files have names, and so do datasets like torchvision's `ImageFolder`.
    """
    paths = _paths_in(data)
    if not paths or len(paths) != len(data) or not all(path and isinstance(path, str | os.PathLike) for path in paths):
        return []
    names = [os.fspath(path).replace(os.sep, "/") for path in paths]
    folder, last = min(names).rpartition("/")[0], max(names)  # What these two share, all share.
    while folder and not last.startswith(f"{folder}/"):
        folder = folder.rpartition("/")[0]
    return [name.removeprefix(f"{folder}/") for name in names]


def _paths_in(data: Any) -> list[Any]:
    if isinstance(data, list | tuple):
        return [getattr(image, "filename", None) for image in data] if data and is_picture(data[0]) else []
    pairs = getattr(data, "__dict__", {}).get("samples")
    if not (isinstance(pairs, list) and has_length(data)):
        return []
    return [pair[0] for pair in pairs if isinstance(pair, tuple) and pair]


def _check_list(items: Sequence[Any], reader: Reader, name: Side) -> None:
    """Warns if a list that is about to be read as batches may be meant as samples, or as the parts of a sample."""
    shapes = [_shape(item, reader.access.key) for item in items]
    lengths = {shape[0] for shape in shapes if shape}
    # The last batch of a list is often shorter, and `array_split` gives two lengths that differ by one.
    is_ragged = all(shapes) and len(lengths) > 2 and max(map(len, shapes)) < 3 and reader.access.features is None
    if is_ragged and (name == "real" or len(items) >= _LONG_LIST):
        reader.warnings.warn(
            f"{name} is a list of {len(shapes):,} arrays of different lengths, and each is read as a batch, so the "
            "order of its rows is not watched. If each is one sequence, pass window= the number of steps to compare "
            f"at a time. If they are batches, pass iter({name}) to say so.",
            ListWarning,
            name,
        )
        return
    if len(items) < _LONG_LIST:
        _check_short_list(items, reader, name)
        return
    if not all(shapes) or (len(set(shapes[:-1])) == 1 and shapes[-1][0] < shapes[0][0]):
        return  # Only a list of batches ends in a short one.
    reader.warnings.warn(
        f"{name} is a list of {len(shapes):,} arrays of shape {shapes[0]}, and each is read as a batch. If each "
        f"is one sample, {'stack' if len(set(shapes)) == 1 else 'pad them to one length and stack'} them. If "
        f"each is a recording, pass window=. If they are batches, pass iter({name}) to say so.",
        ListWarning,
        name,
    )


def _check_short_list(items: Sequence[Any], reader: Reader, name: Side) -> None:
    are_floats = {"float" in str(getattr(item, "dtype", "float")) for item in items}
    if len(are_floats) > 1 and len({item.shape[0] if is_scipy_sparse(item) else len(item) for item in items}) == 1:
        reader.warnings.warn(
            f"{name} is a list of floats and of integers, and each item is read as a batch of samples. If they are "
            "the parts of a sample, such as images and their masks, join them with torch.cat(parts, 1).",
            ListWarning,
        )


def _shape(batch: Any, key: Any) -> tuple[int, ...]:
    """The shape of an array, or of the one that a simple key finds. Empty for anything else."""
    if isinstance(batch, Mapping) and not callable(key):
        batch = batch.get(key)
    elif isinstance(batch, list | tuple) and batch and not all(getattr(item, "ndim", 0) for item in batch):
        batch = batch[0]  # A scalar label shows that this is one sample and not a batch.
    return () if hasattr(type(batch), "columns") else tuple(getattr(batch, "shape", ()))
