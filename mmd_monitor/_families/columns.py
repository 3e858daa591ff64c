"""Axes for single columns, so that a fault in one of them shows whatever the others do."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import VALUE
from .._scaling.arrays import ArraySpace
from .._scaling.scaler import Points


@dataclass
class Columns(Family):
    kind = "columns"
    columns: Tensor

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        space = held_out.space
        assert isinstance(space, ArraySpace)
        return [cls(space.columns)] if len(space.columns) else []

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"column{i}", VALUE, f"column {i}") for i in self.columns.tolist()]

    def project(self, points: Points) -> Tensor:
        return points.scaled.T[self.columns]
