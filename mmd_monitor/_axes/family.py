"""What a kind of axis is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._data.batches import Encoder
from .._spaces.arrays import Points, Space
from .._spaces.tables import TableSpace
from .._state import Stored
from .roles import Role


@dataclass(frozen=True)
class Settings:
    components: int
    residual: bool
    slices: int
    bandwidth: float | None  # None for the median.
    fit_fraction: float
    seed: int
    thorough: bool = False


class HeldOut(NamedTuple):
    """What axes are fitted on."""

    blocks: list[Tensor]  # The features, each block of shape (rows, d).
    settings: Settings
    generator: torch.Generator
    encoder: Encoder  # It has read them.
    space: Space | TableSpace | None = None  # For the thorough axes, or for a table.
    points: Points | None = None  # The rows in random order, for the thorough axes or for labels.


class Axis(NamedTuple):
    name: str
    role: Role
    subject: str = ""  # The column, channel or class that it is about.
    given: bool = False  # Whether the name is the user's, which no other axis may then have.


class Family(Stored):
    """Axes of one kind. Any function of a sample will do, once it is fitted on held-out rows and frozen."""

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def fit(cls, held_out: HeldOut) -> Family | None:
        """None if the data or the settings call for no such axes."""
        raise NotImplementedError

    @classmethod
    def fit_all(cls, held_out: HeldOut) -> list[Family]:
        return [family for family in [cls.fit(held_out)] if family is not None]

    @property
    def axes(self) -> list[Axis]:
        raise NotImplementedError

    def project(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        raise NotImplementedError

    def culprits(self, values: Tensor) -> dict[str, str]:
        """For axes whose subject depends on the generated `values` on this family's axes, that subject."""
        return {}
