"""What an axis is, and the base class of all families of axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from .._common.constants import TESTED
from .._common.stored import Stored
from .._data.scaler import Points, Scaler
from .._data.schema import Names, Schema
from .._data.split import HeldOut
from .._report import AspectName, Finding, FindingKind
from .units import Quantity

# A mean shifted by 0.15 standard deviations, or a spread scaled by 1.25, gives an MMD² near 0.005.
_MOVED, _RESCALED = 0.15, 1.25


Reading = tuple[FindingKind, str]  # The kind of a finding, and its message with {} for the axis's `words`.


class Role(NamedTuple):
    """What an axis is for. This decides its kernel, and how a difference on it is put into words."""

    aspect: AspectName
    other: Reading  # The fallback, used when none of the next four readings applies.
    higher: Reading | None = None  # The generated mean is higher than the real one.
    lower: Reading | None = None
    wider: Reading | None = None  # The means agree, but the generated standard deviation is larger.
    narrower: Reading | None = None
    few_higher: Reading | None = None  # A few samples lie far above the real values.
    few_lower: Reading | None = None
    for_columns: Role | None = None  # The readings for a table, if these speak of noise or detail.
    width: float = 1.0  # The bandwidth, in median distances.
    # If real samples rarely differ on the axis, the kernel is weighted up until its √τ reaches this.
    noise: float = 0.0
    discrete: bool = False  # Whether the values are whole numbers that are either equal or not.
    is_flag: bool = False  # Whether the values are 0 and 1, so that a message can give their shares.
    is_rule: bool = False  # Whether the axis's `levels` say how a sample keeps a rule that real rows keep.
    # Axes with one topic make one finding. Without a topic, axes with the same subjects do. `_explain/findings.py` has
    # further rules for "gaps", "intervals", "lag" and "texture".
    topic: str = ""
    blunt: bool = False  # Whether any large fault in its topic moves the axis, so the topic's other axes say more.
    indirect: int = 0  # 0 if the axis points to a cause directly. Higher means that other faults move it more.

    def reading(self, shift: float, ratio: float) -> Reading:
        """Returns the reading for a mean shifted by `shift` real standard deviations and a spread scaled by `ratio`."""
        moved = 0 if self.discrete else _MOVED
        cases = (
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),  # A collapse moves the mean a little too.
            (self.higher, shift > moved),
            (self.lower, shift < -moved),
            (self.wider, ratio > _RESCALED),
            (self.narrower, ratio < 1 / _RESCALED),
        )
        return next((reading for reading, applies in cases if reading and applies), self.other)


# The roles that several families share. Every other role is in its family's file.
_SHIFTED: Reading = ("shift", "The samples are shifted, or a part of the data on one side is missing or too rare.")
_FAR_OUT: Reading = ("outliers", "Some samples lie far out from the rest of the data.")
COMPONENT = Role(
    "coverage",
    ("shape", "Some parts of the data are too rare among the samples, and others are too common."),
    higher=_SHIFTED,
    lower=_SHIFTED,
    wider=("spread", "The samples are more spread out than the real data."),
    narrower=("spread", "The samples have less variety than the real data."),
    few_higher=_FAR_OUT,
    few_lower=_FAR_OUT,
    indirect=1,
)
VALUE = Role(
    "marginal",
    ("shape", "{} has the wrong distribution."),
    higher=("shift", "{} is too high."),
    lower=("shift", "{} is too low."),
    wider=("spread", "{} varies too much."),
    narrower=("spread", "{} varies too little."),
    noise=0.2,
)


class Axis(NamedTuple):
    name: str
    role: Role
    words: str = ""  # What messages call the axis, such as "'price'" or "near 0.2 cycles a step".
    subjects: tuple[str, ...] = ()  # The names of the columns, channels or classes that it is about.
    given: bool = False  # Whether the name is the user's, which no other axis may then have.
    unit: float = 1.0  # The spread of its real values, if they are not scaled to about one.
    column: int | None = None  # If the axis is one column, its place among the scaler's values or columns.
    levels: tuple[str, ...] = ()  # For a discrete axis, words for each value that can follow "is".

    @property
    def has_own_figures(self) -> bool:
        """Whether its values can be put into the user's terms."""
        return bool(self.levels) or self.role.aspect == "custom" or (self.column is not None and not self.role.discrete)

    @property
    def lists_values(self) -> bool:
        """Whether the axis is a column or the label itself."""
        return self.column is not None or (bool(self.levels) and not self.role.is_rule)

    @classmethod
    def about(cls, name: str, role: Role, names: Names, *places: int) -> Axis:
        """An axis about some columns or channels."""
        return cls(name, role, " and ".join(map(names.words, places)), tuple(map(names.subject, places)))


class AxisValues(NamedTuple):
    """What a family gets to explain a difference. The tensors hold the rows of its own axes."""

    wanted: list[int]  # The rows that need an explanation.
    real: Tensor  # Each row is sorted.
    generated: Tensor
    points: Callable[[], Points | None]  # Gives a few of the generated samples, if any are at hand.
    scaler: Scaler
    schema: Schema


class Explanation(NamedTuple):
    finding: Finding  # Its `axes` are left empty.
    clarity: float = TESTED


class AxisFamily(Stored):
    """Some axes that are fitted and computed together. A subclass needs `fit`, `axes` and `project`.

    It is a dataclass of tensors and plain values, from which it is stored and rebuilt.
    """

    stored_name: ClassVar[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        """Usually returns one family. The list is empty if it does not apply to this data."""
        raise NotImplementedError

    @property
    def axes(self) -> list[Axis]:
        raise NotImplementedError

    def project(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        raise NotImplementedError

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """The bandwidth of each axis, or None to have them chosen by the axes' roles."""
        return None

    def completed(self, real: Tensor) -> AxisFamily:
        """Returns the family to keep, given the scored rows' sorted values on its axes. Those must not change."""
        return self

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """Returns accounts that need more than one axis's values, by the axis's place in this family."""
        return {}

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity | None:
        """Says how a chart can show one of the axes in the user's units. `values` has the rows of all of them."""
        return None
