"""What the axes and the counted checks have in common, and the rows that they are fitted on."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from torch import Tensor

from .._common.checks import unquoted
from .._common.storage import Stored
from .._report import AspectName, Finding, FindingKind
from .._scaling.held_out import HeldOut
from .._scaling.scaler import Points, Scaler

CHANCE = 1e-3  # The most often that a check may fail a perfect generator, over all that it tries.
# A mean that moved by so many deviations, or a spread by this factor, gives an MMD² near 0.005.
_MOVED, _RESCALED = 0.15, 1.25


Reading = tuple[FindingKind, str]  # The kind of a finding, and its message with {} for the axis's `words`.


class Role(NamedTuple):
    """What an axis is for. This decides its kernel, and how a difference on it is put into words."""

    aspect: AspectName
    other: Reading  # It applies where none of the next four does.
    higher: Reading | None = None  # The generated mean is higher than the real one.
    lower: Reading | None = None
    wider: Reading | None = None  # The means agree, but the generated standard deviation is larger.
    narrower: Reading | None = None
    width: float = 1.0  # The bandwidth, in median distances.
    noise: float = 0.0  # Where real samples rarely differ, the kernel is weighted up until its √τ reaches this.
    discrete: bool = False  # Whether the values are whole numbers that are either equal or not.
    topic: str = ""  # Axes with one topic make one finding. Without a topic, axes with the same subjects do.
    blunt: bool = False  # Whether any gross fault in its topic moves it, so that the other axes there say more.
    indirect: int = 0  # 0 if it names a cause itself. The higher this is, the more it moves with any other fault.

    def reading(self, shift: float, ratio: float) -> Reading:
        """The reading for generated values that are `shift` real deviations off, with `ratio` times the real spread."""
        moved = 0 if self.discrete else _MOVED
        cases = (
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),  # A collapse moves the mean a little too.
            (self.higher, shift > moved),
            (self.lower, shift < -moved),
            (self.wider, ratio > _RESCALED),
            (self.narrower, ratio < 1 / _RESCALED),
        )
        return next((reading for reading, applies in cases if reading and applies), self.other)


# The roles that several families share. Others are in their family's file.
_SHIFTED: Reading = ("shift", "The samples are shifted, or a part of the data on one side is missing or too rare.")
COMPONENT = Role(
    "coverage",
    ("shape", "Some parts of the data are too rare among the samples, and others are too common."),
    higher=_SHIFTED,
    lower=_SHIFTED,
    wider=("spread", "The samples are more spread out than the real data."),
    narrower=("spread", "The samples have less variety than the real data."),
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
    words: str = ""  # What its readings call it, such as "'price'" or "near 0.2 cycles a step".
    subjects: tuple[str, ...] = ()  # The names of the columns, channels or classes that it is about.
    given: bool = False  # Whether the name is the user's, which no other axis may then have.
    unit: float = 1.0  # The spread of its real values, if they are not scaled to about one.

    @classmethod
    def about(cls, name: str, role: Role, *columns: str) -> Axis:
        """An axis about some columns, each written as a message writes it: "'price'" or "column 3"."""
        return cls(name, role, " and ".join(columns), tuple(map(unquoted, columns)))


class Spectra(NamedTuple):
    """The mean periodograms where they differ most."""

    frequencies: Tensor
    real: Tensor
    generated: Tensor
    unit: str
    channel: str


class Detector(Stored):
    """A fitted object that gives axes, a counted check, or both. A subclass overrides only what it needs.

    An axis maps each sample to one number, whose real and generated distributions are compared by MMD². A counted
    check gives each sample a few whole numbers, its marks, and counts them. That finds what MMD² misses: copies, and
    faults in a small share of the samples.

    A detector is made in three steps: `fit` on the held-out rows, `observe` on every real row, and `finish`. What
    `finish` returns is a dataclass of tensors and plain values, from which it is stored and rebuilt.
    """

    stored_name: ClassVar[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        """Returns one detector as a rule, or none if this data gives it nothing to watch."""
        raise NotImplementedError

    def observe(self, points: Points, scored: bool) -> None:
        """Sees some real rows. `scored` is False for held-out rows. The axes must not change any more."""

    def finish(self) -> Detector | None:
        """Returns the detector to keep, which may be another object, or None if there is nothing to watch."""
        return self

    @property
    def axes(self) -> list[Axis]:
        return []

    def project(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        raise NotImplementedError

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """The bandwidth of each axis, or None to have them chosen by the axes' roles."""
        return None

    def explain(self, values: Tensor, points: Points | None) -> dict[str, Finding]:
        """Findings that take more than an axis's mean and spread, by the name of the axis. Their `axes` are empty.

        Args:
            values: The generated samples' values on this detector's axes.
            points: Some of those samples, if any are at hand.
        """
        return {}

    def spectra(self, points: Points) -> Spectra | None:
        """The spectra for the diagnostic figure, if this detector measures any."""
        return None

    @property
    def mark_count(self) -> int:
        """How many marks a sample gets."""
        return 0

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Whole numbers under 2²⁴, shaped (mark_count, rows)."""
        raise NotImplementedError

    def findings(self, marks: Tensor) -> list[Finding]:
        """What the marks of all generated samples show. Each finding is `counted`, and so rules out convergence.

        A finding's `axes` name those that the same fault moves. They then give no finding of their own.
        """
        return []

    def copied(self, marks: Tensor) -> float | None:
        """The share of the generated samples that are copies, if this detector looks for those."""
        return None
