"""The counted checks of recordings: their lengths, and whether they have times."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.describe import describe_values
from .._axes.family import VALUE, Axis
from .._axes.recordings import spreads_of
from .._axes.units import Units
from .._common.checks import warn
from .._common.constants import CHANCE, CLOSE
from .._common.tensors import random_subset
from .._data.scaler import Points, Scaler
from .._data.schema import Origins
from .._data.split import HeldOut
from .._estimate.index import KernelIndex
from .._estimate.ranks import AxisTests, Resolution
from .._report import Finding
from ..warnings import WindowWarning
from .check import Accumulator, Check, FailedCheck

_MANY_RECORDINGS = 20  # Fewer recordings do not show a distribution of lengths.
_MOST_LENGTHS = 2**14  # More real lengths would add little to those of an evaluation.


@dataclass
class Lengths(Check):
    """Compares the lengths of the recordings, including those that are too short for a window.

    This is a counted check and no axis, since it does not apply to every form of generated data.
    """

    stored_name = "lengths"
    window: int
    lengths: Tensor  # Some real lengths, sorted.
    count: int  # The number of real recordings.
    too_short: int  # How many of them are shorter than the window.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        if (windowing := held_out.reader.access.windowing) is None or held_out.recordings is None:
            return []
        lengths = held_out.recordings.lengths.sort().values
        some = lengths[random_subset(len(lengths), _MOST_LENGTHS)].float()
        check = cls(windowing.window, some, len(lengths), int((lengths < windowing.window).sum()))
        for note in check.notes(torch.zeros(3, 0, device="cpu")):
            warn(f"{note} A shorter window would include them.", WindowWarning)
        return [Accumulator(lambda: check)]

    @property
    def mark_count(self) -> int:
        return 3

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        origins = Origins.of(points.block)
        return torch.stack([origins.length, origins.recordings, origins.too_short])

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        real, generated = self.both_sides(marks)
        if min(len(real), len(generated)) < _MANY_RECORDINGS or bool((generated == self.window).all()):
            return []
        spread = float(spreads_of(real[None]))
        resolution = Resolution(*real.new_tensor([0.5, 0.5, 1]).view(3, 1, 1))
        differs = AxisTests(real[None], generated[None], resolution).p_value < CHANCE
        if not differs or KernelIndex(real[None], [spread]).compare(generated[None])[0].upper() < CLOSE:
            return []
        axis = Axis("length", VALUE, "The length of the recordings, in steps,", ("length",))
        finding, _ = describe_values(axis, real, generated, Units(0.0, spread, is_scaled=False))
        return [FailedCheck(finding)]

    def both_sides(self, marks: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the generated lengths, sorted."""
        return self.lengths.cpu().double(), (marks[0][marks[0] > 0] - 1).double().sort().values

    def notes(self, marks: Tensor) -> list[str]:
        sides = (("real", self.too_short, self.count), ("generated", int(marks[2].sum()), int(marks[1].sum())))
        return [
            f"{too_short:,} of {count:,} {side} recordings are shorter than the window of {self.window:,} steps, so "
            "their values were not compared."
            for side, too_short, count in sides
            if too_short
        ]


@dataclass
class HasTimes(Check):
    """Marks the samples without times, whose intervals cannot be compared."""

    stored_name = "has_times"

    name: str  # The column of times.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        time = held_out.settings.time
        return [] if time is None else [Accumulator(lambda: cls(time))]

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        assert points.block.intervals is not None
        return points.block.intervals.T[:1].isnan()

    def notes(self, marks: Tensor) -> list[str]:
        message = f"The generated data has no column {self.name!r}, so the intervals between rows were not compared."
        return [message] if marks.any() else []
