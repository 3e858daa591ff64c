"""Runs a comparison, builds its report with its notes, and adds the critic's result."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._axes.recordings import GAPS
from .._checks.classes import Classes
from .._common.checks import MIN_SAMPLES, check_count, listed
from .._common.constants import SIGNIFICANT
from .._common.isolation import full_precision
from .._common.tensors import all_finite, check_finite, private_generator, random_subset
from .._compare.critic import CRITIC_ROWS, LEAST_CRITIC_GROUPS, LEAST_CRITIC_ROWS, train_critic
from .._compare.influence import score_std
from .._compare.measurements import Evaluation, Measurements
from .._compare.project import Keep, check_samples, project_all, to_all
from .._data.images import file_names
from .._data.reservoir import Reservoir, rows_to_preview, rows_to_show
from .._data.schema import Block
from .._data.split import fit_scaler
from .._data.windows import BLOCK_WINDOWS
from .._estimate import Estimate
from .._model.fitted import Fitted, Moments, moments_of
from .._model.independence import FEWEST_GROUPS
from .._model.projector import Projections
from .._report import Finding, Report
from ..warnings import RepeatedBatchWarning
from .evidence import read_axes, read_embedding
from .findings import find_causes

# What the kernel that measures diversity has found, if no axis shows anything.
_UNEVEN = Finding(
    "shape", (), "The samples fill the data unevenly: some small regions get too many, and others too few."
)


@full_precision
def evaluate(fitted: Fitted, generated: Any, *also: Keep, is_checked: bool = True, to_show: bool = False) -> Evaluation:
    """Runs one comparison outside a training run, where NaN in the samples is an error.

    Args:
        also: Functions that get each block of samples.
        is_checked: Whether to look for mistakes in the set-up.
        to_show: Whether to keep samples for a figure or a page.
    """
    preview, shown = rows_to_preview(), rows_to_show(fitted.reader)
    keepers = [*also, *[preview.add] * (is_checked or fitted.settings.thorough), *[shown.add] * to_show]
    projections = project_all(fitted, generated, to_all(*keepers))
    if is_checked:
        check_samples(fitted, preview)
    check_count("generated", len(projections))
    report = make_report(fitted, projections, None, preview)
    if math.isinf(report.axes[fitted.axes[0].name].mmd2):
        check_finite("generated", projections.values)
    return Evaluation(report, projections, shown.rows() if shown else None, file_names(generated) if to_show else ())


def make_report(
    fitted: Fitted,
    projections: Projections,
    step: int | None,
    preview: Reservoir,
    batch_size: int = 0,
    previous: Report | None = None,
) -> Report:
    """Compares projections with the real ones. If they are not all finite, every bound is infinite.

    Args:
        preview: Some of the samples themselves, which help to explain a difference.
        batch_size: The sampler's batch size, if there is a sampler.
        previous: The run's previous evaluation.
    """
    values = projections.values.to(fitted.device)
    moments = moments_of(values, batch_size)
    if moments.repeats:
        fitted.reader.warnings.warn(
            f"the sampler returns the same batch each time, so an evaluation compares only {batch_size} samples. "
            "Draw fresh noise, with no fixed seed: the monitor seeds it.",
            RepeatedBatchWarning,
            "repeats",
        )
        first = projections[: max(batch_size, MIN_SAMPLES)]  # The repeats would only make the band too narrow.
        return make_report(fitted, first, step, preview, 0, previous)
    if not (all(map(math.isfinite, moments.means)) or all_finite(values)):
        return _infinite_report(fitted, values.shape[1], step)
    whole = Measurements(fitted, projections, previous.failed_checks if previous else ())
    measured, thorough = whole.in_real_shares(), fitted.settings.thorough
    report = Report(
        dict(zip(fitted.aspects, measured.all_estimates, strict=True)),
        step,
        measured.copied,
        findings=_findings(measured, moments if measured is whole else moments_of(measured.values), preview),
        p_value=measured.p_value if thorough else None,
        notes=(*notes_on_real(fitted), *notes_on_samples(measured)),
        _aspect_names=tuple(fitted.aspects.values()),
        _independent=fitted.independent if thorough else None,
        _independent_samples=measured.independent_samples,
        **_optional_figures(measured),
    )
    is_measurable = thorough and fitted.scored.are_known
    return dataclasses.replace(report, _score_std=score_std(measured, report)) if is_measurable else report


def _optional_figures(measured: Measurements) -> dict[str, Any]:
    figures: dict[str, Any] = {"overfit": measured.whole.overfit}
    if measured.variety is not None:
        figures["diversity"] = measured.variety.diversity
    if measured.whole.exact_copies is not None:
        figures["exact_copies"] = measured.whole.exact_copies[0]
    if measured.classes is not None:
        figures |= {"classes": measured.classes.table, "_class_distance": measured.classes.distance}
    return figures


def _findings(measured: Measurements, moments: Moments, preview: Reservoir) -> tuple[Finding, ...]:
    thorough = measured.fitted.settings.thorough
    differs = thorough and measured.p_value < SIGNIFICANT
    evidence = []
    if not thorough or differs or measured.failed_checks or measured.failed_tails:
        evidence = read_axes(measured, moments, preview) + read_embedding(measured)
    return find_causes(measured, evidence) or (_UNEVEN,) * differs


def _infinite_report(fitted: Fitted, m: int, step: int | None) -> Report:
    bandwidths = fitted.index.bandwidths + ([] if fitted.embedding is None else [fitted.embedding.bandwidth])
    estimates = (Estimate(math.inf, 0.0, 0.0, fitted.n, m, sigma) for sigma in bandwidths)
    zero = 0.0 if fitted.settings.thorough else None
    return Report(
        dict(zip(fitted.aspects, estimates, strict=True)),
        step,
        copied=zero,
        findings=(Finding("other", (), "The samples contain NaN or infinity.", axes=tuple(fitted.aspects)),),
        p_value=zero,
        notes=tuple(notes_on_real(fitted)),
        _aspect_names=tuple(fitted.aspects.values()),
    )


def without_critic(report: Report, why: str) -> Report:
    return dataclasses.replace(report, critic_note=why)


def _in_real_shares(fitted: Fitted, blocks: list[Block]) -> Block:
    """Joins the samples. If their classes had other shares than the real ones, a critic would learn that."""
    rows = Block.join(blocks or [Block(torch.empty(0, device="cpu"))])
    if fitted.classes is None or not len(rows):
        return rows
    ((check, _),) = fitted.projector.checks_of(Classes)
    groups = None if rows.groups is None else rows.groups.cpu().unique(return_inverse=True)[1]
    kept = fitted.classes.in_real_shares(check.of_block(rows).cpu(), groups)
    return rows if kept is None else rows[kept]


def with_critic(
    report: Report, fitted: Fitted, generated: list[Block], seed: int, start: list[Tensor]
) -> tuple[Report, list[Tensor]]:
    """Returns the report with the critic's result, and the critic's weights.

    `critic_note` says what the critic relied on, or why there is no critic.
    """
    if fitted.retained is None:
        return without_critic(report, "the stored reference holds no real rows for it"), start
    (scored,) = fitted.retained.is_scored.nonzero(as_tuple=True)  # The scaler was fitted on the other rows.
    real = fitted.retained.rows[scored[random_subset(len(scored), CRITIC_ROWS)]]
    rows = _in_real_shares(fitted, generated)
    if min(len(real), len(rows)) < LEAST_CRITIC_ROWS:
        return without_critic(report, f"it takes {LEAST_CRITIC_ROWS} samples on each side"), start
    if rows.groups is not None and len(rows.groups.unique()) < LEAST_CRITIC_GROUPS:
        return without_critic(report, f"it takes {LEAST_CRITIC_GROUPS} blocks of generated recordings"), start
    if not (math.isfinite(report.upper) and rows.values.isfinite().all()):
        return without_critic(report, "the samples hold NaN or infinity"), start
    scaler, grid = fitted.projector.on("cpu").scaler, fitted.retained.grid
    try:
        if not scaler.is_scaled:  # The paper's axes work on unscaled values, but a network cannot.
            generator, settings = private_generator(seed), dataclasses.replace(fitted.settings, thorough=True)
            shuffled = real[torch.randperm(len(real), generator=generator, device="cpu")]
            structure, scaler = fit_scaler(shuffled, len(real), fitted.reader, settings, generator)
            grid = structure.grid
        names = fitted.reader.access.channel_names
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


_FEW_GROUPS = 50  # With fewer groups the noise floor is over 0.03, so a shift of a third of a deviation passes.
_LONG_GAPS = 0.03  # If more windows than this are all gaps, they are likely what makes neighbouring blocks alike.


def few_groups(fitted: Fitted) -> str | None:
    """Returns a sentence if the real rows are worth only a few independent ones on some axis."""
    windowing, index = fitted.reader.access.windowing, fitted.index
    if (count := index.effective_groups) is None:
        return None
    if windowing is None:
        if count >= _FEW_GROUPS:
            return None
        return (
            f"Only about {count:.0f} groups of real rows are compared, so a fault can be missed unless it is large. "
            "More subjects or a longer series would help."
        )
    axes = fitted.axes
    fewest = min(own for own, axis in zip(index.independent, axes, strict=True) if not axis.role.is_flag)
    is_lengthened = windowing.block > BLOCK_WINDOWS * windowing.window
    if max(fewest, count) >= _FEW_GROUPS and not (is_lengthened and count < FEWEST_GROUPS):
        return None
    gaps = index.values[next(i for i, axis in enumerate(axes) if axis.role is GAPS)]
    cause, remedy = "is short for this window", "More recordings would help"
    if is_lengthened and float((gaps == 1).double().mean()) > _LONG_GAPS:
        cause, remedy = "has long gaps", "Cut the recordings at those gaps, and pass the pieces as a list"
    elif is_lengthened:
        cause = "drifts, or differs from recording to recording"
    return (
        f"The real data {cause}, so its scored part has only {count:.0f} independent blocks. Slow properties, such as "
        f"the level, can be compared only roughly. {remedy}."
    )


_FEW_INDEPENDENT = 30  # With fewer independent samples, a shift of a whole standard deviation can be missed.
_WHY_LEFT_OUT = (
    "Such a column holds identifiers or free text. To have it compared, turn it into an amount or a few categories."
)


def left_out(fitted: Fitted) -> str | None:
    """Names the columns that are not compared. An id that gives the groups has a note of its own."""
    schema = fitted.reader.schema
    names = [repr(name) for name in schema.unused if name != schema.subject]
    return f"{listed(names, most=len(names))} not compared. {_WHY_LEFT_OUT}" if names else None


def notes_on_real(fitted: Fitted) -> list[str]:
    return list(filter(None, [left_out(fitted), *fitted.notes, few_groups(fitted)]))


def notes_on_samples(measured: Measurements) -> list[str]:
    checks, projections = measured.fitted.projector.checks, measured.whole.projections
    notes = [note for check, rows in checks for note in check.notes(projections.marks_at(rows))]
    if measured.whole is not measured:
        notes.append(
            "The classes have other shares among the samples than among the real rows, so the score and the bound "
            f"use {len(measured.projections):,} of the {len(projections):,} samples, in the real shares. Each class "
            "is judged on its own too."
        )
    if (count := measured.independent_samples) is not None and count < _FEW_INDEPENDENT:
        notes.append(
            f"The generated data is worth only about {max(count, 1):.0f} independent samples, so even a large fault "
            "can pass. More generated data would help."
        )
    return notes
