"""All the axes of a reference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .family import Family, HeldOut
from .principal import Principal

_FAMILIES: tuple[type[Family], ...] = (Principal,)


class Axes:
    def __init__(self, families: list[Family]) -> None:
        self.families = families
        self.names = tuple(name for family in families for name in family.names)
        self._copies: dict[torch.device, list[Family]] = {}

    @classmethod
    def fit(cls, held_out: HeldOut) -> Axes:
        return cls([family for kind in _FAMILIES if (family := kind.fit(held_out)) is not None])

    def project(self, block: Tensor) -> Tensor:
        """From (rows, d) to (axes, rows), on the block's device, so that only projections need to move."""
        if block.device not in self._copies:
            self._copies[block.device] = [family.to(block.device) for family in self.families]
        parts = [family.project(block) for family in self._copies[block.device]]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def state(self) -> list[dict[str, Any]]:
        return [{"kind": family.kind, **family.to(torch.device("cpu")).state()} for family in self.families]

    @classmethod
    def from_state(cls, state: Sequence[Mapping[str, Any]]) -> Axes:
        kinds = {family.kind: family for family in _FAMILIES}
        return cls([kinds[entry["kind"]](**{k: v for k, v in entry.items() if k != "kind"}) for entry in state])
