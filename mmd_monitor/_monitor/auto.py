"""stop="auto": a tolerance that the data can meet, and a test for the end of progress that survives noisy curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median

import numpy as np

from .._reference.reference import Reference
from .._report import Report, faulty_share, findings, flaws, groups_of, objection, omission
from .._rules import HistoryCache, Plateau, PlateauRule, Rule, ThresholdRule
from .ranking import by_bound, by_score

_LEAST_EPSILON = 0.005  # About a shift of 0.14 standard deviations.
_FLOORS = 3  # A perfect generator nearly always passes at this many noise floors.
_WAIT = 20  # The fewest evaluations without progress. GANs can stall for ten, and at their start for longer.
_SMOOTHING = 5  # A median of so many evaluations ignores a lucky dip.
_GAIN = 0.05  # A smaller fall of a bound's logarithm is under its sampling noise.
_FOLLOWED = 32  # Of more axes, some would always seem to improve by chance.


class AutoRule:
    """It follows one run, and looks at each report once.

    Args:
        thorough: Whether the score measures progress, and a critic has the last word. Else the bound does.
    """

    def __init__(self, threshold: ThresholdRule, thorough: bool) -> None:
        self.threshold, self._thorough = threshold, thorough
        self._critic_schedule, self._progress = CriticSchedule(threshold.epsilon), HistoryCache(self._point)
        self._parts = HistoryCache(self._levels)

    def wants_critic(self, history: Sequence[Report]) -> bool:
        """Whether the last report needs one before it is judged."""
        if not (self._thorough and self.threshold(history)):
            return False
        # A run may go on after it has converged, and should not pay for a critic each time.
        return self._critic_schedule.is_due(history[:-1]) and self._critic_schedule.clearance(history) is None

    def __call__(self, history: Sequence[Report]) -> str | None:
        last, window = history[-1], max(_WAIT, len(history) // 3)
        critic_gains = self._critic_schedule.since_gain(history) < window
        if not (reason := self.threshold(history)):
            return None if critic_gains else self._plateau(history)
        if complaint := objection(last, self.threshold.epsilon):
            stalled = f"every axis passes, but {complaint}, and that has not fallen in {window} evaluations"
            return None if critic_gains else f"plateau at step {last.step}: {stalled}"
        checked = self._critic_schedule.clearance(history) if self._thorough else last
        if checked is None and not omission(last):
            return None  # The critic has objected, and its next turn has not come.
        return self._converged(reason, checked or last)

    def _converged(self, reason: str, checked: Report) -> str:
        epsilon = self.threshold.epsilon
        loose = (
            f", at {_FLOORS} noise floors. With so few samples, a shift of about {2 * epsilon**0.5:.1g} standard "
            "deviations could pass too: more real samples (or groups) and a larger num_samples would show finer faults"
        )
        critic = (
            omission(checked)
            if checked.critic is None
            else f"a critic finds no more, with MMD² {checked.critic.mmd2:.2g}"
        )
        chosen = f"stop='auto' chose this epsilon{loose * (epsilon > 2 * _LEAST_EPSILON)}"
        return "; ".join(filter(None, [reason, critic, chosen]))

    def _plateau(self, history: Sequence[Report]) -> str | None:
        epsilon, last = self.threshold.epsilon, history[-1]
        values, levels, _, gains = self._progress(history)
        gained = int(gains[-1])
        window = max(_WAIT * (1 if gained >= _SMOOTHING else 2), len(history) // 3)
        if len(history) - 1 - gained < window or (by_bound(last) < epsilon and not flaws(last)):
            return None
        if _falling(levels, window, sigmas=1, gain=_GAIN / 2) or self._a_part_improves(history, window):
            return None
        best, faults = history[int(values.argmin())], findings(last) or [f"{last.worst} has bound {last.upper:.3g}"]
        times = f"which is {best.upper / epsilon:.3g} times" if epsilon < best.upper < math.inf else "against"
        if self._thorough:
            stalled = f"the score has not improved in {window} evaluations, and {_still_off(best)}"
            its = f"The best score, at step {best.step}, was {best.score:.3g}, with bound"
        else:
            stalled = f"no axis has improved in {window} evaluations, and the samples are still off"
            its = f"The best bound, at step {best.step}, was"
        return (
            f"plateau at step {last.step}: {stalled}. {its} {best.upper:.3g}, {times} epsilon = {epsilon:g}. "
            f"Now: {'; '.join(faults)}"
        )

    def _a_part_improves(self, history: Sequence[Report], window: int) -> bool:
        """Whether an axis that matters still falls, or the share that the counted checks object to."""
        last, curves = history[-1], self._parts(history)
        highest = np.argsort([-estimate.mmd2 for estimate in last.axes.values()], kind="stable")[:_FOLLOWED]
        # What is all but right, or far better than the worst, no longer matters.
        least = max(math.log(self.threshold.epsilon), self._level(by_bound(last)) - 4)
        return any(
            median(curve[-_SMOOTHING:]) > least and _falling(curve, window, sigmas=3, gain=_GAIN)
            for curve in [*curves[highest], curves[-1]]
        )

    def _levels(self, _so_far: np.ndarray, report: Report) -> list[float]:
        """Of each axis, and last of the counted faults."""
        return [*(self._level(estimate.mmd2) for estimate in report.axes.values()), self._level(faulty_share(report))]

    def _level(self, value: float) -> float:
        return math.log(min(max(value, self.threshold.epsilon / 2), 1e3))

    def _point(self, so_far: np.ndarray, report: Report) -> list[float]:
        """What measures progress, its level, the record of the level's running median, and where that was set."""
        value, count = by_score(report) if self._thorough else by_bound(report), so_far.shape[1]
        level = math.log(min(value, 1e3)) if self._thorough else self._level(value)
        smooth = median([*(so_far[1, 1 - _SMOOTHING :].tolist() if count else []), level])
        if count < _SMOOTHING:
            record = [smooth, 0]
        else:
            record = [smooth, count] if smooth < so_far[2, -1] - _GAIN else so_far[2:, -1].tolist()
        return [value, level, *record]


def _still_off(report: Report) -> str:
    """Names the aspect that is furthest off, or else that of the worst axis."""
    name, aspect = max(report.aspects.items(), key=lambda item: item[1].mmd2)
    if aspect.lower() > 0:
        return f"the aspect that is furthest off is {name} (MMD² {aspect.mmd2:.2g})"
    return "the samples are still off" if flaws(report) else f"{groups_of(report)[report.worst]} is still off"


def _falling(curve: np.ndarray, window: int, sigmas: float, gain: float) -> bool:
    """Whether the window's second half lies under every earlier stretch as long, by more than its scatter explains.

    A curve that only comes back from an excursion makes no progress.
    """
    half, sums = window // 2, np.concatenate([[0.0], curve.cumsum()])
    means = (sums[half:] - sums[:-half]) / half
    scatter = np.abs(np.diff(curve[-window:])).mean() * math.sqrt(math.pi) / 2
    return bool(means[:-half].min() - means[-1] > max(gain, sigmas * scatter * math.sqrt(2 / half)))


def resolved(rules: Sequence[Rule | str], reference: Reference, num_samples: int) -> list[Rule]:
    """The rules, with "auto" made into one for this reference, ready to follow a run."""

    def auto() -> AutoRule:
        epsilon = max(_LEAST_EPSILON, float(f"{_FLOORS * reference.noise_floor(num_samples):.2g}"))
        return AutoRule(ThresholdRule(epsilon, patience=2), reference._settings.thorough)

    return [auto() if isinstance(rule, str) else Plateau(rule) if type(rule) is PlateauRule else rule for rule in rules]


def thresholds(rules: Sequence[Rule]) -> list[ThresholdRule]:
    """The rules that claim convergence, the loosest first."""
    inner = [rule.threshold if isinstance(rule, AutoRule) else rule for rule in rules]
    return sorted((rule for rule in inner if isinstance(rule, ThresholdRule)), key=lambda rule: -rule.epsilon)


_LONGEST_GAP, _GAPS_IN_A_RUN = 8, 12  # Evaluations between two checks double up to the first, or a twelfth of the run.
_CRITIC_GAIN = 0.1  # Two critics of the same samples differ by about this share.


class CriticSchedule:
    """It follows one run. All its counts are of evaluations."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon, self._trail = epsilon, HistoryCache(self._point)

    def clearance(self, history: Sequence[Report]) -> Report | None:
        """The recent report whose critic had no objection, if the axes have passed ever since."""
        for report in reversed(history[-_LONGEST_GAP:]):
            if report.upper >= self._epsilon or objection(report, self._epsilon):
                return None
            if report.critic is not None:
                return report
        return None

    def is_due(self, earlier: Sequence[Report]) -> bool:
        """Whether the report after these may be checked."""
        objections, latest, _, _ = self._trail(earlier)[:, -1] if earlier else (0, 0, 0, 0)
        gap = min(2 ** min(objections, 20), max(_LONGEST_GAP, len(earlier) // _GAPS_IN_A_RUN))
        return not objections or len(earlier) - latest >= gap

    def since_gain(self, history: Sequence[Report]) -> float:
        """How long ago the critic's MMD² last set a record. Infinite if it has never objected."""
        objections, _, _, gained = self._trail(history)[:, -1]
        return len(history) - 1 - gained if objections else math.inf

    def _point(self, so_far: np.ndarray, report: Report) -> list[float]:
        """The number of objections, where the latest was, their lowest MMD², and where that was."""
        count = so_far.shape[1]
        objections, latest, record, gained = so_far[:, -1] if count else (0.0, 0.0, math.inf, 0.0)
        if report.critic is None or not objection(report, self._epsilon):
            return [objections, latest, record, gained]
        if report.critic.mmd2 < (1 - _CRITIC_GAIN) * record:
            record, gained = report.critic.mmd2, count
        return [objections + 1, count, record, gained]
