"""Sets a reference up from the real data: reads it, checks it, fits it, and fits again if its rows are dependent."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from .._common.isolation import private_rng
from .._compare.samples import ShownSamples
from .._data.functions import Access
from .._data.overlap import overlap_in
from .._data.reader import Reader
from .._data.rows import Rows, open_rows
from .._data.schema import Block, ValueProfile
from .._data.split import Settings
from .fit import Parts, fit
from .independence import (
    STEPS_IN_TIME,
    Dependence,
    are_steps_in_time,
    find_overlap,
    find_repeats,
    find_runs,
    find_subjects,
)
from .real_checks import RealDataChecks, check_recordings


def set_up(real: Any, settings: Settings, access: Access, max_stream: int) -> tuple[Parts, ShownSamples]:
    """Returns the parts of a reference, and real samples to show if the parts hold only their features."""
    profile, shown, is_first_pass = ValueProfile(), ShownSamples(), True

    def observe(block: Block, reader: Reader) -> None:
        if is_first_pass and not reader.compares_cells:  # `fit` observes cells, once it knows which are left out.
            profile.observe(block)
        if is_first_pass and reader.computes_features:  # Otherwise the retained rows can be shown.
            shown.add(dataclasses.replace(block, pixels=None), reader)

    with (
        private_rng(settings.seed, "real"),
        open_rows(real, Reader(access), settings.kind, max_stream, observe) as (reader, rows),  # Step 1.
    ):
        notes = [] if rows.recordings is None else check_recordings(rows.recordings, settings)
        found: Dependence | None = None
        if reader.compares_cells and settings.thorough:
            reader, found = find_subjects(rows, reader)
        dependences = [found] if found else []
        rows, order = (found.rows or rows, found.order) if found else (rows, None)
        checks = RealDataChecks(reader, settings, rows)
        parts, keys = fit(rows, reader, profile, settings, order, checks)
        is_first_pass = False
        checks.check_labels()

        if rows.recordings is None and order is None and (found := _dependence(rows, reader, parts, keys, checks)):
            dependences.append(found)
            if found.rows is not None and settings.thorough:
                del parts  # They may hold a gigabyte.
                parts, _ = fit(found.rows, reader, profile, settings, found.order)
    notes += [each.note(is_allowed_for=settings.thorough) for each in dependences]
    return dataclasses.replace(parts, notes=notes), shown


def _dependence(rows: Rows, reader: Reader, parts: Parts, keys: Tensor, checks: RealDataChecks) -> Dependence | None:
    """Looks for rows that depend on each other, in what a first fit has gathered."""
    assert parts.scored is not None
    assert parts.retained is not None
    if (head := checks.head()) is None:
        return None
    kind, retained, access = parts.settings.kind, parts.retained, reader.access
    is_row = access.features is None and len(reader.schema.feature_shape) < 2 and kind in (None, "vectors")
    are_steps = is_row and are_steps_in_time(retained.rows)
    if rows.groups is not None:  # The user's groups allow for all dependence within them.
        return STEPS_IN_TIME if are_steps else None
    overlap = None if kind == "embedding" else overlap_in(head.samples, head.conditions)
    return (
        find_repeats(rows, keys, head.features)
        or (overlap and find_overlap(rows, reader, parts.scored, overlap))
        or find_runs(rows, parts.scored, are_steps, _may_be_classes(parts))
    )


def _may_be_classes(parts: Parts) -> bool:
    """Whether the data is of a kind that is often stored class by class: images, embeddings or labelled rows."""
    grid = None if parts.retained is None else parts.retained.grid
    is_embedding = parts.settings.kind == "embedding" or parts.embedding is not None
    return is_embedding or (grid is not None and grid.ndim > 2) or parts.reader.access.labels is not None
