"""What the axes and the counted checks have in common, and the rows that they are fitted on."""

from __future__ import annotations

from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from .._common.storage import Stored
from .._report import Fault
from .._scaling.held_out import HeldOut
from .._scaling.scaler import Points, Scaler

CHANCE = 1e-3  # The most often that a check may fail a perfect generator, over all that it tries.
# A mean that moved by so many deviations, or a spread by this factor, gives an MMD² near 0.005.
_MOVED, _RESCALED = 0.15, 1.25


class Role(NamedTuple):
    """The readings take the axis's subject for {}."""

    aspect: Literal["coverage", "fidelity", "texture", "marginal", "labels"]
    other: str  # The reading where none of the next four applies.
    higher: str = ""  # The generated mean is higher,
    lower: str = ""
    wider: str = ""  # or else their spread is.
    narrower: str = ""
    width: float = 1.0  # The bandwidth, in median distances.
    noise: float = 0.0  # Where real samples rarely differ, the kernel is scaled up until its √τ reaches this.
    discrete: bool = False  # Whether the values are whole numbers that are either equal or not.
    blunt: bool = False  # Whether any gross fault sets it off, so that other axes explain more.

    def reading(self, subject: str, shift: float, ratio: float) -> str:
        """For generated values that are `shift` real deviations off, with `ratio` times the real spread."""
        moved = 0 if self.discrete else _MOVED
        cases = (  # A collapse moves the mean a little too, but the spread is the news.
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),
            (self.higher, shift > moved),
            (self.lower, shift < -moved),
            (self.wider, ratio > _RESCALED),
            (self.narrower, ratio < 1 / _RESCALED),
        )
        return next((text for text, applies in cases if text and applies), self.other).format(subject)


# The roles that several families share. Others are in their family's file.
COMPONENT = Role(
    "coverage",
    "parts of the data are missing or overweight",
    wider="too spread out: samples reach beyond the data",
    narrower="too little variety: parts of the data are missing",
)
VALUE = Role(
    "marginal",
    "{} has the wrong distribution",
    "{} is too high",
    "{} is too low",
    "{} varies too much",
    "{} varies too little",
    noise=0.2,
)


class Axis(NamedTuple):
    name: str
    role: Role
    subject: str = ""  # The column, channel or class that it is about.
    given: bool = False  # Whether the name is the user's, which no other axis may then have.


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

    def explain(self, values: Tensor, points: Points | None) -> dict[str, str]:
        """Explanations that take more than an axis's mean and spread, by the axis's name.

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

    def faults(self, marks: Tensor) -> list[Fault]:
        """What the marks of all generated samples show. Each result rules out convergence."""
        return []

    def copied(self, marks: Tensor) -> float | None:
        """The share of the generated samples that are copies, if this detector looks for those."""
        return None
