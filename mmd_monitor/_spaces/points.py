"""What a space is, and what it makes of a block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._common.storage import Stored
from .._common.tensors import Rowwise
from .._reading.schema import Block


@dataclass
class TableCells(Rowwise):
    """A table's cells, each field shaped (rows, columns)."""

    values: Tensor  # A scaled number, or a category's level.
    blank: Tensor
    unseen: Tensor  # 1 for what the real column lacks.


@dataclass
class Points(Rowwise):
    """A block in each form that an axis may want."""

    block: Block  # As it was read.
    scaled: Tensor  # (rows, d), each column or channel in the space's units.
    compact: Tensor  # The same, but narrow enough for distances.
    cells: TableCells | None = None


class Layout(NamedTuple):
    """Which scaled values make up each column."""

    names: list[str]  # For the names of axes.
    subjects: list[str]  # For readings.
    members: Tensor  # Indices into the scaled values,
    owners: Tensor  # and the column of each.
    numbers: int  # So many of the columns, the first ones, are one number each, and the first members.

    def part(self, start: int, end: int) -> Layout:
        """That of some neighbouring columns."""
        inside = (self.owners >= start) & (self.owners < end)
        names, subjects = self.names[start:end], self.subjects[start:end]
        return Layout(names, subjects, self.members[inside], self.owners[inside] - start, max(self.numbers - start, 0))


class Space(Stored):
    """It is fitted on held-out rows, and then frozen."""

    @property
    def is_scaled(self) -> bool:
        """Whether all values have a spread near one."""
        return False

    def __call__(self, block: Block) -> Points:
        raise NotImplementedError

    def layout(self) -> Layout:
        raise NotImplementedError

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        """The compact form that these samples would have with their values in another order."""
        raise NotImplementedError

    def left_out(self, columns: list[str]) -> list[str]:
        """Those of a table's columns that it does not use."""
        return []


@dataclass
class RawSpace(Space):
    """Samples as they are."""

    def __call__(self, block: Block) -> Points:
        return Points(block, block.values, block.values)
