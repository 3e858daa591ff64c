"""The schema of the real data, the names of its columns, and the blocks of rows into which all data is read."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.stored import Stored
from .._common.tensors import Rowwise, indices


@dataclass(frozen=True)
class Schema(Stored):
    """Describes the real data. `infer_schema` builds it from the first real rows, and it is used to read all data."""

    shape: list[int] | None = None  # The shape of one sample as it is compared, that is, after `features`.
    input_shape: list[int] | None = None  # The shape of one sample before `features`.
    sample_dtype: str = "float32"  # The dtype of the real samples.
    input_dtype: str | None = None  # The dtype in which `features` gets floats.
    pictures: bool = False  # Whether the real samples are PIL images.
    columns: list[str] | None = None  # The column names, if the real data is a data frame.
    library: str | None = None  # The library of that frame, such as "pandas".
    given_columns: list[str] | None = None  # The frame's columns, including those of the labels and the condition.
    # For the user's functions: the categories of each categorical column under pandas, and whether they are ordered.
    categories: dict[str, tuple[list[Any], bool]] = field(default_factory=dict)
    takes_frame: bool = False  # Whether `features` gets that frame as it is, and not as a tensor.
    kinds: dict[str, str] | None = None  # If a table is compared: "number", "integer", "time" or "category", by column.
    formats: dict[str, str] = field(default_factory=dict)  # How to parse each column of numbers or dates held as text.
    # What each column of times holds: "date", "utc" for dates with a time zone, or "duration".
    clocks: dict[str, str] = field(default_factory=dict)
    # The real categories that spell a number, a boolean or a blank. A generated cell that spells the same is that one.
    spellings: dict[str, list[str]] = field(default_factory=dict)  # By column.
    label_spellings: list[str] = field(default_factory=list)
    condition_spellings: list[list[str]] = field(default_factory=list)  # In the order of `condition_kinds`.
    unused: list[str] = field(default_factory=list)  # The columns that are left out, such as identifiers.
    subject: str | None = None  # The one among them that the library has taken for the groups of the rows.
    label_columns: list[str] | None = None  # The names of one-hot labels that come as a frame.
    condition_width: int = 0  # The number of values in one encoded condition.
    condition_kinds: list[str] | None = None  # The kind of each column of a condition that is not all numbers.
    # The names of a condition's columns, in the real frame's order. If it is empty, each frame's own names count.
    condition_columns: list[str] | None = None
    # Whether bytes are known by their `repr`, and masks are ignored. Some stored references read their rows so.
    is_verbatim: bool = False

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.shape or ())

    @property
    def is_table(self) -> bool:
        """Whether what is compared is a table."""
        return self.kinds is not None


@dataclass(frozen=True)
class Windowing(Stored):
    """How recordings are read and cut into windows. The fields after `time` come from the real recordings."""

    window: int
    time: str | None = None
    channels: int | None = None
    is_flat: bool = False  # Whether a recording has the shape (steps,), so that windows have the shape (n, window).
    names: list[str] = field(default_factory=list)  # The channels' names, if the recordings are a table.
    groups: list[str] = field(default_factory=list)  # The columns that separate the recordings of that table.
    table: Schema | None = None  # Of its channels, followed by its times.
    block: int = 0  # The steps in a block, which is a stretch that hardly depends on its neighbours.
    medians: list[float] = field(default_factory=list)  # By channel. They fill a window that is all gaps.
    interval: float = 1.0  # The median time between two rows.

    @property
    def table_schema(self) -> Schema:
        """The schema in `table`. It is empty if the real recordings are arrays."""
        return self.table or Schema()


UNREADABLE = 2  # Marks a generated cell that holds neither a blank nor a value of its column's kind.


@dataclass
class Block(Rowwise):
    values: Tensor  # (rows, d): the flattened features, or a table's cells, with zero for a blank.
    blanks: Tensor | None = None  # (rows, d): 1 for each blank cell of a table, or else `UNREADABLE` or 0.
    labels: Tensor | None = None  # (rows,): the code of each label.
    numbers: Tensor | None = None  # (rows,): each row's position in the real data.
    samples: Tensor | None = None  # What the features were computed from, where that is still known.
    groups: Tensor | None = None  # (rows,): the code of each real row's group, such as its patient.
    condition: Tensor | None = None  # (rows, c): what each sample was asked to follow. NaN stands for a blank.
    # The results of the user's functions, with one column for each, in the alphabetical order of their names.
    extra: Tensor | None = None  # (rows, extra axes), in float64.
    broken: Tensor | None = None  # (rows, constraints): True where a sample breaks one.
    pixels: Tensor | None = None  # (rows, 3, height, width): with an encoder, the middle of each image, in 8 bits.
    # The next fields are for windows of recordings.
    gaps: Tensor | None = None  # (rows, steps, channels): True where a value was missing, and has been filled in.
    intervals: Tensor | None = None  # (rows, 2): the time from the first step to the second and to the last, or NaN.
    origins: Tensor | None = None  # (rows, 5): for generated windows, the fields of `Origins`.

    def bare(self) -> Block:
        """Returns the block without its samples, which may be far larger than their features."""
        return replace(self, samples=None)

    def without_pixels(self) -> Block:
        """Returns the bare block without its pixels too, for keeping many rows."""
        return replace(self, samples=None, pixels=None)

    @property
    def positions(self) -> Tensor:
        """`numbers` on the CPU, for rows that are known to have them."""
        assert self.numbers is not None
        return self.numbers.cpu().long()

    @property
    def width(self) -> int:
        """The number of values in one row, including blank flags, the label and the condition."""
        beside = (self.labels is not None) + (0 if self.condition is None else self.condition.shape[1])
        return self.values.shape[1] * (1 if self.blanks is None else 2) + beside

    @property
    def row_bytes(self) -> int:
        return self.width * self.values.element_size()


class Origins(NamedTuple):
    """Where generated windows come from. Each field has a whole number for each window.

    The fields stay valid when batches are joined, also across processes. The last three are about all recordings of a
    batch, including those that are too short for a window. The windows only carry them.
    """

    rows_back: Tensor  # How many rows earlier the first window of the same block is.
    start: Tensor  # The position of the window's first step in its batch of recordings.
    length: Tensor  # One more than the length of some recording, or 0. Each recording is listed once at most.
    recordings: Tensor  # The first window of a batch has the number of its recordings, and the others have 0.
    too_short: Tensor  # Likewise, the number of recordings that are shorter than the window.

    @classmethod
    def of(cls, block: Block) -> Origins:
        """Real windows have no origins, and get zeros."""
        if block.origins is None:
            return cls(*block.values.new_zeros(len(cls._fields), len(block), dtype=torch.int64))
        return cls(*block.origins.T)


_MOST_FLAGS = 4096  # Wider samples are images or sound, so they are not searched for binary columns.
_SUMMED = 128  # About this many values of each sample are summed, which is enough to tell two data sets apart.


@dataclass
class ValueProfile(Stored):
    """Summary statistics of the samples' values. The profile stores no real row."""

    low: float = math.inf  # The range of the samples' values.
    high: float = -math.inf
    flags: list[int] | None = None  # The positions in a flattened sample that are 0 or 1 in every row.
    ones: list[int] | None = None  # For each of those positions, the number of rows in which it is 1.
    rows: int = 0
    sums: tuple[float, float] = (0.0, 0.0)  # The sum and the sum of squares of a subset of each sample's values.

    def observe(self, block: Block) -> None:
        """Updates the statistics with the block's samples, as they are before `features`."""
        if (samples := block.samples) is None:
            return
        flat = samples.reshape(len(samples), -1)
        flat = flat if flat.is_floating_point() or flat.dtype == torch.uint8 else flat.float()
        low, high = torch.stack(flat.aminmax()).tolist()
        some = flat[:, :: flat.shape[1] // _SUMMED | 1].cpu().double()
        self.sums = (self.sums[0] + float(some.sum()), self.sums[1] + float(torch.linalg.vector_norm(some)) ** 2)
        self.low, self.high, self.rows = min(self.low, low), max(self.high, high), self.rows + len(flat)
        if self.flags is None:
            self.flags = list(range(flat.shape[1])) if flat.shape[1] <= _MOST_FLAGS else []
            self.ones = [0] * len(self.flags)
        if self.flags and self.ones:
            flat = flat if len(self.flags) == flat.shape[1] else flat[:, indices(self.flags)]
            ones, zeros = (flat == 1).sum(0).tolist(), (flat == 0).sum(0).tolist()
            kept = [i for i in range(len(ones)) if ones[i] + zeros[i] == len(flat)]
            self.flags, self.ones = [self.flags[i] for i in kept], [self.ones[i] + ones[i] for i in kept]

    def binary_columns(self) -> list[int]:
        """Returns the positions in `flags` where both 0 and 1 occur in at least 5 rows and 0.5% of all rows."""
        pairs = zip(self.flags or (), self.ones or (), strict=True)
        return [i for i, ones in pairs if min(ones, self.rows - ones) >= max(self.rows / 200, 5)]


class Names(NamedTuple):
    """The user's names by their place. If there are none, the places are numbered."""

    given: Sequence[str] | Mapping[int, str]
    noun: str = "channel"

    def subject(self, place: int) -> str:
        """The name in `Finding.subjects`, such as "price" or "column 3"."""
        return self.given[place] if self.given else f"{self.noun} {place}"

    def words(self, place: int) -> str:
        """The name in a message, such as "'price'" or "column 3"."""
        return repr(self.given[place]) if self.given else self.subject(place)

    def label(self, place: int) -> str:
        """What follows the word "channels" in a message."""
        return repr(self.given[place]) if self.given else str(place)

    def prefix(self, place: int) -> str:
        """What the names of its axes start with."""
        return self.given[place] if self.given else f"{self.noun}{place}"

    def pair_prefix(self, first: int, second: int) -> str:
        return f"{self.prefix(first)}-{self.given[second] if self.given else second}"


def column_names(given: Sequence[str] | Mapping[int, str]) -> Names:
    return Names(given, "column")
