"""Projects generated samples onto the axes, builds a report from the projections, and adds the critic's result."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._common.checks import LIMITS, check_count
from .._common.isolation import in_callers_precision, private_rng
from .._common.progress import ProgressLine
from .._common.tensors import check_finite
from .._data.loaders import Source, has_length
from .._data.schema import Block
from .._data.sources import source_of
from .._data.windows import generated_windows
from .._explain.report import make_report
from .._model.plan import Projections
from .._report import Report
from .samples import PreviewSamples

if TYPE_CHECKING:
    from .._reference import Reference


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
