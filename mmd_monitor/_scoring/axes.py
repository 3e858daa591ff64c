"""All the axes of a reference."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._axes.family import Axis, Family, HeldOut
from .._families.cells import Cells
from .._families.columns import Channels, Columns
from .._families.dependence import Dependence
from .._families.labels import Labels
from .._families.neighbours import Neighbours
from .._families.principal import Principal
from .._families.regions import Regions
from .._spaces.arrays import Points, Space
from .._spaces.tables import TableSpace
from .copies import Copies

_FAMILIES: tuple[type[Family], ...] = (Principal, Regions, Neighbours, Columns, Channels, Cells, Dependence, Labels)


class Axes:
    """Projects blocks of features on their own device, so that only projections need to move."""

    def __init__(self, families: list[Family], space: Space | TableSpace | None, copies: Copies | None = None) -> None:
        self.families, self.space, self.copies = families, space, copies
        self._moved: dict[torch.device, Axes] = {}

    @classmethod
    def fit(cls, held_out: HeldOut) -> Axes:
        return cls([family for kind in _FAMILIES for family in kind.fit_all(held_out)], held_out.space)

    def described(self) -> list[Axis]:
        """Every axis, with a name of its own."""
        axes = [axis for family in self.families for axis in family.axes]
        taken = {axis.name for axis in axes if axis.given}
        for i, axis in enumerate(axes):
            while not axis.given and axes[i].name in taken:
                axes[i] = axis._replace(name=f"{axes[i].name}_")
            taken.add(axes[i].name)
        return axes

    def culprits(self, values: Tensor) -> dict[int, str]:
        """The subjects that depend on the generated values, by the index of their axis."""
        found, start = {}, 0
        for family in self.families:
            names = [axis.name for axis in family.axes]
            own = family.culprits(values[start : start + len(names)])
            found.update({start + names.index(name): subject for name, subject in own.items()})
            start += len(names)
        return found

    def points(self, block: Tensor) -> Points:
        return points_of(block, self.space, any(isinstance(family, Labels) for family in self.families))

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
        space = state["space"] and (TableSpace if "names" in state["space"] else Space)(**state["space"])
        return cls(families, space, state["copies"] and Copies(**state["copies"]))


def points_of(block: Tensor, space: Space | TableSpace | None, labelled: bool) -> Points:
    features = block[:, :-1] if labelled else block
    points = Points(features, features, features) if space is None else space(features)
    return points._replace(labels=block[:, -1]) if labelled else points
