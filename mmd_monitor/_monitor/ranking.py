"""Which of two evaluations is the better one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal

from .._aspects import score_of
from .._common.checks import takes
from .._estimate import generated_variance
from .._report import Report, copying, flaws, objection, planned_size

BestBy = Literal["score", "bound"] | Callable[[Report], float] | None


def by_bound(report: Report) -> float:
    """The bound at the planned size, and the share of copies if that is plain."""
    bound, planned = report.upper, planned_size(report)
    if not math.isfinite(bound):
        return math.inf
    if planned is not None:
        bound = max(
            e.mmd2 + 3 * math.sqrt(max(e.std**2 - generated_variance(e) * (1 - e.m / planned), 0.0))
            for e in report.axes.values()
        )
    return bound + _copies(report)


def by_score(report: Report) -> float:
    """The score, and the share of copies if that is plain. Luck lowers a short evaluation's, so it gets a margin."""
    if planned_size(report) is None or not math.isfinite(report.score):
        return report.score + _copies(report)
    return score_of(report.aspects.values(), sigmas=1) + _copies(report)


def _copies(report: Report) -> float:
    return (report.copied or 0.0) * bool(copying(report))


_MEASURES = {"score": by_score, "bound": by_bound}


def check_best_by(best_by: Any) -> None:
    if isinstance(best_by, str) and best_by not in _MEASURES:
        raise ValueError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")
    if not (best_by is None or isinstance(best_by, str) or takes(best_by, 1)):
        raise TypeError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")


class Ranking:
    """`epsilon` is the tolerance of the run's rule, or zero."""

    def __init__(self, best_by: str | Callable[[Report], float], epsilon: float) -> None:
        self.name = best_by if isinstance(best_by, str) else "best_by"
        self._measure, self._epsilon = _MEASURES[best_by] if isinstance(best_by, str) else best_by, epsilon

    def value(self, report: Report) -> float:
        """Lower is better. It is infinite for what can never be the best."""
        if not math.isfinite(report.upper):
            return math.inf
        found = self._measure(report)
        try:
            return math.inf if math.isnan(found) else float(found)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"best_by returned {found!r}. Return one number, which is lower for better.") from None

    def prefers(self, new: Report, value: float, best: Report | None, best_value: float) -> bool:
        if best is None or value == math.inf:
            return value < math.inf
        if self.name not in _MEASURES:
            return value < best_value
        # Once the axes pass, they differ only by noise. What else has been found then decides.
        if objection(best, self._epsilon) or (objection(new, self._epsilon) and best.critic is None):
            return new.critic is not None and (best.critic is None or new.critic.mmd2 < best.critic.mmd2)
        if self._passes(new) != self._passes(best) and any(map(self._is_faulted, (new, best))):
            return self._passes(new)
        return value < best_value

    def is_settled(self, short: Report, best_value: float, precision: float) -> bool:
        """Whether part of the samples shows the score well enough: to `precision`, or to be no new best."""
        if self.name != "score":
            return True
        aspects = short.aspects.values()
        return score_of(aspects, 1) <= (1 + precision) * short.score or score_of(aspects, -1) > best_value

    def _is_faulted(self, report: Report) -> bool:
        return bool(flaws(report) or objection(report, self._epsilon))

    def _passes(self, report: Report) -> bool:
        return report.upper < self._epsilon and not self._is_faulted(report)
