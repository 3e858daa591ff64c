"""Reads datasets, loaders and streams by row number, without disturbing the training that uses them."""

import copy
import inspect
import pickle
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from itertools import chain, islice
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    default_collate,
)

from .._common.checks import warn
from .batches import Key, collate, has_length, is_whole
from .functions import Side
from .images import are_image_rows
from .reader import BATCH_ROWS, Batch, Reader
from .schema import Block


class Source(NamedTuple):
    """Data of any type, opened for reading."""

    batches: Iterable[Any]  # One pass over all the data.
    numbers: Tensor | None = None  # The sorted row numbers, if the data can also be read by row number.
    read: Callable[[Tensor], Iterator[Any]] | None = None  # Yields the batches that hold the given rows.
    whole: Batch | None = None  # All the data as one batch, if it was given as one.
    may_be_endless: bool = False


def capped(blocks: Iterator[Block], cap: int) -> Iterator[Block]:
    left = cap
    for block in blocks:
        if left:
            yield block[:left]
        if len(block) > left:
            warn(f"real has no length, so only its first {cap:,} samples are used. max_stream= sets that cap.")
            return
        left -= len(block)


class Spool:
    """Buffers a stream's blocks in a file. The stream may be sorted by class, so held-out rows must span all of it."""

    def __init__(self, blocks: Iterator[Block], file: IO[bytes]) -> None:
        self._file, self._starts, groups = file, [0], []
        self._places: list[tuple[int, torch.device]] = []
        for block in blocks:
            groups += [] if block.groups is None else [block.groups.cpu()]
            self._places.append((file.tell(), block.values.device))
            try:
                pickle.dump(
                    {name: part.cpu().numpy() for name, part in block.bare().tensors().items()}, file, protocol=5
                )
            except OSError as error:
                raise OSError(
                    f"real can only be iterated, and buffering it in a temporary file failed after {len(self):,} "
                    f"samples: {error}. Point TMPDIR at a larger disk, or pass a Dataset, which needs no buffer."
                ) from error
            self._starts.append(len(self) + len(block))
        self.groups = torch.cat(groups) if groups else None

    def __len__(self) -> int:
        return self._starts[-1]

    def read(self, numbers: Tensor) -> Iterator[Block]:
        edges = torch.searchsorted(numbers, numbers.new_tensor(self._starts)).tolist()
        for (offset, device), first, start, end in zip(self._places, self._starts, edges, edges[1:], strict=False):
            if end > start:
                self._file.seek(offset)
                block = Block(**{name: torch.from_numpy(part) for name, part in pickle.load(self._file).items()})
                yield block[numbers[start:end] - first].to(device)


_NUMPY_AND_PYTHON_RNGS = (np.random.Generator, np.random.RandomState, random.Random)
# A longer list in a dataset is assumed to hold data rather than datasets or transforms, so it is not copied.
_SMALL = 64


def loader_source(data: Any, reader: Reader, name: Side) -> Source | None:
    if reader.access.encoder is not None and are_image_rows(data):
        data = DataLoader(data, batch_size=reader.dataset_rows)
    loader = _private_loader(data, reader.dataset_rows)
    if loader is None:
        return None
    numbers = _row_numbers(loader)
    if numbers is not None:
        return Source(_read_rows(loader, numbers), numbers, lambda part: _read_rows(loader, part))
    # An endless dataset may state the length of a nominal epoch.
    return Source(islice(loader, len(loader)) if has_length(loader) else loader)


def _private_loader(data: Any, batch_size: int) -> DataLoader[Any] | None:
    """Returns a private DataLoader over a dataset or loader, or None if `data` is neither."""
    if isinstance(data := _unwrapped(data), DataLoader):
        loader = _private_copy(data, {})
        loader.generator = None  # Workers then take their seeds from the global state, which we seed.
        if loader.persistent_workers:
            loader._iterator = None  # Those workers belong to the training.
        if loader.collate_fn is default_collate:
            loader.collate_fn = collate
        return loader
    indexable = isinstance(data, Sized) and hasattr(data, "__getitem__") and not isinstance(data, Mapping)
    # A Hugging Face dataset iterates over its rows, where another iterable yields batches.
    by_rows = any(kind.__module__.startswith("datasets.arrow_dataset") for kind in type(data).__mro__)
    if isinstance(data, Dataset) or (indexable and (by_rows or not (isinstance(data, Iterable) or is_whole(data)))):
        if not isinstance(data, IterableDataset | Sized):
            raise TypeError(f"{type(data).__name__} has no __len__. Add one, or pass an iterable of batches.")
        return DataLoader(_private_copy(data, {}), batch_size=batch_size, collate_fn=collate)
    return None


def _unwrapped(data: Any) -> Any:
    """Returns the plain loader inside an accelerate, Fabric or torchdata loader, which shards or keeps a position."""
    for name in ("base_dataloader", "_dataloader"):
        inner = getattr(data, "__dict__", {}).get(name)
        if isinstance(inner, DataLoader) and _comes_from(data, "accelerate", "lightning", "lightning_fabric"):
            return _unwrapped(inner)
    if not isinstance(data, DataLoader):
        return data
    parts = (data, data.dataset, data.batch_sampler, data.sampler)
    if not any(_comes_from(part, "accelerate", "torchdata") for part in parts):
        return data
    dataset, batches = data.dataset, data.batch_sampler
    if type(dataset).__name__ == "IterableDatasetShard":
        dataset = vars(dataset)["dataset"]
    if isinstance(dataset, IterableDataset):
        order: dict[str, Any] = {"batch_size": data.batch_size, "drop_last": data.drop_last}
    elif batches is None:
        order = {"sampler": _unsharded(data.sampler), "batch_size": None}
    else:
        order = {"batch_sampler": _unsharded(batches)}
    shared = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
    return DataLoader(dataset, **order, **{name: getattr(data, name) for name in shared})


def _unsharded(sampler: Any) -> Any:
    if _comes_from(sampler, "accelerate") and hasattr(sampler, "batch_sampler"):
        return _unsharded(sampler.batch_sampler)
    if type(sampler) is BatchSampler or (_comes_from(sampler, "torchdata") and isinstance(sampler, BatchSampler)):
        return BatchSampler(_unsharded(sampler.sampler), sampler.batch_size, sampler.drop_last)
    if _comes_from(sampler, "torchdata") and hasattr(sampler, "data_source"):
        return RandomSampler(sampler.data_source)
    return sampler


def _comes_from(value: Any, *packages: str) -> bool:
    return type(value).__module__.partition(".")[0] in packages


def _row_numbers(loader: DataLoader[Any]) -> Tensor | None:
    """The dataset rows that the loader draws from, sorted, or None if it can only be iterated.

    Shuffling, sharding over ranks and `drop_last` are ignored, so that every process and every run
    finds the same rows. A sampler that selects or weights rows is drawn for one epoch.
    """
    dataset = loader.dataset
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        return None
    if loader.batch_sampler is None or type(loader).__iter__ is not DataLoader.__iter__:
        return None
    batches: Any = loader.batch_sampler
    plain = type(batches) is BatchSampler
    sampler = batches.sampler if plain else batches
    if isinstance(sampler, DistributedSampler):
        # Lightning shards a custom sampler by wrapping it as the dataset of a DistributedSampler.
        sampler = getattr(sampler.dataset, "_sampler", sampler)
    if isinstance(sampler, SequentialSampler | RandomSampler | DistributedSampler):
        return torch.arange(len(dataset), device="cpu")
    if not hasattr(sampler, "__len__"):  # The sampler is endless, as in many GAN code bases.
        return torch.arange(len(dataset), device="cpu")
    drawn = islice(sampler, len(sampler))
    rows = list(drawn if plain else chain.from_iterable(drawn))
    if not all(hasattr(row, "__index__") for row in rows):
        return None
    return torch.tensor(sorted(map(int, rows)), dtype=torch.int64, device="cpu")


def _read_rows(loader: DataLoader[Any], rows: Tensor) -> Iterator[Any]:
    """Yields the given rows of the loader's dataset, collated as the loader collates them."""
    batches = [part.tolist() for part in rows.split(loader.batch_size or BATCH_ROWS)]
    workers = loader.num_workers if len(batches) > 1 else 0
    yield from DataLoader(
        loader.dataset,
        batch_sampler=batches,
        collate_fn=loader.collate_fn,
        num_workers=workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context if workers else None,
    )


def _private_copy(value: Any, duplicates: dict[int, Any]) -> Any:
    """Returns a copy that has its own random generators and counters, but shares the data with the original."""
    if id(value) in duplicates:
        return duplicates[id(value)]
    duplicate = value
    if isinstance(value, torch.Generator):
        duplicate = torch.Generator(value.device).set_state(value.get_state())
    elif isinstance(value, _NUMPY_AND_PYTHON_RNGS) and not isinstance(value, random.SystemRandom):
        duplicate = copy.deepcopy(value)
    elif type(value) in (list, tuple) and len(value) <= _SMALL:
        return type(value)(_private_copy(item, duplicates) for item in value)
    elif _may_hold_state(value):
        duplicate = duplicates[id(value)] = object.__new__(type(value))
        vars(duplicate).update({name: _private_copy(item, duplicates) for name, item in vars(value).items()})
    duplicates[id(value)] = duplicate
    return duplicate


def _may_hold_state(value: Any) -> bool:
    """Whether `value` is a loader, dataset, sampler or transform that can be cloned by copying its attributes."""
    kind = type(value)
    if not hasattr(value, "__dict__") or inspect.isroutine(value) or isinstance(value, type | nn.Module):
        return False
    # A copy's finaliser could close a file that the original still needs.
    if hasattr(kind, "__del__") or kind.__new__ is not object.__new__ or getattr(kind, "__slots__", None):
        return False
    is_dataset = hasattr(kind, "__getitem__") and not isinstance(value, Iterable)
    return isinstance(value, DataLoader | Dataset | Sampler) or is_dataset or callable(value)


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
