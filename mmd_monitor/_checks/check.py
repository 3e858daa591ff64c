"""The base class of all counted checks, and what they return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from .._common.constants import CHANCE, STILL_FAILING
from .._common.stored import Stored
from .._data.scaler import Points, Scaler
from .._data.split import HeldOut
from .._report import Finding


class Part(NamedTuple):
    """A part of the data that a finding is about. It is given by the two masks, or else by `holds`."""

    samples: Tensor | None = None  # True for each generated sample in the part.
    real: Tensor | None = None  # True for each real row in the part.
    holds: Callable[[Tensor], Tensor] | None = None  # Says for values on the finding's axis whether they are in it.


class FailedCheck(NamedTuple):
    finding: Finding
    part: Part | None = None  # Its `real` has an entry for each position in the real data.


class Accumulator(NamedTuple):
    """A check that is being fitted, and has yet to see the real rows."""

    finish: Callable[[], Check | None]  # Called last. It returns None if there is nothing to watch.
    # Gets each block of real rows, and whether those are scored or held out.
    add: Callable[[Points, bool], None] = lambda points, scored: None


class Check(Stored):
    """A counted check. It gives each sample a few numbers, its marks, and then counts the marks of all samples.

    A subclass is a dataclass of tensors and plain values, from which it is stored and rebuilt.
    """

    stored_name: ClassVar[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        """Usually returns one accumulator. The list is empty if the check does not apply to this data."""
        raise NotImplementedError

    @property
    def mark_count(self) -> int:
        """How many marks a sample gets."""
        return 1

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Returns the samples' marks, shaped (mark_count, rows). They are kept as float32, exact up to 2²⁴."""
        raise NotImplementedError

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        """Returns what the marks of all generated samples show. Each failure rules out convergence.

        A finding's `axes` may name axes that measure the same thing. Those then give no finding of their own. Nor do
        the axes whose difference goes away without the finding's part.

        Args:
            marks: Floats on the CPU, shaped (mark_count, samples).
            failed_before: The failed checks of the run's previous evaluation, for `failing_level`.
            independence: How many independent samples one sample is worth. It is under 1 for windows of a recording.
        """
        return []

    def notes(self, marks: Tensor) -> list[str]:
        """Returns sentences about what this check could not compare, for `Report.notes`."""
        return []


def failing_level(subjects: tuple[str, ...], failed_before: Sequence[Finding], tests: int = 1) -> float:
    """The p-value under which one of a check's `tests` fails. It is higher if these subjects have just failed."""
    return STILL_FAILING if any(finding.subjects == subjects for finding in failed_before) else CHANCE / tests
