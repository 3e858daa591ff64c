"""From a user's batch to blocks of features."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._common.checks import LIMITS, WarnOnce, check_callable
from .._common.storage import FORMAT
from .._common.tensors import as_float, as_tensor, same_shape
from ..warnings import AmbiguousDateWarning
from .batches import (
    Key,
    OnDisk,
    Samples,
    as_samples,
    as_table,
    check_key,
    columns_named,
    in_mode_of,
    is_picture,
    is_whole,
    samples_in,
    unmasked,
)
from .functions import run_features, signature
from .labels import condition_in, groups_in, labels_in
from .schema import Block, Schema
from .tables import Frame, TextCodes, encoded, learn_kinds

Side = Literal["real", "generated"]

BATCH_ROWS = 256  # For each call of `features` and each batch from a dataset: a size that most networks have room for.
_BLOCK_VALUES = 2**21  # Without features, a block is 16 MB as float64.
_TABLE_ROWS = 4096  # A table's block has at least so many, since each column costs a call,
_TABLE_VALUES = 2**24 + _TABLE_ROWS  # unless that is more values than 2,048 columns have.
# So much of a table in chunks is held at once, to tell its columns' kinds: up to 200,000 rows.
_FORESEEN_CELLS, _LEAST_COLUMNS, _FORESEEN_CHUNKS = 2**22, 20, 256


@dataclass(frozen=True)
class Access:
    """The user's ways into a batch. Stored state cannot hold them."""

    features: Callable[[Any], Any] | None = None
    key: Key = None
    labels: Key = None
    device: torch.device | None = None
    groups: Key = None
    condition: Key = None

    def __post_init__(self) -> None:
        check_callable("features", self.features, "features(batch)")
        for name in ("key", "labels", "groups", "condition"):
            check_key(name, getattr(self, name))

    def beside(self, side: Side) -> list[Key]:
        """The keys of what a batch holds beside its samples."""
        return [
            key for key in (self.labels, self.condition, self.groups if side == "real" else None) if key is not None
        ]


class Batch(NamedTuple):
    """The parts of a batch that matter."""

    samples: Samples
    beside: dict[str, Tensor]  # By the names of their fields in a `Block`.
    pictures: bool = False

    def rows(self, which: slice | Tensor) -> Batch:
        def take(part: Any) -> Any:
            return part[which.to(part.device) if torch.is_tensor(which) and torch.is_tensor(part) else which]

        return Batch(take(self.samples), {name: take(part) for name, part in self.beside.items()}, self.pictures)


@dataclass
class Reader:
    """Reads both sides alike, and holds them to the form of the first real rows."""

    access: Access
    schema: Schema = field(default_factory=lambda: Schema(edition=FORMAT))
    warnings: WarnOnce = field(default_factory=WarnOnce)
    texts: dict[str, TextCodes] = field(default_factory=dict)  # What the codes of each column stand for,
    label_texts: TextCodes = field(default_factory=TextCodes)  # and those of the labels.

    @property
    def computes_features(self) -> bool:
        """Whether what is compared comes from running `features` on tensors, as a network's features do."""
        return self.access.features is not None and self.schema.columns is None

    @property
    def runs_no_function(self) -> bool:
        """Whether a generated array is read without any of the user's code."""
        return self.access.features is None and self.access.labels is None and self.access.condition is None

    def without(self, columns: list[str]) -> Reader:
        """One that neither reads nor asks for these columns of a table."""
        return dataclasses.replace(self, schema=dataclasses.replace(self.schema, unused=columns))

    def signature(self, low: float, high: float) -> Tensor | None:
        """What `features` makes of a fixed random batch in this range. It shows whether the function has changed."""
        return signature(self.access.features, self.schema, low, high, self.access.device)

    def seen(self, column: str) -> dict[int, str]:
        """The texts of a column, by their codes."""
        return self.texts[column].seen if column in self.texts else {}

    def block_rows(self, width: int) -> int:
        """How many rows of so many values make a block."""
        return max(_BLOCK_VALUES // width, 1) if self.access.features is None else BATCH_ROWS

    def rows_at_once(self, samples: Samples) -> int:
        if not isinstance(samples, Frame) or self.access.features is not None:
            return self.block_rows(1 if isinstance(samples, Frame) else samples.shape[1:].numel())
        width = 2 * len(samples.names) + 1
        return max(self.block_rows(width), min(_TABLE_ROWS, _TABLE_VALUES // width))

    def are_samples(self, items: Any, asked: int | None = None) -> bool:
        """Whether a list of arrays holds single samples: it has their shape, or as many as were asked for."""
        key, known = self.access.key, self.schema.input_shape
        if not _are_arrays(items) or self.access.beside("generated") or isinstance(key, int) or callable(key):
            return False
        batched = known is not None and same_shape(tuple(items[0].shape[1:]), tuple(known))
        if len(items) == asked:
            return not (batched and len(items[0]) == asked)  # Else it is a tuple that starts with the samples.
        return not batched and all(list(item.shape) == known for item in items)

    def pick(self, batch: Any, side: Side, asked: int | None = None) -> Batch:
        if isinstance(batch, Batch):
            return batch
        key = self.access.key
        batch = as_table(batch) if key is None else batch
        if side != "real" and self.are_samples(batch, asked):
            found = batch
        elif callable(key) and any(map(callable, self._cut_out(side))) and is_whole(batch):
            found = key(batch)  # One array holds them side by side.
        else:
            found = samples_in(batch, key, side, self.warnings, self.access.beside(side))
        found, present = unmasked(found, side, self.schema, self.warnings, droppable=asked is None)
        samples, beside = as_samples(found, side), self._beside(batch, side)
        for name, part in beside.items():
            if len(part) != len(samples):
                raise ValueError(f"a batch of {side} has {len(samples)} samples and {len(part)} {name}. Give each one.")
        if isinstance(samples, Frame):
            samples = self._arranged(samples, side)
        picked = Batch(samples, beside, isinstance(found, list | tuple) and bool(found) and is_picture(found[0]))
        return picked if present is None else picked.rows(present)

    def infer_schema(self, batches: Iterable[Any]) -> Iterator[Any]:
        """The same real batches. If they are chunks of a table, many of them first decide how its columns are read."""
        source, ahead, cells = iter(batches), list[Batch](), 0
        for batch in source:
            ahead.append(picked := self.pick(batch, "real"))
            if not isinstance(picked.samples, Frame) or self.access.features is not None:
                break
            cells += len(picked.samples) * max(len(picked.samples.names), _LEAST_COLUMNS)
            if cells > _FORESEEN_CELLS or len(ahead) >= _FORESEEN_CHUNKS:
                break
        frames = [picked.samples for picked in ahead if isinstance(picked.samples, Frame)]
        if len(frames) > 1:
            self._learn_kinds(frames)
        return itertools.chain(ahead, source)

    def _learn_kinds(self, frames: list[Frame]) -> None:
        if ambiguous := learn_kinds(self.schema, frames):
            self.warnings.warn(
                f"day and month could be either way round in {', '.join(map(repr, ambiguous))}, which is read as "
                f"{self.schema.formats[ambiguous[0]]}. If that is wrong, parse it with pandas.to_datetime(…, format=).",
                AmbiguousDateWarning,
            )

    def _cut_out(self, side: Side) -> list[Key]:
        return [self.access.condition, self.access.groups if side == "real" else None]

    def _beside(self, batch: Any, side: Side) -> dict[str, Tensor]:
        access, found = self.access, {}
        if access.labels is not None:
            found["labels"] = labels_in(batch, access.labels, side, self.label_texts)
        if access.condition is not None:
            found["condition"] = condition_in(batch, access.condition, side, self.schema)
        if access.groups is not None and side == "real":
            found["groups"] = groups_in(batch, access.groups, side)
        return found

    def blocks(self, batch: Any, side: Side, asked: int | None = None) -> Iterator[Block]:
        """`asked` is the number of samples that a sampler was asked for."""
        if side != "real" and self.is_block(batch):  # The common case, which can spare the steps below.
            yield self.as_block(batch)
            return
        picked = self.pick(batch, side, asked)
        count, size = len(picked.samples), self.rows_at_once(picked.samples)
        for start in range(0, count, size):
            whole = count <= size and not isinstance(picked.samples, OnDisk)
            yield self._block(picked if whole else picked.rows(slice(start, start + size)), side)

    def _block(self, picked: Batch, side: Side) -> Block:
        part, features = picked.samples, self.access.features
        assert not isinstance(part, OnDisk)
        if isinstance(part, Tensor):
            part = self._oriented(part, side, picked.pictures)
        result = part if features is None else run_features(features, part, self.schema, self.access.device, side)
        block = self._flattened(result, side)
        if isinstance(part, Tensor):
            block.samples = part
        elif features is None:
            block.samples = block.values
        for name, beside in picked.beside.items():
            setattr(block, name, beside.to(block.values.device))
        return block

    @staticmethod
    def as_block(batch: Tensor) -> Block:
        """For a batch of which `is_block` holds."""
        batch = batch.detach() if batch.requires_grad else batch
        return Block(as_float(batch if batch.ndim == 2 else batch.reshape(batch.shape[0], -1)), samples=batch)

    def is_block(self, batch: Any) -> bool:
        """Whether a generated batch needs no more than flattening."""
        plain = self.runs_no_function and self.schema.kinds is None
        if not (plain and type(batch) is Tensor and batch.layout == torch.strided and not batch.is_nested):
            return False
        shape = batch.shape
        fits = bool(shape) and list(shape[1:]) == self.schema.shape and 0 < shape.numel() <= _BLOCK_VALUES
        return fits and batch.dtype.is_floating_point

    def _arranged(self, frame: Frame, side: Side) -> Samples:
        """Without what it holds beside the samples, and with the columns in the real frame's order."""
        schema, features = self.schema, self.access.features
        if beside := {column for key in self.access.beside("real") for column in columns_named(key)}:
            frame = frame.select([column for column in frame.names if column not in beside])
        if side == "real" and schema.shape is None and schema.columns is None:
            _check_width(frame)
            schema.columns = frame.names
            if features is None:
                self._learn_kinds([frame])
        if schema.columns is None:
            return as_tensor(side, frame.native)
        if features is None:
            return frame
        optional = schema.columns if schema.takes_frame else []
        return frame.select(list(frame.matched(schema.columns, optional, side).values()))

    def _oriented(self, part: Tensor, side: Side, pictures: bool) -> Tensor:
        """An image has no order of dimensions of its own, so it goes with either."""
        schema = self.schema
        if side == "real" and schema.input_shape is None:
            schema.input_shape, schema.pictures = list(part.shape[1:]), pictures
            schema.sample_dtype = str(part.dtype).removeprefix("torch.")
        if pictures and schema.pictures and schema.input_shape is not None:
            part = in_mode_of(part, schema.input_shape[0], side)
        may_be_turned = side != "real" and (pictures or schema.pictures) and part.ndim == 4
        if may_be_turned and list(part.shape[1:]) != schema.input_shape:
            moved = part.movedim(1, -1) if pictures else part.movedim(-1, 1)
            return moved if list(moved.shape[1:]) == schema.input_shape else part
        return part

    def _flattened(self, result: Tensor | Frame, side: Side) -> Block:
        schema = self.schema
        if isinstance(result, Frame) and schema.shape is None and schema.kinds is None:
            self._learn_kinds([result])
        if schema.kinds is not None:
            schema.shape = [len(schema.kinds)]
            return encoded(result, schema, self.texts, side)
        values = as_tensor(side, result.native) if isinstance(result, Frame) else result
        if schema.shape is None:
            schema.shape = list(values.shape[1:])
        if not same_shape(tuple(values.shape[1:]), schema.feature_shape):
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
        listed = " If real is a list of single samples, stack it." if shape[1:] == known else ""
        return (
            f"{side} samples have shape {shape}, but real samples have shape {known}. "
            f"Generate batches of shape ({wanted}), or pass features= to bring both to one shape.{listed}"
        )


def _are_arrays(items: Any) -> bool:
    return isinstance(items, list | tuple) and bool(items) and all(getattr(item, "ndim", 0) for item in items)


def _check_width(frame: Frame) -> None:
    if len(frame.names) > LIMITS["columns"]:
        raise ValueError(
            f"real has {len(frame.names):,} columns, but a table's limit is {LIMITS['columns']:,}. If its "
            "samples are the columns, transpose it. Else pass an array, which may have any width."
        )
