"""The story of a run: when it collapsed, diverged, memorised or recovered. It follows from the reports alone."""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .._common.constants import (
    AUTO_PATIENCE,
    BLOWN_UP,
    CLOSE,
    HAS_VARIETY,
    LASTING,
    MILD_OVERFIT,
    MODES_LOST,
    MUCH_WORSE,
    PLAINLY_COPIED,
    VARIETY_BACK,
    VARIETY_LOST,
    VARIETY_LOST_UNNAMED,
    WORSE,
)
from .._report import ClassFigures, Event, Report, copy_penalty

_SMOOTHING = 3  # One lucky evaluation sets no standard for the later ones.
_MOSTLY_OUTSIDE = 0.5  # The unweighted MMD² of a flag that half of the samples have, and hardly any real row.


class _Health(NamedTuple):
    score: float
    variety: float  # The diversity, up to 1.
    missing: float  # The share of the largest missing part.

    @classmethod
    def of(cls, report: Report) -> _Health:
        missing = max((each.share or 0.0 for each in report.findings if each.kind == "missing"), default=0.0)
        return cls(report.score, 1.0 if report.diversity is None else min(report.diversity, 1.0), missing)


class Story:
    """Finds the events in the reports that it is given, one after the other. An event never changes afterwards.

    Attributes:
        troubles: The events that the run has not recovered from, by their kinds.
    """

    def __init__(self, reports: Iterable[Report] = ()) -> None:
        self.events, self.troubles = list[Event](), dict[str, Event]()
        self._recent: deque[_Health] = deque(maxlen=_SMOOTHING)
        self._best = _Health(math.inf, 0.0, 1.0)
        self._best_classes: Mapping[str, ClassFigures] = {}
        for report in reports:
            self.add(report)

    def add(self, report: Report) -> None:
        now, step, was_troubled = _Health.of(report), report.step or 0, bool(self.troubles)
        over = self._what_is_over(report, now) if math.isfinite(now.score) else []
        self.troubles = {kind: event for kind, event in self.troubles.items() if kind not in over}
        collapse = self._collapse(report, now)
        for event in (
            Event(step, "collapse", collapse),
            Event(step, "divergence", self._divergence(report, has_collapsed=bool(collapse))),
            Event(step, "memorisation", _memorisation(report)),
        ):
            if event.message and event.kind not in self.troubles:
                self.troubles[event.kind] = event
                self.events.append(event)
        if was_troubled and not self.troubles:
            self.events.append(Event(step, "recovery", f"The run has recovered, with a score of {now.score:.2g}."))
        if math.isfinite(now.score):
            self._remember(report, now)

    def _remember(self, report: Report, now: _Health) -> None:
        """The standard is the run at its best score. A trouble sets none, since copies or repeats may score well."""
        is_starting = len(self._recent) < _SMOOTHING and self.troubles.keys() <= {"memorisation"}
        self._recent.append(now)
        usual = _Health(*map(statistics.median, zip(*self._recent, strict=True)))
        if is_starting or (usual.score < self._best.score and not self.troubles):
            self._best, self._best_classes = usual, report.classes

    def _collapse(self, report: Report, now: _Health) -> str:
        best, is_worse = self._best, _is_clearly_above(report, WORSE * self._best.score)
        if best.variety < HAS_VARIETY:
            return ""
        if of_a_class := self._collapse_of_a_class(report):
            return of_a_class
        is_named = any(finding.kind == "collapse" and not finding.subjects for finding in report.findings)
        if now.variety < (VARIETY_LOST if is_named else VARIETY_LOST_UNNAMED * is_worse) * best.variety:
            return f"The diversity fell from {best.variety:.2f} to {now.variety:.2f}."
        if is_worse and now.missing > 2 * best.missing + MODES_LOST:
            return next(
                each.message for each in report.findings if each.kind == "missing" and each.share == now.missing
            )
        return ""

    def _collapse_of_a_class(self, report: Report) -> str:
        for name in (name for finding in report.findings if finding.kind == "collapse" for name in finding.subjects):
            then, now = (
                min(each[name].diversity or 0, 1) if name in each else 0
                for each in (self._best_classes, report.classes)
            )
            if then >= HAS_VARIETY and now < VARIETY_LOST_UNNAMED * then:
                return f"The diversity of class {name} fell from {then:.2f} to {now:.2f}."
        return ""

    def _divergence(self, report: Report, has_collapsed: bool) -> str:
        """A collapse raises the score too. It is a divergence as well only if the samples have left the real data."""
        if not math.isfinite(report.score):
            return "The samples contain NaN or infinity."
        outliers = report.axes.get("outliers")
        has_left = outliers is not None and outliers.mmd2 / outliers._weight > _MOSTLY_OUTSIDE
        if self._best.variety < HAS_VARIETY or (has_collapsed and not has_left):
            return ""
        if not _is_clearly_above(report, BLOWN_UP * self._best.score):
            return ""
        return f"The score rose from {self._best.score:.2g} to {report.score:.2g}."

    def _what_is_over(self, report: Report, now: _Health) -> list[str]:
        """Each limit is stricter than the one for the event, so that a figure near that gives no row of events."""
        best, is_as_good = self._best, not _is_clearly_above(report, WORSE * self._best.score)
        has_modes = is_as_good or now.missing <= best.missing
        has_copies = (report.copied or 0) > PLAINLY_COPIED / 2 or (report.overfit or 0) > 2 * MILD_OVERFIT
        are_over = {
            "collapse": now.variety > VARIETY_BACK * best.variety
            and has_modes
            and not self._collapse_of_a_class(report),
            "divergence": is_as_good,
            "memorisation": not (has_copies or _memorisation(report)),
        }
        return [kind for kind, is_over in are_over.items() if is_over]


def _is_clearly_above(report: Report, score: float) -> bool:
    """Whether the score is above `score` by more than its error, on samples that are not close to the real data."""
    return report.score - report.score_std > score and report.upper >= CLOSE


def _memorisation(report: Report) -> str:
    """A few exact copies do not count, since their number goes above and below the limit of its test."""
    found = (
        each for each in report.failed_checks if each.kind in ("copies", "overfit") and (each.share or each.subjects)
    )
    return next((finding.message for finding in found), "")


def divergence(history: Sequence[Report]) -> str | None:
    """The reason to stop a run that has stayed much worse than its best since some event, and is not recovering."""
    values = [report.score + copy_penalty(report) for report in history]
    if len(values) <= LASTING:
        return None
    recent, best = values[-LASTING:], history[values.index(min(values))]
    is_returning = MUCH_WORSE * statistics.median(recent[-_SMOOTHING:]) < statistics.median(recent[:_SMOOTHING])
    if is_returning or sorted(recent)[1] < MUCH_WORSE * min(values):  # One lucky evaluation changes nothing.
        return None
    steps = [report.step or 0 for report in history]
    lasting = [event for event in Story(history).troubles.values() if event.step <= steps[-LASTING]]
    if not lasting:
        return None
    event = max(lasting, key=lambda each: each.step)
    count = sum(step >= event.step for step in steps)
    if len(steps) - count < _SMOOTHING and count < AUTO_PATIENCE:  # A run often gets worse before it starts to learn.
        return None
    kept = f" The best score, at step {best.step}, was {best.score:.3g}." * math.isfinite(best.score)
    lasted = f"the {event.kind} at step {event.step} has lasted for {count} evaluations"
    return f"diverged at step {steps[-1]}: {lasted}. {event.message}{kept}"
