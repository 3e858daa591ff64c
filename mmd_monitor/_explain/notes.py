"""Sentences about the limits of a comparison."""

from .._axes.recordings import GAPS
from .._common.checks import listed
from .._compare.measurements import Measurements
from .._data.windows import BLOCK_WINDOWS
from .._model.fitted import Fitted
from .._model.independence import FEWEST_GROUPS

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
    checks, projections = measured.fitted.projector.checks, measured.projections
    notes = [note for check, rows in checks for note in check.notes(projections.marks_at(rows))]
    if (count := measured.independent_samples) is not None and count < _FEW_INDEPENDENT:
        notes.append(
            f"The generated data is worth only about {max(count, 1):.0f} independent samples, so even a large fault "
            "can pass. More generated data would help."
        )
    return notes
