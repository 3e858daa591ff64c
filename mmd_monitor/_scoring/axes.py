"""All the axes and checks of a reference."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._axes.family import Axis, Family, Spectra
from .._counts.check import Check
from .._plan import BY_NAME, CHECKS_BY_NAME
from .._reading.schema import Block
from .._report import Fault
from .._scaling.arrays import ArraySpace
from .._scaling.scaler import Points, RawSpace, Space
from .._scaling.tables import TableSpace
from .projections import Projections

_FAULTS = 2  # Of each check. A report is read at a glance, and the next ones show once these are mended.


class Axes:
    """Projects blocks of features on their own device, so that only projections need to move."""

    def __init__(self, space: Space, families: list[Family], checks: Sequence[Check] = ()) -> None:
        self.space, self.families, self.checks = space, families, checks
        self._moved: dict[torch.device, Axes] = {}

    def described(self) -> list[Axis]:
        """Every axis, with a name of its own."""
        axes = [axis for family in self.families for axis in family.axes]
        taken = {axis.name for axis in axes if axis.given}
        for i, axis in enumerate(axes):
            while not axis.given and axes[i].name in taken:
                axes[i] = axis._replace(name=f"{axes[i].name}_")
            taken.add(axes[i].name)
        return axes

    def family_of(self, axis: int) -> tuple[Family, slice]:
        """The family of the axis with this index, and where all its axes are."""
        place = bisect.bisect_right(self._starts, axis) - 1
        return self.families[place], slice(*self._starts[place : place + 2])

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(len(family.axes) for family in self.families)]

    @functools.cached_property
    def _explained(self) -> set[int]:
        """The axes whose family has an `explain` of its own."""
        spans = zip(self.families, itertools.pairwise(self._starts), strict=True)
        return {i for family, span in spans if type(family).explain is not Family.explain for i in range(*span)}

    def explain(self, shown: list[int], values: Tensor, some: Block | None) -> dict[int, str]:
        """What the families of the axes `shown` have to say about them. `some` are among the generated samples."""
        found: dict[int, str] = {}
        if self._explained.isdisjoint(shown):
            return found
        axes, asked = self.on(values.device), set()
        points = None if some is None or not self.space.is_scaled else axes.space(some.bare().to(values.device))
        for family, span in map(axes.family_of, filter(self._explained.__contains__, shown)):
            if span.start not in asked:
                asked.add(span.start)
                own = family.explain(values[span], points)
                found.update({i: own[axis.name] for i, axis in enumerate(family.axes, span.start) if axis.name in own})
        return found

    def spectra(self, axis: int, some: Block | None) -> Spectra | None:
        """Of the real samples and of `some`, if this axis is one of texture."""
        if some is None or self.described()[axis].role.group != "texture":
            return None
        axes = self.on(some.values.device)
        found = (family.spectra(axes.space(some)) for family in [axes.family_of(axis)[0], *axes.families])
        return next(filter(None, found), None)

    def values(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        parts = [family.project(points) for family in self.families]
        if len(parts) == 1:
            return parts[0]
        # Rounding to float32 loses nothing that scaled samples hold, and it sorts faster.
        return torch.cat([part.float() for part in parts] if self.space.is_scaled else parts)

    def on(self, device: torch.device) -> Axes:
        if device not in self._moved:
            self._moved[device] = Axes.from_state(self.state(device))
        return self._moved[device]

    def project(self, block: Block) -> Projections:
        axes = self.on(block.values.device)
        points = axes.space(block)
        marks = [check.mark(points, axes.space).float() for check in axes.checks]
        return Projections(axes.values(points), torch.cat(marks) if marks else None)

    def none(self, like: Tensor) -> Projections:
        """The projections of no samples, for the real values `like`."""
        width = sum(check.width for check in self.checks)
        return Projections(like[:, :0], like.new_zeros(width, 0) if width else None)

    def counted(self, marks: Tensor | None) -> tuple[float | None, tuple[Fault, ...]]:
        """The share of copies, and the faults with the largest shares."""
        if marks is None:
            return None, ()
        parts = list(zip(self.checks, marks.cpu().split([check.width for check in self.checks]), strict=True))
        shares = [share for check, own in parts if (share := check.copied(own)) is not None]
        faults = [sorted(check.faults(own), key=lambda fault: -fault.share)[:_FAULTS] for check, own in parts]
        return max(shares), tuple(fault for own in faults for fault in own)

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        return {
            "families": [{"kind": family.kind, **family.state(device)} for family in self.families],
            "space": self.space.state(device) or None,
            "checks": [{"kind": check.kind, **check.state(device)} for check in self.checks],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Axes:
        families = [BY_NAME[fields.pop("kind")](**fields) for fields in map(dict, state["families"])]
        checks = [CHECKS_BY_NAME[fields.pop("kind")](**fields) for fields in map(dict, state["checks"])]
        space = state["space"] or {}
        kind = RawSpace if not space else TableSpace if "names" in space else ArraySpace
        return cls(kind(**space), families, checks)
