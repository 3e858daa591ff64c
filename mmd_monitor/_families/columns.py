"""Axes for single columns and channels, so that a fault in one of them shows whatever the others do."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family, HeldOut
from .._axes.roles import ROUGHNESS, VALUE
from .._spaces.arrays import Points, Space

_PADDING = 3.7  # A scaled value beyond this lies over a dozen spreads out, and is taken for padding.


@dataclass
class Columns(Family):
    kind = "columns"
    columns: Tensor

    @classmethod
    def fit(cls, held_out: HeldOut) -> Columns | None:
        space = held_out.space
        if not isinstance(space, Space) or not space.shape or not len(space.columns):
            return None
        return cls(space.columns)

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"column{i}", VALUE, f"column {i}") for i in self.columns.tolist()]

    def project(self, points: Points) -> Tensor:
        return points.scaled.T[self.columns]


@dataclass
class Channels(Family):
    """Each channel's mean, its spread, and the size of its steps from one value to the next, padding left out."""

    kind = "channels"
    shape: list[int]
    dim: int

    @classmethod
    def fit(cls, held_out: HeldOut) -> Channels | None:
        space = held_out.space
        if not isinstance(space, Space) or space.channel_dim is None:
            return None
        return cls(space.shape, space.channel_dim)

    @property
    def axes(self) -> list[Axis]:
        kinds = (("", VALUE, ""), ("_range", VALUE, "the range of "), ("_steps", ROUGHNESS, ""))
        channels = range(self.shape[self.dim])
        return [Axis(f"channel{i}{end}", role, f"{lead}channel {i}") for end, role, lead in kinds for i in channels]

    def project(self, points: Points) -> Tensor:
        values = points.scaled.view(-1, *self.shape).movedim(self.dim + 1, 0).flatten(2)
        valid = values.abs().lt_(_PADDING)

        def mean(terms: Tensor, weights: Tensor) -> Tensor:
            return terms.mul_(weights).sum(2) / weights.sum(2).clamp(min=1)

        level = mean(values.clone(), valid)
        spread = mean((values - level[..., None]).abs_(), valid)
        return torch.cat([level, spread, mean(values.diff().abs_(), valid[..., 1:] * valid[..., :-1])])
