"""From a user's batch to blocks of features."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import LIMITS, check_callable, warn
from .._mistakes import Mistakes
from .._tensors import as_float, as_tensor, same_shape
from . import features as running
from .fields import Key, check_key, labels_in, samples_in
from .profile import Profile
from .samples import OnDisk, Samples, as_samples, is_picture
from .streams import Block
from .tables import Frame, Texts, encoded

BATCH_ROWS = 256  # Rows for each call of `features`, and for each batch read from a dataset.
_BLOCK_VALUES = 2**21  # Without features, a block is 16 MB as float64.
_TABLE_ROWS = 4096  # A table's block has at least so many, since each column costs a call,
_TABLE_VALUES = 2**24 + _TABLE_ROWS  # unless that is more values than 2,048 columns have.


class Picked(NamedTuple):
    """The parts of a batch that matter."""

    samples: Samples
    labels: Tensor | None
    pictures: bool = False

    def rows(self, which: slice | Tensor) -> Picked:
        def take(part: Any) -> Any:
            return part[which.to(part.device) if torch.is_tensor(which) and torch.is_tensor(part) else which]

        return Picked(take(self.samples), None if self.labels is None else take(self.labels), self.pictures)


class Encoder:
    """Reads both sides alike, and holds them to what it first saw of the real one.

    A block's values are the flattened features, then a table's blanks, then the label's code.
    """

    def __init__(self, features: Callable[[Any], Any] | None, key: Key, device: Any, labels: Key = None) -> None:
        check_callable("features", features, "features(batch)")
        check_key("key", key)
        check_key("labels", labels)
        self.features, self.key, self.labels = features, key, labels
        self.device = None if device is None else torch.device(device)
        self.real, self.mistakes = Profile(), Mistakes()
        self.label_texts, self.texts = Texts(), dict[str, Texts]()

    def like(self, real: Profile) -> Encoder:
        """An encoder with the same functions, for other real data."""
        twin = Encoder(self.features, self.key, self.device, self.labels)
        twin.real, twin.mistakes = dataclasses.replace(real), self.mistakes
        twin.label_texts, twin.texts = self.label_texts, self.texts
        return twin

    def block_rows(self, samples: Samples) -> int:
        if isinstance(samples, Frame):
            width = 2 * len(samples.names) + 1
            rows = max(_BLOCK_VALUES // width, min(_TABLE_ROWS, _TABLE_VALUES // width))
        else:
            rows = max(_BLOCK_VALUES // samples.shape[1:].numel(), 1)
        return rows if self.features is None else BATCH_ROWS

    def are_samples(self, items: Any, asked: int | None = None) -> bool:
        """Whether a list of arrays holds single samples: it has their shape, or as many as were asked for."""
        if not (isinstance(items, list | tuple) and items and all(getattr(item, "ndim", 0) for item in items)):
            return False
        if self.labels is not None or isinstance(self.key, int) or callable(self.key):
            return False
        shapes, known = {tuple(item.shape) for item in items}, self.real.input_shape
        batched = known is not None and same_shape(tuple(items[0].shape[1:]), tuple(known))
        if len(items) == asked:
            return not (batched and len(items[0]) == asked)  # Else it is a tuple that starts with the samples.
        return not batched and known is not None and shapes == {tuple(known)}

    def pick(self, batch: Any, name: str, asked: int | None = None) -> Picked:
        if isinstance(batch, Picked):
            return batch
        whole = name != "real" and self.are_samples(batch, asked)
        found = batch if whole else samples_in(batch, self.key, name, self.mistakes, self.labels is not None)
        samples = as_samples(found, name)
        labels = None if self.labels is None else labels_in(batch, self.labels, name, self.label_texts)
        if labels is not None and len(labels) != len(samples):
            raise ValueError(f"a batch of {name} has {len(samples)} samples and {len(labels)} labels. Give each one.")
        if isinstance(samples, Frame):
            samples = self._arranged(samples, name)
        return Picked(samples, labels, isinstance(found, list | tuple) and bool(found) and is_picture(found[0]))

    def __call__(self, batch: Any, name: str, asked: int | None = None) -> Iterator[Block]:
        if name != "real" and self._is_block(batch):  # The common case, which can spare the steps below.
            yield Block(as_float((batch := batch.detach()).reshape(batch.shape[0], -1)), tuple(batch.shape[1:]), batch)
            return
        picked = self.pick(batch, name, asked)
        rows = self.block_rows(picked.samples)
        for start in range(0, len(picked.samples), rows):
            cut = len(picked.samples) > rows or isinstance(picked.samples, OnDisk)
            part, labels, pictures = picked.rows(slice(start, start + rows)) if cut else picked
            assert not isinstance(part, OnDisk)
            if isinstance(part, Tensor):
                part = self._noted(part, name, pictures)
            result = part if self.features is None else running.apply(self.features, part, self.real, self.device, name)
            values, shape = self._flat(result, name)
            if isinstance(part, Frame) and self.features is None:
                part = values[:, : shape[0]]
                self.real.observe(part) if name == "real" else None
            if labels is not None:
                values = torch.cat([values, labels.to(values)[:, None]], 1)
            yield Block(values, shape, part if isinstance(part, Tensor) else None)

    def _is_block(self, batch: Any) -> bool:
        plain = self.features is None and self.labels is None and self.real.kinds is None
        if not (plain and type(batch) is Tensor and batch.dtype.is_floating_point and not batch.is_nested):
            return False
        shape = batch.shape
        return bool(shape) and list(shape[1:]) == self.real.shape and 0 < shape.numel() <= _BLOCK_VALUES

    def _arranged(self, frame: Frame, name: str) -> Samples:
        """Without its labels, and with the columns in the real frame's order."""
        real = self.real
        if isinstance(self.labels, str | int):
            frame = frame.select([column for column in frame.names if column != str(self.labels)])
        if name == "real" and real.shape is None and real.columns is None:
            if len(frame.names) > LIMITS["columns"]:
                raise ValueError(
                    f"real has {len(frame.names):,} columns, but a table's limit is {LIMITS['columns']:,}. If its "
                    "samples are the columns, transpose it. Else pass an array, which may have any width."
                )
            real.columns = frame.names
            real.kinds = frame.kinds() if self.features is None else None
        if real.columns is None:
            return as_tensor(name, frame.native)
        if self.features is None:
            return frame
        return frame.select(list(frame.matched(real.columns, real.columns * real.takes_frame, name).values()))

    def _noted(self, part: Tensor, name: str, pictures: bool) -> Tensor:
        real = self.real
        if name == "real":
            if real.input_shape is None:
                real.input_shape, real.pictures = list(part.shape[1:]), pictures
                real.sample_dtype = str(part.dtype).removeprefix("torch.")
                if self.features is None and part.dtype == torch.int64 and part.abs().max() > 2**53:
                    warn("real holds integers beyond 2⁵³, which float64 rounds. Subtract one offset from both sides.")
            real.observe(part)
        elif (pictures or real.pictures) and part.ndim == 4 and list(part.shape[1:]) != real.input_shape:
            # An image has no order of dimensions of its own, so it goes with either.
            moved = part.movedim(1, -1) if pictures else part.movedim(-1, 1)
            return moved if list(moved.shape[1:]) == real.input_shape else part
        return part

    def _flat(self, result: Tensor | Frame, name: str) -> tuple[Tensor, tuple[int, ...]]:
        real = self.real
        if isinstance(result, Frame) and real.shape is None and real.kinds is None:
            real.kinds = result.kinds()
        if real.kinds is not None:
            real.shape = [len(real.kinds)]
            return encoded(result, real.kinds, real.unused, self.texts, name), (len(real.kinds),)
        block = as_tensor(name, result.native) if isinstance(result, Frame) else result
        self._check_shape(shape := tuple(block.shape[1:]), name)
        return as_float(block.reshape(len(block), -1)), shape

    def _check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if self.real.shape is None:
            self.real.shape = list(shape)
        known = tuple(self.real.shape)
        if same_shape(shape, known):
            return
        if name == "real":
            raise ValueError(
                f"one batch of real has samples of shape {known}, and another of shape {shape}. "
                "Pad or crop them to one shape. If real is a pair (samples, labels), pass only the samples."
            )
        if self.features is not None:
            raise ValueError(
                f"{name} samples have features of shape {shape}, but real samples have features of "
                f"shape {known}. Generate samples of the same shape as the real ones."
            )
        wanted = ", ".join(["n", *map(str, known)]) if known else "n,"
        listed = " If real is a list of single samples, stack it." * (shape[1:] == known)
        raise ValueError(
            f"{name} samples have shape {shape}, but real samples have shape {known}. "
            f"Generate batches of shape ({wanted}), or pass features= to bring both to one shape.{listed}"
        )
