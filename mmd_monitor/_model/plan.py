"""The axes and the counted checks that each kind of data gets."""

from .._axes.conditions import Condition, JoinedColumns, Labels
from .._axes.custom import ExtraAxes
from .._axes.dependence import Curves, Delays, Dependence
from .._axes.derived import Calendar, LinearRelations, Rounding, SmallestStep
from .._axes.distribution import Neighbours, Principal, Regions, WholeEmbedding
from .._axes.family import AxisFamily
from .._axes.marginals import Cells, Channels, Columns
from .._axes.recordings import Gaps, Intervals
from .._axes.texture import Peaks, Texture
from .._checks.check import Accumulator, Check
from .._checks.classes import Classes
from .._checks.constraints import Constraints, FiniteExtraAxes, LearnedConstraints
from .._checks.copies import Copies, PartialCopies
from .._checks.identifiers import RealIdentifiers
from .._checks.missing import LostCategories
from .._checks.modes import Modes
from .._checks.recordings import HasTimes, Lengths
from .._checks.replays import Replays
from .._data.arrays import DataKind
from .._data.split import HeldOut

_ANY = set(DataKind)
_ARRAYS = _ANY - {DataKind.TABLE}
_SIGNALS = {DataKind.SERIES, DataKind.IMAGES}
_WITH_COLUMNS = {DataKind.VECTORS, *_SIGNALS}  # A flat series or image may have columns beside it.

# A report lists the axes in this order.
FAMILIES: list[tuple[type[AxisFamily], set[DataKind]]] = [
    (Principal, _ANY),
    (Regions, _ANY),
    (Neighbours, _ANY),
    (Columns, _WITH_COLUMNS),
    (Channels, _SIGNALS),
    (Cells, {DataKind.TABLE}),
    (Dependence, _WITH_COLUMNS | {DataKind.TABLE}),
    (Curves, {DataKind.VECTORS, DataKind.TABLE}),
    (Texture, _ARRAYS),  # Like `Peaks`, it applies to series and images, also behind an encoder.
    (Delays, {DataKind.SERIES}),
    (JoinedColumns, _SIGNALS),
    (Labels, _ANY),
    (Condition, _ANY),
    (Peaks, _ARRAYS),
    (Rounding, {DataKind.VECTORS, DataKind.TABLE}),
    (Calendar, {DataKind.TABLE}),
    (LinearRelations, {DataKind.VECTORS, DataKind.TABLE}),
    (SmallestStep, {DataKind.SERIES}),
    (Gaps, _ANY),
    (Intervals, _ANY),
    (ExtraAxes, _ANY),
]
CHECKS: list[tuple[type[Check], set[DataKind]]] = [
    (Copies, _ANY),
    (PartialCopies, {DataKind.VECTORS, DataKind.SERIES, DataKind.TABLE}),
    (RealIdentifiers, {DataKind.TABLE}),
    (LearnedConstraints, _ANY - {DataKind.EMBEDDING}),
    (LostCategories, _ANY),
    (Modes, _ANY),
    (Classes, _ANY),
    (HasTimes, _ANY),
    (Lengths, _ANY),
    (Replays, _ANY),
    (FiniteExtraAxes, _ANY),
    (Constraints, _ANY),
]
# With `thorough=False`: the paper's axes, and whatever the user's options ask for.
_PAPER_FAMILIES: list[type[AxisFamily]] = [Principal, Labels, Condition, Gaps, Intervals, ExtraAxes]
_PAPER_CHECKS: list[type[Check]] = [HasTimes, Lengths, FiniteExtraAxes, Constraints]


def fit_plan(held_out: HeldOut) -> tuple[list[AxisFamily], list[Accumulator], WholeEmbedding | None]:
    """Fits all that applies to this data on the held-out rows."""
    kind, families, checks, embedding = held_out.structure.kind, _PAPER_FAMILIES, _PAPER_CHECKS, None
    if held_out.settings.thorough:
        families = [family for family, kinds in FAMILIES if kind in kinds]
        checks = [check for check, kinds in CHECKS if kind in kinds]
        embedding = WholeEmbedding.fit(held_out) if kind is DataKind.EMBEDDING else None
    fitted = [each for family in families for each in family.fit(held_out)]
    return fitted, [each for check in checks for each in check.fit(held_out)], embedding
