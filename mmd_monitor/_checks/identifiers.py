"""Finds real values among the samples in the columns that are not compared: identifiers and free text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.units import percent
from .._common.constants import COPY_CHANCE
from .._common.tensors import hash_integers, indices
from .._data.reservoir import Reservoir
from .._data.scaler import Points, Scaler
from .._data.schema import Block
from .._data.split import HeldOut
from .._estimate.ranks import fisher_bound
from .._report import Finding
from .check import Accumulator, Check, FailedCheck, Part
from .copies import MOST_ROWS, Repeats

_SERIAL = re.compile(r"(.*?)(\d{1,15})", re.DOTALL)
# If the real numbers fill more of their range, they are serial numbers, which any generator counts through as well.
_DENSE = 0.25
_NEVER = 0.1  # If chance gives fewer matches than this on average, even one match gets a note.


@dataclass
class RealIdentifiers(Check):
    """Flags a sample whose value in one such column is a real one. Only short hashes of the real values are kept."""

    stored_name = "identifiers"
    name: str
    column: int  # Its place in a block.
    hashes: Tensor  # Sorted.
    own_share: float  # The share of fresh values that would be flagged.
    rows: int  # The number of real rows that this share is known from.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        schema = held_out.reader.schema
        kinds = enumerate((schema.kinds or {}).items())
        places = {name: i for i, (name, kind) in kinds if name in schema.unused and kind != "time"}
        densities = {name: _density(held_out, name, place) for name, place in places.items()}
        return [cls._accumulator(held_out, name, places[name], own) for name, own in densities.items() if own < _DENSE]

    @classmethod
    def _accumulator(cls, held_out: HeldOut, name: str, place: int, density: float) -> Accumulator:
        reservoir = Reservoir(min(MOST_ROWS, held_out.population))
        names_subjects = name == held_out.reader.schema.subject  # Its repeats are the rows of one subject.

        def add(points: Points, scored: bool) -> None:
            reservoir.add(Block(points.block.values[:, indices([place])].cpu(), numbers=points.block.numbers))

        def finish() -> Check | None:
            values = reservoir.rows().values[:, 0]
            hashes, counts = _hashes(values[values != 0]).unique(return_counts=True)  # A blank is 0.
            if not len(hashes):
                return None
            counts = torch.ones_like(counts) if names_subjects else counts
            repeats, rows = Repeats.of(counts), int(counts.sum())
            return cls(
                name, place, hashes[repeats.is_searched], repeats.by_chance / rows + density + rows / 2**32, rows
            )

        return Accumulator(finish, add)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        return torch.isin(_hashes(points.block.values[:, self.column]), self.hashes)[None]

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        flags, pairs = marks[0] > 0, self.rows / 2
        share, m = float(flags.double().mean()), independence * len(flags)
        # A generator that favours common values meets real ones more often by chance, too.
        if share < 2 * self.own_share or fisher_bound(share * m, m, self.own_share * pairs, pairs) >= COPY_CHANCE:
            return []
        message = f"{self.name!r} holds values from the real table, in {percent(share)} of the samples."
        return [FailedCheck(Finding("copies", (self.name,), message, share), Part(flags))]

    def notes(self, marks: Tensor) -> list[str]:
        """If no real value repeats, even a few among the samples are worth a look, though no test rules out chance."""
        count = int(marks.sum())
        if not count or self.own_share * marks.shape[1] >= _NEVER or self.failures(marks, (), 1.0):
            return []
        return [f"{self.name!r} holds a value from the real table in {count:,} of the samples."]


def _hashes(cells: Tensor) -> Tensor:
    return (hash_integers(cells.double().contiguous().view(torch.int64)) >> 32).int()


def _density(held_out: HeldOut, name: str, place: int) -> float:
    """The share of their range that the real values fill, if they are numbers, or texts that end in one. Else 0."""
    if (held_out.reader.schema.kinds or {})[name] != "category":
        cells = held_out.rows.values[:, place]
        stems, numbers = {""}, cells[cells != 0].tolist()
    else:
        matches = [_SERIAL.fullmatch(text) for text in held_out.reader.seen(name).values()]
        parts = [match.groups() for match in matches if match] if all(matches) else []
        stems, numbers = {stem for stem, _ in parts}, [int(number) for _, number in parts]
    if not numbers:
        return 0.0
    numbers.sort()
    width = 2 * (numbers[3 * len(numbers) // 4] - numbers[len(numbers) // 4]) + 1  # A few far numbers do not count.
    distinct = held_out.population * len(held_out.rows.values[:, place].unique()) / len(held_out.rows)
    return distinct / len(stems) / width
