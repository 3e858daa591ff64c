"""Sets up a `Fitted`: reads the real data, checks it, fits it, and fits again if its rows are dependent."""

import dataclasses
from typing import Any

from torch import Tensor

from .._checks.holdout import TrainingRows
from .._common.isolation import private_rng
from .._data.functions import Access
from .._data.images import file_names
from .._data.overlap import overlap_in
from .._data.reader import Reader
from .._data.reservoir import rows_to_show
from .._data.rows import Rows, open_rows, rows_in_memory
from .._data.schema import Block, ValueProfile
from .._data.split import Settings
from .fit import fit
from .fitted import Fitted
from .holdout import with_holdout
from .independence import (
    STEPS_IN_TIME,
    Grouping,
    are_steps_in_time,
    find_overlap,
    find_repeats,
    find_runs,
    find_subjects,
)
from .real_checks import RealDataChecks, check_recordings


def set_up(real: Any, settings: Settings, access: Access, max_stream: int, holdout: Any) -> Fitted:
    if holdout is None:
        return _fit_real(real, settings, access, max_stream, None)
    fitted = _fit_real(real, settings, access, max_stream, training := TrainingRows())
    with private_rng(settings.seed, "holdout"):
        return with_holdout(fitted, training, holdout, max_stream)


def _fit_real(real: Any, settings: Settings, access: Access, max_stream: int, training: TrainingRows | None) -> Fitted:
    profile, shown, is_first_pass = ValueProfile(), None, True

    def observe(block: Block, reader: Reader) -> None:
        nonlocal shown
        if is_first_pass and not reader.compares_cells:  # `fit` observes cells, once it knows which are left out.
            profile.observe(block)
        if is_first_pass and reader.computes_features:  # Otherwise the retained rows can be shown.
            shown = shown or rows_to_show(reader)
            shown.add(dataclasses.replace(block, pixels=None))

    with (
        private_rng(settings.seed, "real"),
        open_rows(real, Reader(access), settings.kind, max_stream, observe) as (reader, rows),
    ):
        if rows.recordings is not None:
            check_recordings(rows.recordings)
        found: Grouping | None = None
        if reader.compares_cells and settings.thorough:
            reader, found = find_subjects(rows, reader)
        groupings = [found] if found else []
        rows, order = (found.rows or rows, found.order) if found else (rows, None)
        checks = RealDataChecks(reader, settings, rows)
        fitted, keys = fit(rows, reader, profile, settings, order, checks, training)
        is_first_pass = False
        checks.check_labels()

        if rows.recordings is None and order is None and (found := _grouping(rows, reader, fitted, keys, checks)):
            groupings.append(found)
            if found.rows is not None and settings.thorough:
                del fitted  # It may hold a gigabyte.
                fitted, _ = fit(found.rows, reader, profile, settings, found.order, training=training)
    notes = [each.note(is_allowed_for=settings.thorough) for each in groupings]
    return dataclasses.replace(fitted, notes=notes, shown=shown.rows() if shown else None, file_names=file_names(real))


def _grouping(rows: Rows, reader: Reader, fitted: Fitted, keys: Tensor, checks: RealDataChecks) -> Grouping | None:
    """Looks for rows that depend on each other, in what a first fit has gathered."""
    assert fitted.retained is not None
    if (head := checks.head) is None:
        return None
    kind, retained, access = fitted.settings.kind, fitted.retained, reader.access
    is_row = access.features is None and len(reader.schema.feature_shape) < 2 and kind in (None, "vectors")
    are_steps = is_row and are_steps_in_time(retained.rows)
    if rows.groups is not None:  # The user's groups allow for all dependence within them.
        return STEPS_IN_TIME if are_steps else None
    overlap = None if kind == "embedding" else overlap_in(head.samples, head.condition)
    return (
        find_repeats(rows, keys, head.values)
        or (overlap and find_overlap(rows, reader, fitted.scored, overlap))
        or find_runs(rows, fitted.scored, are_steps, _may_be_classes(fitted))
    )


def _may_be_classes(fitted: Fitted) -> bool:
    """Whether the data is of a kind that is often stored class by class: images, embeddings or labelled rows."""
    grid = None if fitted.retained is None else fitted.retained.grid
    return fitted.holds_embeddings or (grid is not None and grid.ndim > 2) or fitted.reader.access.labels is not None


def refit_on_principal_axes(fitted: Fitted) -> Fitted:
    """Fits the paper's axes on the real rows that have been retained."""
    if fitted.retained is None:
        raise RuntimeError("this reference holds no real rows to fit other axes on. Build it from the real data.")
    rows = fitted.retained.rows[fitted.retained.rows.positions.argsort()]
    rows = rows if fitted.reader.access.groups is not None else dataclasses.replace(rows, groups=None)
    settings = dataclasses.replace(fitted.settings, thorough=False)
    again = fit(rows_in_memory(rows, fitted.device), fitted.reader, fitted.profile, settings)[0]
    return dataclasses.replace(again, fingerprint=fitted.fingerprint, retained=fitted.retained)
