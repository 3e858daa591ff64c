"""What a kind of axis is."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._kernel.bandwidth import median_bandwidth, typical_gap

# The least bandwidth, as a share of the widest axis's. It keeps rounding error from counting as distance.
BANDWIDTH_FLOOR = 1e-3

_Stored = TypeVar("_Stored", bound="Stored")


@dataclass(frozen=True)
class Settings:
    components: int
    residual: bool
    slices: int
    bandwidth: float | None  # None for the median.
    fit_fraction: float
    seed: int


class HeldOut(NamedTuple):
    """What axes are fitted on."""

    blocks: list[Tensor]  # Each of shape (rows, d).
    settings: Settings
    generator: torch.Generator


@dataclass
class Stored:
    """A dataclass of tensors and plain values, which can therefore store itself and change device."""

    def to(self: _Stored, device: torch.device) -> _Stored:
        moved = {name: value.to(device) for name, value in self.state().items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **moved)

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class Family(Stored):
    """Axes of one kind. Any function of a sample will do, once it is fitted on held-out rows and frozen."""

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def fit(cls, held_out: HeldOut) -> Family | None:
        """None if the data or the settings call for no such axes."""
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        raise NotImplementedError

    def project(self, block: Tensor) -> Tensor:
        """From (rows, d) to (axes, rows)."""
        raise NotImplementedError


def fit_bandwidths(values: Tensor, magnitude: float) -> list[float]:
    """The median distance on each axis of `values` (axes, rows), kept clear of ties and rounding error.

    `magnitude` is the size of the data, which gives the scale when the data have no spread at all. Equal
    rows are centred to the same rounding error, and their projections differ by a rounding error of that.
    """
    spreads = []
    for row in values:
        median, gap = median_bandwidth(row), typical_gap(row[:, None])
        spreads.append(median if median > 1e-11 * gap else gap)  # Projected ties differ by rounding.
    scale = max(spreads) if max(spreads) > 1e-20 * magnitude else magnitude or 1.0
    return [max(spread, BANDWIDTH_FLOOR * scale) for spread in spreads]
