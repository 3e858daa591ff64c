"""Which axes and checks each kind of data gets, and the fitted set of them all."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.tensors import Rowwise
from .._reading.reader import Reader
from .._reading.schema import Block
from .._report import Fault
from .._scaling.arrays import ArrayScaler, Kind, Structure, structure_of, unexamined
from .._scaling.scaler import IdentityScaler, Points, Scaler
from .._scaling.split import Settings
from .._scaling.tables import TableScaler
from .bandwidths import kernels
from .condition import Condition, JoinedColumns
from .constraints import LearnedConstraints
from .copies import Copies, PartialCopies
from .dependence import Curves, Dependence
from .detector import Axis, Check, Detector, HeldOut, HeldOutBlocks, Spectra
from .distribution import Neighbours, NeighboursAndOutliers, Principal, Regions, ScaledPrincipal
from .labels import Labels
from .marginals import Cells, Channels, Columns
from .missing import LostCategories, LostClusters
from .texture import Delays, Texture

_ANY = set(Kind)
_ARRAYS = _ANY - {Kind.TABLE}
_WITH_COLUMNS = {Kind.VECTORS, Kind.SERIES, Kind.IMAGES}  # The last two only if they are flat.

# The thorough axes, in their order. A new family goes last, where its random draws move no other's.
THOROUGH: list[tuple[type[Detector], set[Kind]]] = [
    (ScaledPrincipal, _ANY),
    (Regions, _ANY),
    (NeighboursAndOutliers, _ARRAYS),
    (Neighbours, {Kind.TABLE}),  # Its columns have flags for outliers.
    (Columns, _WITH_COLUMNS),
    (Channels, {Kind.SERIES, Kind.IMAGES}),
    (Cells, {Kind.TABLE}),
    (Dependence, _WITH_COLUMNS | {Kind.TABLE}),
    (Curves, {Kind.VECTORS, Kind.TABLE}),
    (Texture, {Kind.SERIES, Kind.IMAGES}),
    (Delays, {Kind.SERIES}),
    (JoinedColumns, {Kind.SERIES, Kind.IMAGES}),
]
DEFAULT: list[type[Detector]] = [Principal]
BESIDE: dict[str, type[Detector]] = {"labels": Labels, "condition": Condition}  # For each option, in either set.
# What is counted beside the thorough axes.
CHECKS: list[tuple[type[Check], set[Kind]]] = [
    (Copies, _ANY),
    (PartialCopies, {Kind.VECTORS, Kind.SERIES, Kind.TABLE}),
    (LearnedConstraints, _ANY - {Kind.EMBEDDING}),
    (LostCategories, _ANY),
    (LostClusters, _ANY),
]

# What stored state calls each. Of families that differ only in how they are fitted, the last named stands for all.
BY_NAME = {
    detector.kind: detector for detector in [*(detector for detector, _ in THOROUGH), *DEFAULT, *BESIDE.values()]
}
CHECKS_BY_NAME = {check.kind: check for check, _ in CHECKS}


class Plan(NamedTuple):
    structure: Structure
    scaler: Callable[[torch.Generator], Scaler]  # It fits the space.
    detectors: list[type[Detector]]
    checks: list[type[Check]]


def plan_for(sample: HeldOutBlocks, reader: Reader, settings: Settings) -> Plan:
    schema, beside = (
        reader.schema,
        [detector for name, detector in BESIDE.items() if getattr(reader.access, name) is not None],
    )
    if not settings.thorough:
        if schema.is_table:
            unscaled = TableScaler.fit(sample.shuffled, schema, scaled=False)
            return Plan(unexamined(Kind.TABLE), lambda _: unscaled, DEFAULT + beside, [])
        return Plan(unexamined(Kind.VECTORS), lambda _: IdentityScaler(), DEFAULT + beside, [])

    rows = sample.shuffled
    if schema.is_table:
        structure = unexamined(Kind.TABLE)
    else:
        structure = structure_of(rows.values, schema.feature_shape, reader.computes_features)

    def scaler(generator: torch.Generator) -> Scaler:
        if schema.is_table:
            return TableScaler.fit(rows, schema, scaled=True, share=len(rows) / max(sample.population, len(rows)))
        return ArrayScaler.fit(rows.values, structure, generator)

    detectors = [detector for detector, kinds in THOROUGH if structure.kind in kinds]
    return Plan(structure, scaler, detectors + beside, [check for check, kinds in CHECKS if structure.kind in kinds])


@dataclass
class Projections(Rowwise):
    """Each field has the samples along its last dimension."""

    row_dim = -1
    values: Tensor  # (axes, rows)
    marks: Tensor | None = None  # (marks, rows): those of the counted checks.

    def stacked(self) -> Tensor:
        """All fields as one tensor, which is how they are stored and sent to other ranks."""
        return torch.cat([part.to(self.values) for part in self.tensors().values()])

    def unstacked(self, stacked: Tensor) -> Projections:
        """Projections with the same fields as these, from what `stacked` gave."""
        fields = self.tensors()
        return Projections(**dict(zip(fields, stacked.split(list(map(len, fields.values()))), strict=True)))


_FAULTS = 2  # Of each check. A report is read at a glance, and the next ones show once these are mended.


class Axes:
    """Projects blocks of features on their own device, so that only projections need to move."""

    def __init__(self, scaler: Scaler, detectors: list[Detector], checks: Sequence[Check] = ()) -> None:
        self.scaler, self.detectors, self.checks = scaler, detectors, checks
        self._moved: dict[torch.device, Axes] = {}

    def described(self) -> list[Axis]:
        """Every axis, with a name of its own."""
        axes = [axis for detector in self.detectors for axis in detector.axes]
        taken = {axis.name for axis in axes if axis.given}
        for i, axis in enumerate(axes):
            while not axis.given and axes[i].name in taken:
                axes[i] = axis._replace(name=f"{axes[i].name}_")
            taken.add(axes[i].name)
        return axes

    def detector_of(self, axis: int) -> tuple[Detector, slice]:
        """The family of the axis with this index, and where all its axes are."""
        place = bisect.bisect_right(self._starts, axis) - 1
        return self.detectors[place], slice(*self._starts[place : place + 2])

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(len(detector.axes) for detector in self.detectors)]

    @functools.cached_property
    def _explained(self) -> set[int]:
        """The axes whose family has an `explain` of its own."""
        spans = zip(self.detectors, itertools.pairwise(self._starts), strict=True)
        return {i for detector, span in spans if type(detector).explain is not Detector.explain for i in range(*span)}

    def explain(self, shown: list[int], values: Tensor, some: Block | None) -> dict[int, str]:
        """What the families of the axes `shown` have to say about them. `some` are among the generated samples."""
        found: dict[int, str] = {}
        if self._explained.isdisjoint(shown):
            return found
        axes, asked = self.on(values.device), set()
        points = None if some is None or not self.scaler.is_scaled else axes.scaler(some.bare().to(values.device))
        for detector, span in map(axes.detector_of, filter(self._explained.__contains__, shown)):
            if span.start not in asked:
                asked.add(span.start)
                own = detector.explain(values[span], points)
                found.update(
                    {i: own[axis.name] for i, axis in enumerate(detector.axes, span.start) if axis.name in own}
                )
        return found

    def spectra(self, axis: int, some: Block | None) -> Spectra | None:
        """Of the real samples and of `some`, if this axis is one of texture."""
        if some is None or self.described()[axis].role.aspect != "texture":
            return None
        axes = self.on(some.values.device)
        found = (detector.spectra(axes.scaler(some)) for detector in [axes.detector_of(axis)[0], *axes.detectors])
        return next(filter(None, found), None)

    def values(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        parts = [detector.project(points) for detector in self.detectors]
        if len(parts) == 1:
            return parts[0]
        # Rounding to float32 loses nothing that scaled samples hold, and it sorts faster.
        return torch.cat([part.float() for part in parts] if self.scaler.is_scaled else parts)

    def on(self, device: torch.device) -> Axes:
        if device not in self._moved:
            self._moved[device] = Axes.from_state(self.state(device))
        return self._moved[device]

    def project(self, block: Block) -> Projections:
        axes = self.on(block.values.device)
        points = axes.scaler(block)
        marks = [check.mark(points, axes.scaler).float() for check in axes.checks]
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
            "families": [{"kind": detector.kind, **detector.state(device)} for detector in self.detectors],
            "space": self.scaler.state(device) or None,
            "checks": [{"kind": check.kind, **check.state(device)} for check in self.checks],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Axes:
        detectors = [BY_NAME[fields.pop("kind")](**fields) for fields in map(dict, state["families"])]
        checks = [CHECKS_BY_NAME[fields.pop("kind")](**fields) for fields in map(dict, state["checks"])]
        scaler = state["space"] or {}
        kind = IdentityScaler if not scaler else TableScaler if "names" in scaler else ArrayScaler
        return cls(kind(**scaler), detectors, checks)


def fit_detectors(kinds: list[type[Detector]], held_out: HeldOut) -> list[Detector]:
    return [detector for kind in kinds for detector in kind.fit(held_out)]


def fit_kernels(detectors: list[Detector], held_out: HeldOut) -> tuple[list[float], list[float]]:
    """The bandwidth and the weight of each axis."""
    own = [detector.bandwidths(held_out) for detector in detectors]
    others = [detector for detector, bandwidths in zip(detectors, own, strict=True) if bandwidths is None]
    by_role = iter(_kernels_by_role(others, held_out) if others else ())
    pairs = []
    for detector, bandwidths in zip(detectors, own, strict=True):
        pairs += [next(by_role) for _ in detector.axes] if bandwidths is None else [(each, 1.0) for each in bandwidths]
    return [bandwidth for bandwidth, _ in pairs], [weight for _, weight in pairs]


def _kernels_by_role(detectors: list[Detector], held_out: HeldOut) -> list[tuple[float, float]]:
    axes, points = Axes(held_out.scaler, detectors), held_out.all_points
    values = torch.cat([axes.values(part) for part in points.split(held_out.reader.block_rows(points.block.width))], 1)
    roles = [axis.role for axis in axes.described()]
    bandwidths, weights = kernels(values, held_out.fresh, held_out.independent, roles, held_out.settings.bandwidth)
    return list(zip(bandwidths, weights, strict=True))
