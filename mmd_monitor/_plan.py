"""Which axes and checks each kind of data gets. Nothing else decides that."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch

from ._axes.family import Family
from ._axes.held_out import Sample
from ._counts.check import Check
from ._counts.constraints import Constraints
from ._counts.copies import Copies
from ._counts.levels import Levels
from ._counts.modes import Modes
from ._counts.redrawn import Redrawn
from ._families.cells import Cells
from ._families.channels import Channels
from ._families.columns import Columns
from ._families.condition import Condition, JoinedColumns
from ._families.curves import Curves
from ._families.delays import Delays
from ._families.dependence import Dependence
from ._families.labels import Labels
from ._families.neighbours import Neighbours, NeighboursAndOutliers
from ._families.principal import Principal, ScaledPrincipal
from ._families.regions import Regions
from ._families.texture import Texture
from ._reading.reader import Reader
from ._scaling.arrays import ArraySpace, Kind, Structure, structure_of, unexamined
from ._scaling.scaler import RawSpace, Space
from ._scaling.split import Settings
from ._scaling.tables import TableSpace

_ANY = set(Kind)
_ARRAYS = _ANY - {Kind.TABLE}
_WITH_COLUMNS = {Kind.VECTORS, Kind.SERIES, Kind.IMAGES}  # The last two only if they are flat.

# The thorough axes, in their order. A new family goes last, where its random draws move no other's.
THOROUGH: list[tuple[type[Family], set[Kind]]] = [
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
DEFAULT: list[type[Family]] = [Principal]
BESIDE: dict[str, type[Family]] = {"labels": Labels, "condition": Condition}  # For each option, in either set.
# What is counted beside the thorough axes.
CHECKS: list[tuple[type[Check], set[Kind]]] = [
    (Copies, _ANY),
    (Redrawn, {Kind.VECTORS, Kind.SERIES, Kind.TABLE}),
    (Constraints, _ANY - {Kind.EMBEDDING}),
    (Levels, _ANY),
    (Modes, _ANY),
]

# What stored state calls each. Of families that differ only in how they are fitted, the last named stands for all.
BY_NAME = {family.kind: family for family in [*(family for family, _ in THOROUGH), *DEFAULT, *BESIDE.values()]}
CHECKS_BY_NAME = {check.kind: check for check, _ in CHECKS}


class Plan(NamedTuple):
    structure: Structure
    space: Callable[[torch.Generator], Space]  # It fits the space.
    families: list[type[Family]]
    checks: list[type[Check]]


def plan_for(sample: Sample, reader: Reader, settings: Settings) -> Plan:
    form, beside = reader.form, [family for name, family in BESIDE.items() if getattr(reader.access, name) is not None]
    if not settings.thorough:
        if form.is_table:
            unscaled = TableSpace.fit(sample.shuffled, form, scaled=False)
            return Plan(unexamined(Kind.TABLE), lambda _: unscaled, DEFAULT + beside, [])
        return Plan(unexamined(Kind.VECTORS), lambda _: RawSpace(), DEFAULT + beside, [])

    rows = sample.shuffled
    if form.is_table:
        structure = unexamined(Kind.TABLE)
    else:
        structure = structure_of(rows.values, form.feature_shape, reader.computes_features)

    def space(generator: torch.Generator) -> Space:
        if form.is_table:
            return TableSpace.fit(rows, form, scaled=True, share=len(rows) / max(sample.population, len(rows)))
        return ArraySpace.fit(rows.values, structure, generator)

    families = [family for family, kinds in THOROUGH if structure.kind in kinds]
    return Plan(structure, space, families + beside, [check for check, kinds in CHECKS if structure.kind in kinds])
