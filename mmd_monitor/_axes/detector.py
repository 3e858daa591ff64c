"""What the axes and the counted checks have in common, and the rows that they are fitted on."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._common.storage import Stored
from .._common.tensors import private_generator
from .._reading.labels import effective_count
from .._reading.reader import Reader
from .._reading.schema import Block
from .._report import Fault
from .._scaling.arrays import Structure
from .._scaling.scaler import Points, Scaler
from .._scaling.split import Settings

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


# Very wide rows are cut to 128 MB, but not to so few that nothing can be fitted.
_MOST_VALUES, _LEAST_ROWS = 2**25, 256
FRESH_ROWS = 1024  # They put a median distance within about 2%.


class HeldOutBlocks:
    """Held-out blocks, as they were read and in random order."""

    def __init__(self, blocks: list[Block], seed: int, population: int = 0) -> None:
        """`population` is the number of all real rows, if that is more."""
        self.blocks, self._seed, self.population = blocks, seed, population

    @functools.cached_property
    def shuffled(self) -> Block:
        """A random part of the rows. No copy of them all is made."""
        count, first = sum(map(len, self.blocks)), self.blocks[0]
        order = torch.randperm(count, generator=private_generator(self._seed + 2), device="cpu")
        order = order[: max(_MOST_VALUES // first.width, _LEAST_ROWS)]
        result, start = first.map(lambda part: part.new_empty(len(order), *part.shape[1:])), 0
        for block in self.blocks:
            (here,) = ((order >= start) & (order < start + len(block))).nonzero(as_tuple=True)
            result.put(here, block[order[here] - start])
            start += len(block)
        return result


@dataclass
class HeldOut:
    """All that a family may use to fit itself."""

    sample: HeldOutBlocks
    structure: Structure
    scaler: Scaler
    settings: Settings
    generator: torch.Generator  # For any random choice.
    reader: Reader  # It has read the rows, and knows their texts.

    @functools.cached_property
    def all_points(self) -> Points:
        """The rows in random order: first the fresh ones, then `points`."""
        rows = self.sample.shuffled
        if self._of_fresh_groups is not None:
            rows = rows[torch.cat([self._of_fresh_groups.nonzero(), (~self._of_fresh_groups).nonzero()])[:, 0]]
        return self.scaler(rows)

    @property
    def fresh(self) -> int:
        """Fitted rows lie closer to components and anchors than others do, so this many are kept for the bandwidths."""
        if self._of_fresh_groups is not None:
            return int(self._of_fresh_groups.sum())
        return max(min(len(self.all_points) // 3, FRESH_ROWS), MIN_SAMPLES)

    @property
    def independent(self) -> float:
        """How many independent rows all of them are worth, at the least."""
        groups = self.sample.shuffled.groups
        return len(self.all_points) if groups is None else effective_count(groups)

    @functools.cached_property
    def _of_fresh_groups(self) -> Tensor | None:
        """A row lies close to the fitted ones of its own group too, so the fresh rows are whole groups."""
        if (groups := self.sample.shuffled.groups) is None:
            return None
        fresh = groups.cpu().unique(return_inverse=True)[1] % 3 == 0
        return fresh if MIN_SAMPLES <= fresh.sum() <= len(fresh) - MIN_SAMPLES else None

    @property
    def points(self) -> Points:
        """The rows to fit on, in random order."""
        return self.all_points[self.fresh :]

    @functools.cached_property
    def every_row(self) -> list[Tensor]:
        """The compact form of all held-out rows, block by block, for a family that sets its own bandwidths."""
        return [self.scaler(block).compact for block in self.sample.blocks]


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
    """Axes of one kind. Any function of a sample will do, once it is fitted on held-out rows and frozen.

    A subclass is a dataclass of tensors and plain values, from which it is stored and rebuilt.
    """

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        """Mostly one, and `[]` if the rows give it nothing to watch."""
        raise NotImplementedError

    @property
    def axes(self) -> list[Axis]:
        raise NotImplementedError

    def project(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        raise NotImplementedError

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """Its own, or None for those that its axes' roles call for."""
        return None

    def explain(self, values: Tensor, points: Points | None) -> dict[str, str]:
        """Readings that take more than an axis's role knows, by the axis's name.

        Args:
            values: The generated samples' on this family's axes.
            points: Some of those samples, if any are at hand.
        """
        return {}

    def spectra(self, points: Points) -> Spectra | None:
        """For a figure, if it has any."""
        return None


CHANCE = 1e-3  # The most often that a check may fail a perfect generator, over all that it tries.


class Census(NamedTuple):
    """Of the real data."""

    numbers: Tensor  # The sorted numbers of the rows that are at hand,
    population: int  # which are a random part of so many distinct ones.
    independence: float = 1.0  # How many independent rows a row is worth. It is less where rows come in groups.


class Check(Stored):
    """It marks each generated sample, and then counts the marks. A subclass is a dataclass, as a `Detector` is."""

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def begin(cls, held_out: HeldOut, census: Census) -> list[Tally]:
        """Empty if the held-out rows give it nothing to count."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """How many marks a sample gets."""
        return 1

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Whole numbers under 2²⁴, shaped (width, rows)."""
        raise NotImplementedError

    def copied(self, marks: Tensor) -> float | None:
        """The share of copies, if it looks for those."""
        return None

    def faults(self, marks: Tensor) -> list[Fault]:
        return []


class Tally(Protocol):
    """It sees every real row, and then makes a check."""

    def add(self, points: Points, scored: bool) -> None: ...

    def finish(self) -> Check | None: ...
