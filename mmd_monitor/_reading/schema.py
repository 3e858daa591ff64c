"""What the real data is like, and the blocks of rows that the reader makes of both sides."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._common.storage import FORMAT, Stored
from .._common.tensors import Rowwise, indices, private_generator


@dataclass(frozen=True)
class Schema(Stored):
    """The form of the real data. `infer_schema` makes it from the first real rows, and both sides are read by it."""

    shape: list[int] | None = None  # The shape of what is compared of one sample, which is the result of `features`.
    input_shape: list[int] | None = None  # The shape of one sample before `features`.
    sample_dtype: str = "float32"  # The dtype of the real samples.
    input_dtype: str | None = None  # The dtype in which `features` gets floats.
    pictures: bool = False  # Whether the real samples are PIL images.
    columns: list[str] | None = None  # The column names, if the real data is a data frame.
    library: str | None = None  # The library of that frame, such as "pandas",
    given_columns: list[str] | None = None  # and its columns with the labels and the condition.
    takes_frame: bool = False  # Whether `features` gets that frame as it is, and not as a tensor.
    kinds: dict[str, str] | None = None  # If a table is compared: "number", "integer", "time" or "category", by column.
    formats: dict[str, str] = field(default_factory=dict)  # How to parse each column of numbers or dates held as text.
    unused: list[str] = field(default_factory=list)  # The columns that are left out, such as identifiers.
    condition_width: int = 0  # How many numbers one condition makes.
    condition_kinds: list[str] | None = None  # The kind of each column of a condition that is not all numbers.
    first_format: int = (
        FORMAT  # The stored format of the release that made it. A loaded reference reads data as it did then.
    )

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.shape or ())

    @property
    def is_table(self) -> bool:
        """Whether what is compared is a table."""
        return self.kinds is not None


@dataclass
class Block(Rowwise):
    values: Tensor  # (rows, d): the flattened features, or a table's cells, with zero for a blank.
    blanks: Tensor | None = None  # (rows, d): 1 for each blank cell of a table.
    labels: Tensor | None = None  # (rows,): the code of each label.
    numbers: Tensor | None = None  # (rows,): where in the real data each row is.
    samples: Tensor | None = None  # What the features were computed from, where that is still known.
    groups: Tensor | None = None  # (rows,): a code for the subject of each real row.
    condition: Tensor | None = None  # (rows, c): what each sample was asked to follow. NaN stands for a blank.
    # The results of the user's functions, with one column for each, in the alphabetical order of their names.
    extra: Tensor | None = None  # (rows, extra axes), in float64.
    broken: Tensor | None = None  # (rows, constraints): True where a sample breaks one.

    def bare(self) -> Block:
        """Without the samples, which may be far larger than their features."""
        return replace(self, samples=None)

    @property
    def width(self) -> int:
        """How many values of the data one row has."""
        beside = (self.labels is not None) + (0 if self.condition is None else self.condition.shape[1])
        return self.values.shape[1] * (1 if self.blanks is None else 2) + beside

    @property
    def row_bytes(self) -> int:
        return self.width * self.values.element_size()


_MOST_FLAGS = 4096  # Wider samples are images or sound, whose values are no columns of flags.
_SUMMED = 128  # So many values of each sample tell two data sets apart.


@dataclass
class ValueProfile(Stored):
    """It holds no real row."""

    low: float = math.inf  # The range of the samples' values.
    high: float = -math.inf
    flags: list[int] | None = None  # The values of a flattened sample that are 0 or 1 in every row,
    ones: list[int] | None = None  # and how often they are 1.
    rows: int = 0
    sums: tuple[float, float] = (0.0, 0.0)  # Of some of each sample's values, and of their squares.

    def observe(self, block: Block) -> None:
        """Looks at the samples, before `features`."""
        if (samples := block.samples) is None:
            return
        flat = samples.reshape(len(samples), -1)
        flat = flat if flat.is_floating_point() or flat.dtype == torch.uint8 else flat.float()
        low, high = torch.stack(flat.aminmax()).tolist()
        some = flat[:, :: flat.shape[1] // _SUMMED | 1].cpu().double()
        self.sums = (self.sums[0] + float(some.sum()), self.sums[1] + float(some.square().sum()))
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
        """Those that plainly take both values."""
        pairs = zip(self.flags or (), self.ones or (), strict=True)
        return [i for i, ones in pairs if min(ones, self.rows - ones) >= max(self.rows / 200, 5)]


class RandomSubset:
    """Keeps up to `most` of the distinct rows `numbers` on the CPU, chosen at random, in their order."""

    def __init__(self, numbers: Tensor, most: int, seed: int) -> None:
        distinct = numbers.unique_consecutive()
        if len(distinct) > most:
            order = torch.randperm(len(distinct), generator=private_generator(seed + 1), device="cpu")
            distinct = distinct[order < most]
        self._numbers, self._filled = distinct, torch.zeros(len(distinct), dtype=torch.bool, device="cpu")
        self._rows: Block | None = None

    def wanted(self, block: Block) -> slice | Tensor:
        """Which of its rows to keep."""
        (wanted,) = (self._numbers[self._places(block)] == _numbers_of(block)).nonzero(as_tuple=True)
        return slice(None) if len(wanted) == len(block) else wanted

    def put(self, block: Block) -> None:
        """Takes rows that are wanted."""
        places, block = self._places(block), block.to("cpu")
        if self._rows is None:
            self._rows = block.map(lambda part: part.new_empty(len(self._numbers), *part.shape[1:]))
        self._rows.put(places, block)
        self._filled[places] = True

    def rows(self) -> Block:
        assert self._rows is not None
        return self._rows if self._filled.all() else self._rows[self._filled]

    def _places(self, block: Block) -> Tensor:
        return torch.searchsorted(self._numbers, _numbers_of(block)).clamp_(max=len(self._numbers) - 1)


def _numbers_of(block: Block) -> Tensor:
    assert block.numbers is not None
    return block.numbers.cpu()
