"""All the axes of a reference."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .columns import Channels, Columns, Dependence
from .copies import Copies
from .family import Family, HeldOut
from .neighbours import Neighbours
from .principal import Principal
from .regions import Regions
from .space import Points, Space

_FAMILIES: tuple[type[Family], ...] = (Principal, Regions, Neighbours, Columns, Channels, Dependence)


class Axes:
    """Projects blocks of features on their own device, so that only projections need to move."""

    def __init__(self, families: list[Family], space: Space | None, copies: Copies | None = None) -> None:
        self.families, self.space, self.copies = families, space, copies
        self._moved: dict[torch.device, Axes] = {}

    @classmethod
    def fit(cls, held_out: HeldOut) -> Axes:
        return cls([family for kind in _FAMILIES if (family := kind.fit(held_out)) is not None], held_out.space)

    def points(self, block: Tensor) -> Points:
        return Points(block, block, block) if self.space is None else self.space(block)

    def values(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        parts = [family.project(points) for family in self.families]
        # Rounding to float32 loses nothing that the scaled samples hold, and it sorts faster.
        return parts[0] if len(parts) == 1 else torch.cat([p.float() for p in parts] if self.scaled else parts)

    @property
    def scaled(self) -> bool:
        return any(isinstance(family, Principal) and family.scaled for family in self.families)

    def project(self, block: Tensor) -> Tensor:
        """From generated (rows, d) to (axes, rows). With `copies`, one more row flags those."""
        if block.device not in self._moved:
            self._moved[block.device] = Axes.from_state(self.state(block.device))
        axes = self._moved[block.device]
        values = axes.values(points := axes.points(block))
        if axes.copies is None:
            return values
        return torch.cat([values, axes.copies.flag(points.compact)[None].to(values.dtype)])

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        return {
            "families": [{"kind": family.kind, **family.state(device)} for family in self.families],
            "space": self.space and self.space.state(device),
            "copies": self.copies and self.copies.state(device),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Axes:
        kinds = {family.kind: family for family in _FAMILIES}
        families = [kinds[f["kind"]](**{k: v for k, v in f.items() if k != "kind"}) for f in state["families"]]
        return cls(families, state["space"] and Space(**state["space"]), state["copies"] and Copies(**state["copies"]))
