"""Projects generated samples onto the axes, builds a report from the projections, and adds the critic's result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._axes.plan import Projections
from .._common.checks import LIMITS, MIN_SAMPLES, ProgressLine, check_count
from .._common.isolation import in_callers_precision, private_rng
from .._common.tensors import all_finite, check_finite, private_generator
from .._estimate import Estimate
from .._reading.loaders import Source, has_length
from .._reading.schema import Block
from .._reading.sources import source_of
from .._reading.windows import generated_windows
from .._report import SIGNIFICANT, Finding, Report
from .._scaling.split import fit_scaler
from ..warnings import RepeatedBatchWarning
from .comparison import Comparison, moments_of
from .critic import LEAST_GROUPS, LEAST_ROWS, train_critic
from .evidence import read_axes, read_embedding
from .findings import find_causes
from .influence import score_std
from .samples import PreviewSamples

if TYPE_CHECKING:
    from .._reference.reference import Reference


def compare_all(
    reference: Reference, generated: Any, preview: PreviewSamples | None = None
) -> tuple[Projections, Report]:
    """Runs one comparison outside a training run, where NaN in the samples is an error."""
    is_checked = reference._checks.due()
    if preview is None and (is_checked or reference._settings.thorough):
        preview = PreviewSamples()
    projections = project_all(reference, generated, preview)
    if is_checked and preview is not None:
        check_samples(reference, preview)
    check_count("generated", len(projections))
    report = make_report(reference, projections, None, preview)
    if math.isinf(report.axes[reference.axes[0]].mmd2):
        check_finite("generated", projections.values)
    return projections, report


def check_samples(reference: Reference, preview: PreviewSamples) -> None:
    """Warns if these generated samples show a mistake in the set-up."""
    reference._checks.run(preview.contents(), None if reference._retained is None else reference._retained.rows)


def project(
    reference: Reference, batch: Any, preview: PreviewSamples | None = None, asked: int | None = None
) -> Projections:
    """Projects one batch. `asked` is the count that a sampler was given.

    On the paper's axes, this does not wait for the device.
    """
    reader = reference._reader
    batches = [batch] if reader.access.windowing is None else generated_windows(batch, reader, True, asked)
    blocks = (block for part in batches for block in reader.blocks(part, "generated", asked))
    return join(reference, [_project(reference, block, preview) for block in blocks])


def project_all(
    reference: Reference, generated: Any, preview: PreviewSamples | None = None, expected: int = 0
) -> Projections:
    """Projects data in any supported format.

    Args:
        expected: The samples in an evaluation of a run, or 0 outside a run. Data without a length may have that many.
    """
    reader, parts = reference._reader, list[Projections]()
    if reader.is_block(generated):  # None of the user's code runs, so the random generators need no saving.
        return _project(reference, reader.as_block(generated), preview)

    def add(block: Block) -> None:
        parts.append(_project(reference, block, preview, in_run=expected > 0).clone())

    width = len(reference.axes) + (0 if reference._embedding is None else reference._embedding.rows.shape[1])
    read_all(reference, generated, add, width, expected)
    return join(reference, parts)


def read_all(reference: Reference, generated: Any, add: Callable[[Block], None], width: int, least: int = 0) -> None:
    """Reads data in any supported format, and calls `add` with each block, which keeps `width` values of each sample.

    Data without a length may be endless, so it raises an error beyond a limit, which is at least `least` samples.
    """
    reader = reference._reader
    limit = max(min(LIMITS["generated"], LIMITS["projections"] // width), least)
    plain = isinstance(generated, Tensor | np.ndarray) and reader.runs_no_function
    with nullcontext() if plain else private_rng(reference._settings.seed, "generated"):
        if reader.access.windowing is None:
            source = source_of(generated, reader, "generated")
            endless = not (has_length(generated) or has_length(source.batches))
        else:
            source, endless = Source(generated_windows(generated, reader, in_run=least > 0)), False
        total = 0 if source.numbers is None else len(source.numbers)
        with ProgressLine("reading the generated samples", total) as progress:
            for count, batch in enumerate(in_callers_precision(source.batches), 1):
                for block in reader.blocks(batch, "generated"):
                    add(block)
                    progress.add(len(block))
                if endless and max(count, progress.done) > limit:  # Empty batches may be endless too.
                    raise ValueError(
                        f"generated has no length, and goes on past the limit of {limit:,} samples. Take a part "
                        "with itertools.islice, or pass a list or a Dataset, which may have any length."
                    )


def _project(reference: Reference, block: Block, preview: PreviewSamples | None, in_run: bool = True) -> Projections:
    if block.blanks is not None:
        reference._checks.check_cells(block, in_run)
    if preview is not None:
        preview.add(block, reference._reader.schema.feature_shape)
    return reference._detectors.project(block)


def join(reference: Reference, parts: list[Projections]) -> Projections:
    """Concatenates projections on the generated samples' device, since a move to the CPU would wait for it."""
    return Projections.join(parts) if parts else reference._detectors.no_projections(reference._index.values)


def unstack(reference: Reference, stacked: Tensor) -> Projections:
    """The inverse of `Projections.stacked`, on the reference's device."""
    return reference._detectors.unstacked(stacked.to(reference._device))


def make_report(
    reference: Reference,
    projections: Projections,
    step: int | None,
    preview: PreviewSamples | None,
    batch_size: int = 0,
    planned: int | None = None,
    previous: Report | None = None,
) -> Report:
    """Compares projections with the real ones. If they are not all finite, every bound is infinite.

    Args:
        preview: Some of the samples themselves, which help to explain a difference.
        batch_size: The sampler's batch size, if there is a sampler.
        planned: The size of a whole evaluation, if these samples are fewer.
        previous: The run's previous evaluation.
    """
    values = projections.values.to(reference._device)
    moments = moments_of(values, batch_size)
    if moments.repeats:
        reference._reader.warnings.warn(
            f"the sampler returns the same batch each time, so an evaluation compares only {batch_size} samples. "
            "Draw fresh noise, with no fixed seed: the monitor seeds it.",
            RepeatedBatchWarning,
            "repeats",
        )
        first = projections[: max(batch_size, MIN_SAMPLES)]  # The repeats would only make the band too narrow.
        return make_report(reference, first, step, preview, 0, planned, previous)
    if not (all(map(math.isfinite, moments.means)) or all_finite(values)):
        return _infinite_report(reference, values.shape[1], step, planned)

    comparison, thorough = Comparison.of(reference, projections), reference._settings.thorough
    failed_before = previous.failed_checks if previous else ()
    copied, failed = reference._detectors.count(projections.marks, failed_before, comparison.independence)
    findings: tuple[Finding, ...] = ()
    if not thorough or failed or comparison.failed_tails or comparison.p_value < SIGNIFICANT:
        evidence = read_axes(comparison, moments, preview) + read_embedding(comparison)
        findings = find_causes(comparison, evidence, failed)
    report = Report(
        dict(zip(reference.axes, comparison.all_estimates, strict=True)),
        step,
        copied,
        findings=findings,
        p_value=comparison.p_value if thorough else None,
        planned_samples=planned,
        notes=(*reference._notes, *reference._detectors.notes(projections.marks), *comparison.notes),
        _aspect_names=reference._aspects,
        _independent=reference._independent if thorough else None,
        _independent_samples=comparison.independent_samples,
    )
    if not thorough or reference._scored is None:
        return report
    return dataclasses.replace(report, _score_std=score_std(comparison, report))


def _infinite_report(reference: Reference, m: int, step: int | None, planned: int | None) -> Report:
    bandwidths = reference._index.bandwidths + (
        [] if reference._embedding is None else [reference._embedding.bandwidth]
    )
    estimates = (Estimate(math.inf, 0.0, 0.0, reference.n, m, sigma) for sigma in bandwidths)
    zero = 0.0 if reference._settings.thorough else None
    return Report(
        dict(zip(reference.axes, estimates, strict=True)),
        step,
        copied=zero,
        findings=(Finding("other", (), "The samples contain NaN or infinity.", axes=reference.axes),),
        p_value=zero,
        planned_samples=planned,
        notes=tuple(reference._notes),
        _aspect_names=reference._aspects,
    )


def without_critic(report: Report, why: str) -> Report:
    return dataclasses.replace(report, critic_note=why)


def with_critic(
    report: Report, reference: Reference, generated: list[Block], seed: int, start: list[Tensor]
) -> tuple[Report, list[Tensor]]:
    """Returns the report with the critic's result, and the critic's weights.

    `critic_note` says what the critic relied on, or why there is no critic.
    """
    if reference._retained is None:
        return without_critic(report, "the stored reference holds no real rows for it"), start
    real = reference._retained.for_critic()
    if min(len(real), sum(map(len, generated))) < LEAST_ROWS:
        return without_critic(report, f"it takes {LEAST_ROWS} samples on each side"), start
    rows = Block.join(generated)
    if rows.groups is not None and len(rows.groups.unique()) < LEAST_GROUPS:
        return without_critic(report, f"it takes {LEAST_GROUPS} blocks of generated recordings"), start
    if not (math.isfinite(report.upper) and rows.values.isfinite().all()):
        return without_critic(report, "the samples hold NaN or infinity"), start
    scaler, grid = reference._detectors.on(torch.device("cpu")).scaler, reference._retained.grid
    try:
        if not scaler.is_scaled:  # The paper's axes work on unscaled values, but a network cannot.
            generator, settings = private_generator(seed), dataclasses.replace(reference._settings, thorough=True)
            shuffled = real[torch.randperm(len(real), generator=generator, device="cpu")]
            structure, scaler = fit_scaler(shuffled, len(real), reference._reader, settings, generator)
            grid = structure.grid
        names = reference._reader.access.channel_names
        estimate, reliance, subjects, weights = train_critic(scaler, grid, real, rows, seed, start, names)
    except (RuntimeError, MemoryError) as error:  # The axes' verdict holds without the critic.
        return without_critic(report, f"its training failed with {type(error).__name__}: {error}"), start
    findings, shown_by_axes = report.findings, report.upper if any(f.axes for f in report.findings) else 0.0
    p_value = report.p_value
    if estimate.lower() > shown_by_axes:
        own = Finding("other", subjects, f"A critic tells the samples from real ones by {reliance}.")
        findings = (own, *findings) if subjects else (*findings, own)  # Without names, it says less than the others.
        # The critic is one more test, so its p-value is doubled.
        own_p_value = math.erfc(estimate.mmd2 / estimate.std / math.sqrt(2)) if estimate.std else 0.0
        p_value = min(p_value or 0.0, own_p_value)
    return dataclasses.replace(
        report, critic=estimate, critic_note=reliance, findings=findings, p_value=p_value
    ), weights
