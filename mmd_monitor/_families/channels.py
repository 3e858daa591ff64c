"""Axes for single channels, so that a fault in one of them shows whatever the others do."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import VALUE, Role
from .._scaling.arrays import ArraySpace
from .._scaling.scaler import Points

_PADDING = 3.7  # A scaled value beyond this lies over a dozen spreads out, and is taken for padding.


ROUGHNESS = Role("marginal", "{} has the wrong amount of detail", "{} is too noisy", "{} is too smooth")


@dataclass
class Channels(Family):
    """Each channel's mean, its spread, and the size of its steps from one value to the next, padding left out."""

    kind = "channels"
    shape: list[int]
    dim: int

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        space = held_out.space
        assert isinstance(space, ArraySpace)
        return [] if space.channel_dim is None else [cls(space.shape, space.channel_dim)]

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
