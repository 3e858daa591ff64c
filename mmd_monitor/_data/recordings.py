"""Reads recordings, in any form that a user holds them, into one long array of steps."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import PackedSequence, unpack_sequence

from .._common.checks import OptionError, listed, warn
from .._common.isolation import in_callers_precision
from .._common.tensors import as_float, as_tensor, indices, take_rows
from ..warnings import WindowWarning
from .batches import (
    Transposed,
    Unstacked,
    as_samples,
    as_table,
    beside_samples,
    collate,
    columns_named,
    has_length,
    is_whole,
    samples_in,
)
from .functions import Side
from .labels import groups_in, label_codes
from .loaders import loader_source, plain_hugging_face
from .reader import Reader
from .schema import Schema, Windowing
from .tables import LARGEST, Frame, encoded, with_column_kinds


@dataclass
class Recordings:
    """Recordings that are joined end to end. A step is one row of `values`, and NaN in it marks a gap."""

    values: Tensor  # (steps, channels)
    lengths: Tensor  # (recordings,), on the CPU.
    times: Tensor | None = None  # (steps,), in float64 on the CPU.
    positions: Tensor | None = None  # (steps,): each step's row in the user's table, if the rows had to be sorted.
    # What comes with the recordings. Each has one entry for each step, or else one for each recording.
    labels: Tensor | None = None
    condition: Tensor | np.ndarray | None = None
    subjects: Tensor | None = None  # One code for each recording, if `groups` says whose it is.

    @property
    def firsts(self) -> Tensor:
        """The first step of each recording."""
        return self.lengths.cumsum(0) - self.lengths

    def window_count(self, window: int) -> int:
        """How many windows of this length fit into the recordings, at all offsets."""
        return int((self.lengths - window + 1).clamp(min=0).sum())

    def recording_of(self, steps: Tensor) -> Tensor:
        return torch.searchsorted(self.lengths.cumsum(0), steps, right=True)

    def position_of(self, steps: Tensor) -> Tensor:
        """Where these steps are in the data as the user gave it."""
        return steps if self.positions is None else self.positions[steps]

    def beside(self, part: Any, steps: Tensor) -> Any:
        """Returns the entries of `labels` or `condition` for windows that start at these steps."""
        if part is None:
            return None
        rows = steps if len(part) == len(self.values) else self.recording_of(steps)
        return take_rows(part, rows) if isinstance(part, Tensor) else part[rows.numpy()]

    @classmethod
    def join(cls, parts: list[Recordings]) -> Recordings:
        if len(parts) == 1:
            return parts[0]
        if len({part.values.dtype for part in parts}) > 1:
            parts = [dataclasses.replace(part, values=as_float(part.values)) for part in parts]
        if any(part.positions is not None for part in parts):
            ends = itertools.accumulate(len(part.values) for part in parts)
            parts = [part._with_positions_up_to(end) for part, end in zip(parts, ends, strict=True)]

        def joined(fields: tuple[Any, ...]) -> Any:
            if any(field is None for field in fields):
                return None
            if isinstance(fields[0], np.ndarray):
                return np.concatenate(fields)
            return torch.cat([field.to(fields[0].device) for field in fields])

        return cls(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))

    def _with_positions_up_to(self, end: int) -> Recordings:
        own = self.position_of(torch.arange(len(self.values), device="cpu"))
        return dataclasses.replace(self, positions=own + end - len(own))


class RecordingReader:
    """Reads the recordings of one side.

    Args:
        in_run: Whether a training run waits for the result. Wrong generated times are then a fault, and no error.
        asked: The count that a sampler was given.

    Attributes:
        windowing: The reader's, completed by what the first real recordings have shown.
    """

    def __init__(self, reader: Reader, side: Side, in_run: bool = False, asked: int | None = None) -> None:
        assert reader.access.windowing is not None
        self.windowing: Windowing = reader.access.windowing
        self._reader, self._access, self._side, self._in_run, self._asked = reader, reader.access, side, in_run, asked

    def read(self, data: Any, most_steps: int) -> Recordings:
        """Reads all of `data`. An iterable without a length may be endless, so only `most_steps` are read from it."""
        parts, steps, is_endless = [], 0, isinstance(data, Iterable) and not has_length(data)
        for part in self._parts(plain_hugging_face(data, self._access.key)):
            parts.append(part)
            steps += max(len(part.values), 1)
            if is_endless and steps > most_steps:
                remedy = "max_stream= sets that cap" if self._side == "real" else "Pass a list to have all of it read"
                warn(f"{self._side} has no length, so only its first {steps:,} steps are used. {remedy}.")
                break
        if not parts:
            raise ValueError(f"{self._side} holds no recordings. Pass at least one.")
        return Recordings.join(parts)

    def _parts(self, data: Any) -> Iterator[Recordings]:
        if (source := loader_source(data, self._reader, self._side)) is not None:
            for batch in in_callers_precision(source.batches):
                yield self._batch(batch, is_stacked=True)
        elif isinstance(data, list | tuple | Mapping | PackedSequence) or is_whole(data):
            yield self._batch(data, is_stacked=None)
        elif isinstance(data, str | bytes | os.PathLike) or not isinstance(data, Iterable):
            raise TypeError(
                f"{self._side} must be a recording, a list of recordings or a table, but got {type(data).__name__}. "
                "Load the recordings first."
            )
        else:
            for item in in_callers_precision(data):
                part = self._batch(item, is_stacked=None)
                yield dataclasses.replace(part, values=part.values.clone())  # A stream may reuse its memory.

    def _batch(self, batch: Any, is_stacked: bool | None) -> Recordings:
        """`is_stacked` says whether an array's first dimension counts recordings. None leaves that to its shape."""
        access = self._access
        if isinstance(batch, list | tuple) and batch and _is_row(batch[0]):
            batch, is_stacked = collate(list(batch)), True
        batch = as_table(batch) if access.key is None else batch
        if (frame := Frame.of(batch)) is not None:
            return self._table(frame)
        if not self._has_parts(batch, bool(is_stacked)):
            found = batch
        elif access.key is None and isinstance(batch, list | tuple):
            found = batch[0]
        else:
            found = samples_in(batch, access.key, self._side, self._reader.warnings, access.beside("real"))
        recordings = self._samples(found, is_stacked)
        if isinstance(found, list | tuple) and found and Frame.of(found[0]) is not None:
            return recordings  # Each table has its own labels and condition.
        recordings = self._with_labels_and_condition(recordings, batch)
        if self._side == "real" and access.groups is not None and found is not batch:
            recordings.subjects = groups_in(batch, access.groups, self._side)
        self._check_counts(recordings)
        return recordings

    def _check_counts(self, recordings: Recordings) -> None:
        count, steps = len(recordings.lengths), len(recordings.values)
        for name, part in (
            ("labels", recordings.labels),
            ("conditions", recordings.condition),
            ("groups", recordings.subjects),
        ):
            if part is not None and len(part) not in ((count,) if name == "groups" else (count, steps)):
                raise ValueError(
                    f"{self._side} has {len(part):,} {name}, but the number of its recordings is {count:,}. Give one "
                    f"for each recording, or pass a table with a column of {name}."
                )

    def _has_parts(self, batch: Any, is_collated: bool) -> bool:
        """Whether `batch` holds recordings and other parts, such as their labels, and is no plain list of them."""
        if is_whole(batch) or isinstance(batch, Transposed) or not isinstance(batch, list | tuple) or not batch:
            return isinstance(batch, Mapping)
        if any(isinstance(key, int) or callable(key) for key in [self._access.key, *self._access.beside(self._side)]):
            return True
        # Each part has one entry for each recording.
        is_aligned = all(_depth(part) and len(part) == len(batch[0]) for part in batch)
        return is_aligned and (is_collated or _depth(batch[0]) > _depth(batch[-1]))

    def _samples(self, found: Any, is_stacked: bool | None) -> Recordings:
        if (frame := Frame.of(found)) is not None:
            return self._table(frame)
        self._check_index(found)
        if isinstance(found, PackedSequence):
            found = unpack_sequence(found)
        elif isinstance(found, Tensor) and found.is_nested:
            found = found.unbind()
        elif isinstance(found, Transposed):
            found = as_samples(found, self._side)
        is_list = isinstance(found, list | tuple) and (isinstance(found, Unstacked) or _depth(found) > 1)
        if is_list or (isinstance(found, np.ndarray) and found.dtype.hasobject and _depth(found[0])):
            return Recordings.join([self._samples(item, is_stacked=False) for item in found])
        if isinstance(found, np.ma.MaskedArray):
            found = np.ma.filled(found.astype(np.result_type(found.dtype, np.float32)), math.nan)
        array = self._as_stack(as_tensor(self._side, found), is_stacked)
        lengths = torch.full((len(array),), array.shape[1], device="cpu")
        return Recordings(array.reshape(-1, array.shape[2]), lengths)

    def _as_stack(self, array: Tensor, is_stacked: bool | None) -> Tensor:
        """Returns the array shaped (recordings, steps, channels)."""
        shape, channels = tuple(array.shape), self.windowing.channels
        if array.ndim > 3:
            raise ValueError(
                f"{self._side} has the shape {shape}, but a recording has the shape (steps,) or (steps, "
                "channels). Flatten the values of each step into channels."
            )
        if array.ndim == 2 and is_stacked is None:
            is_stacked = self._counts_recordings(*shape)
        is_flat = array.ndim == 1 or (array.ndim == 2 and bool(is_stacked))
        stack = array[..., None] if is_flat else array
        stack = stack[None] if stack.ndim == 2 else stack
        if channels is None:
            self._learn_channels(stack, is_flat, shape)
        elif channels == 1 and stack.shape[1] == 1 and array.ndim == 3:
            stack = stack.mT  # A convolution puts its one channel first.
        elif stack.shape[2] != channels:
            remedy = "Swap its last two dimensions" if stack.shape[1] == channels else "Give both the same channels"
            raise ValueError(
                f"{self._side} has the shape {shape}, but the first real recording has {channels} channel"
                f"{'s' * (channels > 1)}. A recording has the shape (steps, {channels}), and a batch of windows the "
                f"shape (n, {self.windowing.window}, {channels}). {remedy}."
            )
        return stack

    def _counts_recordings(self, rows: int, columns: int) -> bool:
        """Whether the rows of a matrix are recordings of one channel. If not, they are the steps of one recording."""
        window, channels, shape = self.windowing.window, self.windowing.channels, (rows, columns)
        if channels is None:
            if columns == window:
                raise OptionError(
                    f"real has the shape {shape}, which could be {rows:,} windows, or one recording of {columns} "
                    "channels.",
                    "If its rows are windows, leave out {window}. If it is one recording, pass it in a list.",
                )
            return False
        if channels == columns == window:
            raise ValueError(
                f"{self._side} has the shape {shape}, which could be {rows:,} windows of one channel, or one recording "
                f"of {channels} channels. Pass one recording in a list, and windows in the shape (n, {window}, "
                f"{channels})."
            )
        if channels == 1 and columns > window and rows >= window and rows != self._asked:
            raise ValueError(
                f"{self._side} has the shape {shape}, which could be {rows:,} recordings of {columns:,} steps, or "
                f"{columns:,} of {rows:,} steps. Pass a list of recordings, or the shape (recordings, steps, 1)."
            )
        return channels == 1 and columns > 1

    def _learn_channels(self, stack: Tensor, is_flat: bool, shape: tuple[int, ...]) -> None:
        if self.windowing.time is not None:
            raise OptionError(
                f"time is {self.windowing.time!r}, which names a column, but real is not a table.",
                "Pass a table, or leave out {time}.",
            )
        if stack.shape[2] > max(stack.shape[1], self.windowing.window):
            raise ValueError(
                f"a real recording is read as {stack.shape[2]:,} channels of length {stack.shape[1]:,}, from the shape "
                f"{shape}. If the steps come last, swap the last two dimensions. If each row is a recording, pass a "
                "list of the rows."
            )
        self.windowing = dataclasses.replace(self.windowing, channels=stack.shape[2], is_flat=is_flat)

    def _with_labels_and_condition(self, recordings: Recordings, batch: Any) -> Recordings:
        access, side = self._access, self._side
        if access.labels is not None:
            labels = beside_samples(batch, access.labels, "labels", side)
            recordings.labels = label_codes(labels, side, self._reader.label_texts, self._reader.schema)
        if access.condition is not None:
            condition = beside_samples(batch, access.condition, "condition", side)
            recordings.condition = np.asarray(condition.native) if isinstance(condition, Frame) else condition
        return recordings

    def _table(self, frame: Frame) -> Recordings:
        if self.windowing.table is None and self.windowing.channels is None:
            self.windowing = self._with_columns(frame)
        self._check_index(frame.native)
        values, times = self._values_and_times(frame)
        owners = self._owners(frame)
        order = torch.arange(len(frame), device="cpu") if times is None else times.argsort(stable=True)
        order = order[owners[order].argsort(stable=True)]
        rows = self._with_labels_and_condition(Recordings(values, indices([len(frame)])), frame.native)
        recordings = Recordings(
            values[order],
            owners.bincount(minlength=1),
            None if times is None else times[order],
            None if bool((order.diff() > 0).all()) else order,
            rows.beside(rows.labels, order),
            rows.beside(rows.condition, order),
        )
        if not self._in_run:
            self._check_times(recordings)
        return recordings

    def _values_and_times(self, frame: Frame) -> tuple[Tensor, Tensor | None]:
        windowing = self.windowing
        # A generated table may meet real arrays. Its columns are then the channels in their order.
        table = (windowing if windowing.table else self._with_columns(frame)).table_schema
        names = [name for name in table.kinds or () if name != windowing.time]
        has_time = windowing.time is not None and windowing.time in frame
        table = dataclasses.replace(table, unused=[] if has_time or not windowing.time else [windowing.time])
        block = encoded(frame, table, {}, self._side, {})
        assert block.blanks is not None
        cells = block.values.masked_fill_(block.blanks > 0, math.nan)
        cells = torch.where(cells.abs() >= LARGEST, cells * math.inf, cells)
        return self._as_stack(cells[None, :, : len(names)], True)[0], cells[:, -1] if has_time else None

    def _with_columns(self, frame: Frame) -> Windowing:
        """Returns `windowing` with the channels of this table, which are all columns that no option names."""
        time = self.windowing.time
        if time is not None and time not in frame:
            raise ValueError(
                f"time is {time!r}, but {self._side} has the columns {frame.names[:20]}. Name one of them. "
                "reset_index() turns the index of a pandas frame into a column."
            )
        named = {time, *(column for key in self._access.beside("real") for column in columns_named(key))}
        names = [name for name in frame.names if name not in named]
        if not names:
            raise ValueError(f"{self._side} has no column of values, but only {frame.names}. Add the channels.")
        table = with_column_kinds(Schema(), [frame.select([*names, *filter(None, [time])])])
        kinds = table.kinds or {}
        if others := [repr(name) for name in names if kinds[name] not in ("number", "integer")]:
            raise OptionError(
                f"each column of a recording is a channel of numbers, but {listed(others)} not numeric.",
                "Name such a column as {time}, {groups}, {labels} or {condition}, or drop it, or encode it as numbers.",
            )
        if time is not None and kinds[time] == "category":
            raise ValueError(
                f"time is {time!r}, but that column holds neither numbers nor points in time. Convert it first, as "
                "with pandas.to_datetime, or dt.to_timestamp() for periods."
            )
        groups = columns_named(self._access.groups)
        return dataclasses.replace(self.windowing, channels=len(names), names=names, groups=groups, table=table)

    def _owners(self, frame: Frame) -> Tensor:
        """Numbers the recording of each row from zero. A generated table without the `groups` column is one."""
        key: Any = self.windowing.groups or self._access.groups
        is_absent = self._side != "real" and not all(name in frame for name in columns_named(key))
        owners = np.zeros(len(frame), np.int64)
        if key is not None and not is_absent and len(frame):
            cells = np.asarray(beside_samples(frame.native, key, "groups", self._side)).reshape(len(frame), -1)
            for column in cells.T:
                found, codes = np.unique(column.astype(str) if column.dtype.hasobject else column, return_inverse=True)
                owners = np.unique(owners * len(found) + codes, return_inverse=True)[1]
        return torch.from_numpy(owners)

    def _check_index(self, data: Any) -> None:
        """Refuses a pandas frame or series whose rows are not in the order of its dates. That ends no run."""
        index = getattr(data, "index", None)
        has_dates = type(index).__name__ in ("DatetimeIndex", "PeriodIndex", "TimedeltaIndex")
        is_one = self.windowing.time is None and not self.windowing.groups
        if has_dates and is_one and not getattr(index, "is_monotonic_increasing", True):
            message = (
                f"the rows of {self._side} are not in the order of their index of times. Call sort_index(), or make "
                "the index a column with reset_index() and name it as time=."
            )
            if not self._in_run:
                raise ValueError(message)
            self._reader.warnings.warn(f"{message} They are compared in the order given.", WindowWarning)

    def _check_times(self, recordings: Recordings) -> None:
        if (times := recordings.times) is None or not len(times):
            return
        name = repr(self.windowing.time)
        if blanks := int((~times.isfinite()).sum()):
            raise ValueError(
                f"{name} is blank in {blanks:,} of the rows of {self._side}. Drop those rows, or give them a time."
            )
        is_repeat = pad(times.diff() == 0, (1, 0)).index_fill_(0, recordings.firsts, False)
        if len(repeats := is_repeat.nonzero()[:, 0]):
            first, second = recordings.position_of(indices([int(repeats[0]) - 1, int(repeats[0])])).tolist()
            remedy = "If the table holds several recordings, pass {groups} with the column that separates them."
            remedy = "Check that {groups} separates the recordings." if self.windowing.groups else remedy
            raise OptionError(
                f"{self._side} has repeated times: {len(repeats):,} rows have the same {name} as another row of their "
                f"recording, such as rows {first} and {second}.",
                f"{remedy} Otherwise drop or average the repeats.",
            )


def _depth(value: Any) -> int:
    """The number of dimensions of an array, a table or nested lists."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return 2 if hasattr(type(value), "columns") else getattr(value, "ndim", 0)


def _is_row(item: Any) -> bool:
    """Whether `item` is one row of a data set: a dict, or a recording that is followed by a label."""
    is_pair = isinstance(item, list | tuple) and len(item) > 1 and _depth(item[0]) > 0 and _depth(item[-1]) == 0
    return is_pair or isinstance(item, Mapping)
