"""Ranking evaluations, to choose the best one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal

from .._common.checks import takes
from .._report import PLAINLY_COPIED, Report, score_of

BestBy = Literal["score", "bound"] | Callable[[Report], float] | None


def critic_objects(report: Report, epsilon: float) -> bool:
    """Whether the critic's MMD² is clearly above zero, and above `epsilon` by more than its standard error."""
    return report.critic is not None and report.critic.lower() > 0 and report.critic.lower(1) > epsilon


def by_bound(report: Report) -> float:
    """The upper bound, rescaled to `num_samples` if fewer were drawn, plus the copy rate when that is at least 5%."""
    bound, planned = report.upper, report.planned_samples
    if not math.isfinite(bound):
        return math.inf
    if planned is not None:
        bound = max(
            e.mmd2 + 3 * math.sqrt(max(e.std**2 - e.generated_variance * (1 - e.m / planned), 0.0))
            for e in report.axes.values()
        )
    return bound + _copy_penalty(report)


def by_score(report: Report) -> float:
    """The score, plus the copy rate when that is at least 5%.

    An evaluation that stopped sampling early is penalised by one standard error, since luck may have lowered its score.
    """
    if report.planned_samples is None or not math.isfinite(report.score):
        return report.score + _copy_penalty(report)
    return score_of(report.aspects.values(), sigmas=1) + _copy_penalty(report)


def _copy_penalty(report: Report) -> float:
    return report.copied if report.copied is not None and report.copied >= PLAINLY_COPIED else 0.0


_MEASURES = {"score": by_score, "bound": by_bound}


def check_best_by(best_by: Any) -> None:
    if isinstance(best_by, str) and best_by not in _MEASURES:
        raise ValueError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")
    if not (best_by is None or isinstance(best_by, str) or takes(best_by, 1)):
        raise TypeError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")


class Ranking:
    """Ranks reports by `best_by`. `epsilon` is the tolerance of the run's rule, or zero if there is none."""

    def __init__(self, best_by: str | Callable[[Report], float], epsilon: float) -> None:
        self.name = best_by if isinstance(best_by, str) else "best_by"
        self._measure, self._epsilon = _MEASURES[best_by] if isinstance(best_by, str) else best_by, epsilon

    def value(self, report: Report) -> float:
        """Returns the value to rank by. Lower is better, and a report that can never be the best gets infinity."""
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
        # Once the axes pass, reports differ on them only by noise, so the critic and the counted checks decide.
        if critic_objects(best, self._epsilon) or (critic_objects(new, self._epsilon) and best.critic is None):
            return new.critic is not None and (best.critic is None or new.critic.mmd2 < best.critic.mmd2)
        if self._passes(new) != self._passes(best) and any(map(self._is_faulted, (new, best))):
            return self._passes(new)
        return value < best_value

    def is_settled(self, short: Report, best_value: float, precision: float) -> bool:
        """Whether the partial evaluation `short` gives the score to within `precision`, or shows it is no new best."""
        if self.name != "score":
            return True
        aspects = short.aspects.values()
        return score_of(aspects, 1) <= (1 + precision) * short.score or score_of(aspects, -1) > best_value

    def _is_faulted(self, report: Report) -> bool:
        return bool(report.failed_checks or critic_objects(report, self._epsilon))

    def _passes(self, report: Report) -> bool:
        return report.upper < self._epsilon and not self._is_faulted(report)
