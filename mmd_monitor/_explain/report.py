"""Builds a report from projections, and adds the critic's result."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._common.tensors import all_finite, private_generator
from .._compare.critic import LEAST_CRITIC_GROUPS, LEAST_CRITIC_ROWS, train_critic
from .._compare.influence import score_std
from .._compare.measurements import Comparison, moments_of
from .._compare.samples import PreviewSamples
from .._data.schema import Block
from .._data.split import fit_scaler
from .._estimate import Estimate
from .._model.plan import Projections
from .._reference import Reference
from .._report import SIGNIFICANT, Finding, Report
from ..warnings import RepeatedBatchWarning
from .evidence import read_axes, read_embedding
from .findings import find_causes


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
    if min(len(real), sum(map(len, generated))) < LEAST_CRITIC_ROWS:
        return without_critic(report, f"it takes {LEAST_CRITIC_ROWS} samples on each side"), start
    rows = Block.join(generated)
    if rows.groups is not None and len(rows.groups.unique()) < LEAST_CRITIC_GROUPS:
        return without_critic(report, f"it takes {LEAST_CRITIC_GROUPS} blocks of generated recordings"), start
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
