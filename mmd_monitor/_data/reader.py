"""Converts a user's batches to blocks of rows, by the schema of the real data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.checks import WarnOnce
from .._common.isolation import BatchLimit
from .._common.tensors import as_float, per_block, same_shape, take_rows
from .batches import Samples, Unloaded, columns_named, in_mode_of
from .functions import Access, Side, run_constraints, run_extra_axes, run_features, signature
from .images import ENCODED_ROWS, channels_first
from .labels import Conditions, encode_condition
from .schema import Block, Schema
from .tables import Frame, TextCodes, encoded, native_frame, with_categories

BATCH_ROWS = 256  # Rows per call of `features` and per batch from a dataset. Most networks have memory for this many.
_TABLE_ROWS = 4096  # The minimum rows in a table's block, since every block costs one call per column.
_TABLE_VALUES = 2**24 + _TABLE_ROWS  # Limits a block's memory. It overrides `_TABLE_ROWS` beyond 2,048 columns.


class Batch(NamedTuple):
    """A user's batch, taken apart."""

    samples: Samples
    labels: Tensor | None = None  # One code for each sample.
    groups: Tensor | None = None
    condition: Conditions | None = None
    # The table including its label and condition columns, for `extra_axes` and `constraints`.
    frame: Frame | None = None
    pictures: bool = False  # Whether the samples were PIL images.
    resized: bool = False  # Whether they were images of many sizes, and have been given one.
    label_columns: list[str] | None = None  # Their names, if the labels were a frame.
    # For windows that were cut from recordings. `Block` explains them.
    gaps: Tensor | None = None
    intervals: Tensor | None = None
    origins: Tensor | None = None

    def rows(self, which: slice | Tensor) -> Batch:
        def take(part: Any) -> Any:
            if part is None or isinstance(part, bool | list):
                return part
            if isinstance(which, Tensor) and isinstance(part, Tensor | np.ndarray):
                return take_rows(part, which) if isinstance(part, Tensor) else part[which.numpy()]
            return part[which]

        return Batch(*map(take, self))

    def copied(self) -> Batch:
        tensors: dict[str, Any] = {name: part.clone() for name, part in self._asdict().items() if torch.is_tensor(part)}
        return self._replace(**tensors)


@dataclass
class Reader:
    """Reads real and generated batches alike, by one schema."""

    access: Access
    schema: Schema = field(default_factory=Schema)
    warnings: WarnOnce = field(default_factory=WarnOnce)
    texts: dict[str, TextCodes] = field(default_factory=dict)  # For each column, the texts behind its codes.
    label_texts: TextCodes = field(default_factory=TextCodes)
    strays: dict[str, Any] = field(default_factory=dict)  # An unreadable generated cell of each column.
    examples: Tensor | None = None  # A few real samples, on which the `measuring` functions can safely be tried.
    limit: BatchLimit = field(default_factory=lambda: BatchLimit("features, extra_axes or constraints"))

    @property
    def computes_features(self) -> bool:
        """Whether the compared values are the output of `features` on tensors, such as a network's embeddings."""
        return self.access.features is not None and self.schema.columns is None

    @property
    def compares_cells(self) -> bool:
        """Whether the compared values are the cells of the user's table."""
        return self.schema.is_table and self.access.features is None

    @property
    def runs_no_function(self) -> bool:
        """Whether a generated array is read without any of the user's code."""
        return not self.access.has_functions and self.access.labels is None and self.access.condition is None

    def with_schema(self, **changes: Any) -> Reader:
        return dataclasses.replace(self, schema=dataclasses.replace(self.schema, **changes))

    def without_columns(self, unused: list[str]) -> Reader:
        """Returns a reader that leaves these columns out. Its schema keeps no cell of them, or of the groups."""
        private, schema = {*unused, *columns_named(self.access.groups)}, self.schema
        categories = {name: own for name, own in schema.categories.items() if name not in private}
        spellings = {name: own for name, own in schema.spellings.items() if name not in private}
        return self.with_schema(unused=unused, categories=categories, spellings=spellings)

    def signature(self, name: str, samples: Tensor) -> Tensor | None:
        """Returns the signature of one of the `Access.measuring` functions on these samples."""
        access, function = self.access, self.access.measuring[name]
        if name == "features":
            return signature(lambda x: run_features(function, x, self.schema, access.device, "real"), samples)
        return signature(lambda x: run_extra_axes({name: function}, x.clone, len(x), "real"), samples)

    def seen(self, column: str) -> dict[int, str]:
        """The texts of a column, by their codes."""
        return self.texts[column].seen if column in self.texts else {}

    @property
    def dataset_rows(self) -> int:
        """How many rows are taken from a dataset or given to `features` at a time. An encoder's may be large."""
        return BATCH_ROWS if self.access.encoder is None else ENCODED_ROWS

    def block_rows(self, width: int) -> int:
        """How many rows of `width` values make a block."""
        return per_block(8 * width) if self.access.features is None else self.dataset_rows

    def rows_at_once(self, samples: Samples) -> int:
        if not isinstance(samples, Frame) or self.access.features is not None:
            return self.block_rows(1 if isinstance(samples, Frame) else samples.shape[1:].numel())
        width = 2 * len(samples.names) + 1
        return max(self.block_rows(width), min(_TABLE_ROWS, _TABLE_VALUES // width))

    def _pixels(self, samples: Tensor | Frame, side: Side) -> Tensor | None:
        """Checks an encoder's images against the real ones, and returns `Block.pixels`."""
        if (form := self.access.images) is None:
            return None
        images = channels_first(samples, side)
        if side == "real":
            form.check_real(images)
        else:
            form.check_size(images, self.warnings)
            form.check_channels(images, self.warnings)
        return form.pixels(images)

    def split(self, batch: Batch, size: int | None = None) -> Iterator[Batch]:
        """Yields the batch in parts of `size` rows, or else of one block each, loaded into memory."""
        count, size = len(batch.samples), size or self.rows_at_once(batch.samples)
        for start in range(0, count, size):
            is_whole_batch = count <= size and not isinstance(batch.samples, Unloaded)
            yield batch if is_whole_batch else batch.rows(slice(start, start + size))

    def blocks(self, batches: Iterable[Batch], side: Side) -> Iterator[Block]:
        return (block for batch in batches for part in self.split(batch) for block in self.read_in_parts(part, side))

    def plain_block(self, batch: Any) -> Block | None:
        """The block of a generated batch that needs no more than flattening, which is the common case, or else None."""
        is_plain = self.runs_no_function and self.schema.kinds is None and self.access.windowing is None
        if not (is_plain and type(batch) is Tensor and batch.layout == torch.strided and not batch.is_nested):
            return None
        shape = batch.shape
        fits = bool(shape) and list(shape[1:]) == self.schema.shape and 0 < shape.numel() <= per_block(8)
        if not (fits and batch.dtype.is_floating_point):
            return None
        batch = batch.detach() if batch.requires_grad else batch
        return Block(as_float(batch if batch.ndim == 2 else batch.reshape(shape[0], -1)), samples=batch)

    def read_in_parts(self, part: Batch, side: Side) -> list[Block]:
        """Converts one part from `split` to a block, or to several if the user's functions run out of memory."""

        def read(size: int) -> list[Block]:
            blocks = [self.read(smaller, side) for smaller in self.split(part, size)]
            if not self.schema.is_table:
                return blocks
            # A wide table is read in long blocks, which saves calls. Shorter ones are quicker to work on.
            return [shorter for block in blocks for shorter in block.split(self.block_rows(block.width))]

        return self.limit.run(read, len(part.samples))

    def read(self, part: Batch, side: Side, features: Tensor | Frame | None = None) -> Block:
        """Converts one part from `split` to a block. Pass `features` if that function's result is already known."""
        samples, function = self._conformed(part, side), self.access.placed_features
        pixels = self._pixels(samples, side)
        if features is None:
            device = self.access.device
            features = samples if function is None else run_features(function, samples, self.schema, device, side)
        block = self._flattened(features, side)
        if isinstance(samples, Tensor):
            block.samples = samples
        elif function is None:
            block.samples = block.values

        device = block.values.device
        block.pixels = None if pixels is None else pixels.to(device)
        for name in ("labels", "groups", "gaps", "intervals", "origins"):
            if (own := getattr(part, name)) is not None:
                setattr(block, name, own.to(device))
        if part.condition is not None:
            block.condition = encode_condition(part.condition, self.schema, side).to(device)
        copy = functools.partial(self._users_copy, samples, part.frame, side)
        if self.access.extra_axes:
            block.extra = run_extra_axes(self.access.extra_axes, copy, len(block), side).to(device)
        if self.access.constraints:
            block.broken = run_constraints(self.access.constraints, copy, len(block), side).to(device)
        return block

    def _users_copy(self, samples: Tensor | Frame, frame: Frame | None, side: Side) -> Any:
        """Copies the samples for `extra_axes` and `constraints`, converted to the type and shape of the real ones."""
        schema = self.schema
        if isinstance(samples, Frame):
            assert frame is not None
            assert schema.given_columns is not None
            assert schema.library is not None
            names = frame.matched(schema.given_columns, schema.given_columns, side)
            return with_categories(frame.as_native(names, schema.library), schema.categories)
        if schema.columns and schema.library and samples.shape[1:].numel() == len(schema.columns):
            numbers = native_frame(samples.reshape(len(samples), -1), schema.columns, schema.library)
            return with_categories(numbers, schema.categories)
        if schema.input_shape is not None and same_shape(samples.shape[1:], tuple(schema.input_shape)):
            return samples.reshape(len(samples), *schema.input_shape).clone()
        return samples.clone()

    def _conformed(self, part: Batch, side: Side) -> Tensor | Frame:
        """The samples with their columns, or the dimensions of their images, in the order of the real ones."""
        samples, schema = part.samples, self.schema
        assert not isinstance(samples, Unloaded)
        if isinstance(samples, Frame):
            return self._conformed_table(samples, side)

        if part.pictures and schema.pictures and schema.input_shape is not None and self.access.encoder is None:
            samples = in_mode_of(samples, schema.input_shape[0], side)
        # A PIL image has no dimension order of its own, so it can match arrays with channels first or last.
        may_be_turned = side != "real" and (part.pictures or schema.pictures) and samples.ndim == 4
        if may_be_turned and list(samples.shape[1:]) != schema.input_shape:
            moved = samples.movedim(1, -1) if part.pictures else samples.movedim(-1, 1)
            return moved if list(moved.shape[1:]) == schema.input_shape else samples
        return samples

    def _conformed_table(self, samples: Frame, side: Side) -> Tensor | Frame:
        schema = self.schema
        if schema.columns is None:
            return samples.as_numbers(side)
        if self.access.features is None and schema.is_table:
            return samples
        optional = schema.columns if schema.takes_frame else []
        return samples.select(list(samples.matched(schema.columns, optional, side).values()))

    def _flattened(self, features: Tensor | Frame, side: Side) -> Block:
        if self.schema.is_table:
            return encoded(features, self.schema, self.texts, side, self.strays)
        values = features.as_numbers(side) if isinstance(features, Frame) else features
        if not same_shape(tuple(values.shape[1:]), self.schema.feature_shape):
            raise ValueError(self._wrong_shape(tuple(values.shape[1:]), side))
        return Block(as_float(values.reshape(len(values), -1)))

    def _wrong_shape(self, shape: tuple[int, ...], side: Side) -> str:
        known = self.schema.feature_shape
        if side == "real":
            return (
                f"one batch of real has samples of shape {known}, and another of shape {shape}. "
                "Pad or crop them to one shape. If real is a pair (samples, labels), pass only the samples."
            )
        if self.access.features is not None:
            return (
                f"{side} samples have features of shape {shape}, but real samples have features of "
                f"shape {known}. Generate samples of the same shape as the real ones."
            )
        wanted = ", ".join(["n", *map(str, known)]) if known else "n,"
        advice = " If real is a list of single samples, stack it." if shape[1:] == known else ""
        return (
            f"{side} samples have shape {shape}, but real samples have shape {known}. "
            f"Give the samples the shape ({wanted}), or compare their features.{advice}"
        )
