"""`Fitted`: all that is known of the real data. It is the one thing that comparing, explaining and showing need."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._axes.family import Axis
from .._axes.kernels import resolution_of
from .._checks.classes import Classes
from .._checks.modes import Modes
from .._data.reader import Reader
from .._data.schema import Block, ValueProfile
from .._data.split import Settings
from .._estimate.index import KernelIndex
from .._estimate.matrix import EmbeddingIndex
from .._estimate.ranks import Resolution
from .classes import RealClasses
from .projector import Projections, Projector


class ScoredRows(NamedTuple):
    """The scored rows' values on each axis, row by row. The index has them only sorted on each axis."""

    values: Tensor  # (axes, rows)
    numbers: Tensor  # (rows,), on the CPU: each row's position in the real data.
    total: int  # The number of rows in the real data, or of steps in its recordings.
    starts: Tensor | None = None  # If the rows are windows, the position of the first step of each, by its number.

    @property
    def are_known(self) -> bool:
        """False in a reference that an early release has saved, which has no rows here."""
        return len(self.numbers) > 0

    def positions(self, numbers: Tensor) -> Tensor:
        """Where the rows with these numbers are in the data as the user gave it."""
        return numbers.long() if self.starts is None else self.starts[numbers.long()]

    def by_position(self, values: Tensor, fill: float) -> Tensor:
        """Turns a value for each scored row into one for each position in the real data. Other rows get `fill`."""
        return values.new_full((self.total,), fill).index_put_((self.positions(self.numbers),), values)


class RetainedRows(NamedTuple):
    """The real rows or a random part of them, on the CPU. They serve the critic, the metrics and the page."""

    rows: Block
    population: int  # The number of all real rows.
    grid: Tensor | None  # See `Structure`.
    is_scored: Tensor  # False for a held-out row.


@dataclass(frozen=True, eq=False)
class Fitted:
    settings: Settings
    reader: Reader
    profile: ValueProfile
    projector: Projector
    index: KernelIndex  # The real values on each of `axes`.
    embedding: EmbeddingIndex | None  # The real rows, for the axis of whole embeddings.
    scored: ScoredRows
    explained_variance: float
    fingerprint: list[float]  # See `Identity`.
    extra_moments: dict[str, list[float]]  # Likewise.
    retained: RetainedRows | None = None
    notes: Sequence[str] = ()  # What the set-up has found out about the real rows.
    shown: Block | None = None  # Some real samples to show, if `retained` has only their features. It is not stored.
    file_names: Sequence[str] = ()  # Of all real samples, if they came from files. It is not stored.
    file_options: Mapping[str, Any] = field(default_factory=dict)  # How the command has read the real files.

    @property
    def n(self) -> int:
        return self.index.values.shape[1]

    @property
    def device(self) -> torch.device:
        return self.index.values.device

    @property
    def axes(self) -> list[Axis]:
        """The axes that map a sample to one number, which are all but that of whole embeddings."""
        return self.projector.axes

    @property
    def holds_embeddings(self) -> bool:
        """Whether the rows are embeddings. With `thorough=False`, they have no axis of their own."""
        return self.settings.kind == "embedding" or self.embedding is not None

    @functools.cached_property
    def aspects(self) -> dict[str, str]:
        """The aspect of every axis in a report, by name. That of whole embeddings comes last."""
        aspects: dict[str, str] = {axis.name: axis.role.aspect for axis in self.axes}
        names = ("embedding" + "_" * count for count in itertools.count())
        return (
            aspects if self.embedding is None else aspects | {next(n for n in names if n not in aspects): "embedding"}
        )

    @functools.cached_property
    def resolution(self) -> Resolution:
        return resolution_of(self.index, self.axes, self.projector.scaler.is_scaled, self.scored.numbers)

    @functools.cached_property
    def independent(self) -> float:
        """The number of independent rows that the scored rows are worth on a usual axis."""
        return self.n * float(self.resolution.worth.median())

    @functools.cached_property
    def moments(self) -> Moments:
        return moments_of(self.index.values)

    @functools.cached_property
    def classes(self) -> RealClasses | None:
        """It is None without labels, with `thorough=False`, and in a reference from before format 9."""
        if not (found := self.projector.checks_of(Classes)):
            return None
        ((check, _),), ((modes, _),) = found, self.projector.checks_of(Modes)
        return RealClasses(check, modes, self.scored.values, self.scored.numbers)

    @functools.cached_property
    def has_columns(self) -> bool:
        """Whether a sample is a row of columns, so that it has no noise or detail to speak of."""
        if self.reader.schema.is_table or self.reader.schema.columns is not None:
            return True
        has_texture = any(axis.role.aspect == "texture" for axis in self.axes)
        return not has_texture and any(axis.column is not None for axis in self.axes)

    def join(self, parts: list[Projections]) -> Projections:
        """Concatenates projections on the generated samples' device, since a move to the CPU would wait for it."""
        if parts:
            return Projections.join(parts)
        return self.unstack(self.index.values.new_zeros(sum(self.projector.stacked_rows), 0))

    def unstack(self, stacked: Tensor) -> Projections:
        """The inverse of `Projections.stacked`, on the device of the real values."""
        values, *others = stacked.to(self.device).split(self.projector.stacked_rows)
        return Projections(values, *(part if len(part) else None for part in others))


# Up to this many values, one call of `std_mean` is fastest. For more, its cost per value is too high.
_FEW_VALUES = 2**13
_REPEATS_SEEN = 512  # Comparing this many samples with the first batch rules out chance.


class Moments(NamedTuple):
    """The mean and the standard deviation of some samples on each axis."""

    means: list[float]
    spreads: list[float]
    repeats: bool  # Whether the samples are one batch, over and over.


def moments_of(values: Tensor, batch_size: int = 0) -> Moments:
    """Returns the moments of `values`, shaped (axes, rows), and whether their batches of `batch_size` are all equal.

    Both come from one call, so that it waits for the device only once.
    """
    if values.numel() <= _FEW_VALUES:
        spread, mean = torch.std_mean(values, 1, correction=0)
    else:
        mean = values.mean(1)
        spread = torch.linalg.vector_norm(values - mean[:, None], dim=1) / values.shape[1] ** 0.5
    if not 1 < batch_size <= values.shape[1] // 2:
        means, spreads = torch.stack([mean, spread]).tolist()
        return Moments(means, spreads, False)
    count = max(min(values.shape[1], _REPEATS_SEEN) // batch_size, 2)
    batches = values[:, : count * batch_size].unflatten(1, (count, batch_size))
    # If all samples are equal, the generator has collapsed. That does not count as a repeated batch.
    same = (batches == batches[:, :1]).all() & (batches[:, 0] != batches[:, 0, :1]).any()
    means, spreads, repeats = torch.stack([mean, spread, same.to(values.dtype).expand_as(mean)]).tolist()
    return Moments(means, spreads, bool(repeats[0]))
