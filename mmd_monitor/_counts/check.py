"""What a counted check is."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from .._axes.held_out import HeldOut
from .._common.storage import Stored
from .._report import Fault
from .._scaling.scaler import Points, Space

CHANCE = 1e-3  # The most often that a check may fail a perfect generator, over all that it tries.


class Census(NamedTuple):
    """Of the real data."""

    numbers: Tensor  # The sorted numbers of the rows that are at hand,
    population: int  # which are a random part of so many distinct ones.
    independence: float = 1.0  # How many independent rows a row is worth. It is less where rows come in groups.


class Check(Stored):
    """It marks each generated sample, and then counts the marks. A subclass is a dataclass, as a `Family` is."""

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def begin(cls, held_out: HeldOut, census: Census) -> list[Tally]:
        """Empty if the held-out rows give it nothing to count."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """How many marks a sample gets."""
        return 1

    def mark(self, points: Points, space: Space) -> Tensor:
        """Whole numbers under 2²⁴, shaped (width, rows)."""
        raise NotImplementedError

    def copied(self, marks: Tensor) -> float | None:
        """The share of copies, if it looks for those."""
        return None

    def faults(self, marks: Tensor) -> list[Fault]:
        return []


class Tally(Protocol):
    """It sees every real row, and then makes a check."""

    def add(self, points: Points, scored: bool) -> None: ...

    def finish(self) -> Check | None: ...
