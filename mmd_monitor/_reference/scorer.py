"""The working part of a `Reference`: from generated batches to projections, and from those to a report."""

from __future__ import annotations

import functools
import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._axes.plan import DetectorSet, Projections
from .._common.checks import LIMITS
from .._common.global_state import in_callers_precision, private_rng
from .._common.progress import ProgressLine
from .._common.tensors import all_finite
from .._compare.findings import Moments, moments_of, reading, telling, varied
from .._compare.generated_checks import GeneratedDataChecks
from .._compare.samples import PreviewSamples
from .._estimate import Estimate
from .._estimate.index import GroupedKernelIndex, KernelIndex
from .._reading.labels import effective_count
from .._reading.reader import Reader
from .._reading.schema import Block, ValueProfile
from .._reading.sources import source_of
from .._reading.streams import has_length
from .._report import TABLE_ROWS, Fault, Report
from .._scaling.split import Settings
from ..warnings import RepeatedBatchWarning
from .calibration import noise_floor, null_draws
from .identity import Identity

_READ_AXES = 4 * TABLE_ROWS  # One fault sets off many axes, and the next should get a row too.


class RetainedRows(NamedTuple):
    """A random part of the real rows, in their order: for the critic, or to fit the thorough axes on later."""

    rows: Block
    population: int
    grid: Tensor | None = None  # See `Structure`.


@dataclass
class Scorer:
    settings: Settings
    reader: Reader
    profile: ValueProfile
    axes: DetectorSet
    index: KernelIndex  # Of the scored real rows' values.
    explained_variance: float
    fingerprint: list[float]
    # Real rows, which stay in memory and are never stored.
    preview: PreviewSamples = field(default_factory=PreviewSamples)
    retained: RetainedRows | None = None

    def __post_init__(self) -> None:
        self.described = self.axes.axes
        self.names = tuple(axis.name for axis in self.described)
        self.groups = tuple(axis.role.aspect for axis in self.described)
        self.device, self.n = self.index.values.device, self.index.values.shape[1]
        self.lookout = GeneratedDataChecks(self.reader, self.profile)
        self._floors: dict[tuple[int, float, bool], float] = {}
        self._moments = moments_of(self.index.values)

    @property
    def effective_groups(self) -> float | None:
        """How many groups of one size the scored rows are worth, if they come in groups."""
        return effective_count(self.index.groups) if isinstance(self.index, GroupedKernelIndex) else None

    @property
    def identity(self) -> Identity:
        sums = self.profile.sums if self.profile.rows else None
        return Identity(self.fingerprint, self.reader.computes_features, sums)

    def look_at(self, preview: PreviewSamples) -> None:
        """Warns if these generated samples show a mistake in the set-up."""
        self.lookout.run(preview.contents(), None if self.retained is None else self.retained.rows)

    def noise_floor(self, num_samples: int, sigmas: float = 3, safe: bool = False) -> float:
        if (asked := (num_samples, sigmas, safe)) not in self._floors:
            self._floors[asked] = noise_floor(self._null_draws, self.index.independent, *asked)
        return self._floors[asked]

    @functools.cached_property
    def _null_draws(self) -> list[list[Estimate]]:
        return null_draws(self.index)

    def project(self, batch: Any, preview: PreviewSamples | None = None, asked: int | None = None) -> Projections:
        """Of one generated batch. On the default axes it does not wait for the device."""
        return self.join([self._project(block, preview) for block in self.reader.blocks(batch, "generated", asked)])

    def _project(self, block: Block, preview: PreviewSamples | None) -> Projections:
        if preview is not None:
            preview.add(block, self.reader.schema.feature_shape)
        return self.axes.project(block)

    def project_all(self, generated: Any, preview: PreviewSamples | None = None, expected: int = 0) -> Projections:
        """Data that has no length may be endless. It is an error past a limit, or past `expected` if that is more."""
        if self.reader.is_block(generated):  # None of the user's code runs, so skip saving the generators.
            return self._project(self.reader.as_block(generated), preview)
        limit = max(min(LIMITS["generated"], LIMITS["projections"] // len(self.names)), expected)
        parts, count, is_array = [], 0, isinstance(generated, Tensor | np.ndarray)
        plain = is_array and self.reader.runs_no_function
        with nullcontext() if plain else private_rng(self.settings.seed, "generated"):
            batches, numbers, *_ = source_of(generated, self.reader, "generated")
            endless = not (has_length(generated) or has_length(batches))
            with ProgressLine("reading the generated samples", 0 if numbers is None else len(numbers)) as progress:
                for batch in in_callers_precision(batches):
                    count += 1  # Empty batches may be endless too.
                    for block in self.reader.blocks(batch, "generated"):
                        parts.append(self._project(block, preview).clone())
                        progress.add(len(block))
                    if endless and max(count, progress.done) > limit:
                        raise ValueError(
                            f"generated has no length, and goes on past the limit of {limit:,} samples. Take a part "
                            "with itertools.islice, or pass a list or a Dataset, which may have any length."
                        )
        return self.join(parts)

    def join(self, parts: list[Projections]) -> Projections:
        """They stay on the generated samples' device, since a move to the CPU would wait for it."""
        return Projections.join(parts) if parts else self.axes.no_projections(self.index.values)

    def report(
        self,
        projections: Projections,
        step: int | None,
        preview: PreviewSamples | None,
        batch_size: int = 0,
        planned: int | None = None,
    ) -> Report:
        """Values that are not all finite get an infinite bound.

        Args:
            gallery: It has some of the samples.
            batch_size: That of the sampler, if there is one.
            planned: The size of a whole evaluation, if these are fewer.
        """
        values = projections.values if projections.values.device == self.device else projections.values.to(self.device)
        m = values.shape[1]
        moments = moments_of(values, batch_size)
        if moments.repeats:
            self.reader.warnings.warn(
                f"the sampler returns the same batch each time, so an evaluation has only {batch_size} distinct "
                "samples and its band is too narrow. Draw fresh noise, with no fixed seed: the monitor seeds it.",
                RepeatedBatchWarning,
            )
        faults: tuple[Fault, ...]
        if not (all(map(math.isfinite, moments.means)) or all_finite(values)):
            estimates = [Estimate(math.inf, 0.0, 0.0, self.n, m, sigma) for sigma in self.index.bandwidths]
            copied, faults = 0.0 if self.settings.thorough else None, ()
            readings = {self.names[0]: "the samples hold NaN or infinity"}
        else:
            estimates = self.index.compare(values)
            copied, faults = self.axes.count(projections.marks)
            readings = self._readings(estimates, values, moments, preview)
        axes = dict(zip(self.names, estimates, strict=True))
        return Report(axes, step, copied, readings, planned, faults, _groups=self.groups)

    def _readings(
        self, estimates: list[Estimate], values: Tensor, moments: Moments, preview: PreviewSamples | None
    ) -> dict[str, str]:
        shown = telling(self.described, estimates)[:_READ_AXES]
        if not shown:
            return {}
        explained = self.axes.explain(shown, values, None if preview is None else preview.contents())
        readings = {
            self.names[i]: explained.get(i)
            or reading(self.described[i], i, self._moments, moments, estimates[i].bandwidth)
            for i in shown
        }
        return varied(readings, TABLE_ROWS)
