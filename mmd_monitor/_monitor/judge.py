"""The decisions of a run: whether to draw more samples, and whether to stop, which includes stop="auto"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from .._reference import Reference, fitted_of
from .._report import CLOSE, Report, messages, what_was_watched
from .._rules import HistoryCache, Plateau, PlateauRule, Point, Rule, StallDetector, ThresholdRule, reason_of
from .history import History, Ranking, by_bound, by_score, critic_objects
from .options import Options

_FIRST_SIZE = 256  # The first round's size. With fewer samples, `std` is too noisy to stop sampling on.


class Decision(NamedTuple):
    report: Report
    reason: str | None = None  # The reason to stop, if a rule has fired.
    value: float = math.inf  # The value that the report is ranked by.
    is_best: bool = False  # Whether the report is the best so far.
    wants_critic: bool = False  # If True, nothing is decided yet. Ask again with the critic's result in the report.


class Judge:
    def __init__(self, options: Options, reference: Reference) -> None:
        self._options, self._rules = options, resolved(options.rules, reference, options.num_samples)
        self.threshold: ThresholdRule | None = next(iter(thresholds(self._rules)), None)  # The charts show its ε.
        plateaus = (Plateau(rule) if isinstance(rule, PlateauRule) else rule for rule in self._rules)
        self._plateaus = [rule for rule in plateaus if isinstance(rule, Plateau)]
        self._auto = next((rule for rule in self._rules if isinstance(rule, AutoRule)), None)
        usual = "score" if fitted_of(reference).settings.thorough else "bound"
        deciding = self.threshold if self._auto is None else self._auto.threshold
        self.ranking = Ranking(options.best_by or usual, deciding.epsilon if deciding else 0.0)
        self._read, self._past_warmup = 0, list[Report]()

    def sizes(self) -> list[int]:
        """How many samples an evaluation has after each of its rounds."""
        whole = self._options.num_samples
        doublings = () if self._options.precision is None else range(whole.bit_length())
        return [*(size for i in doublings if (size := _FIRST_SIZE << i) < whole), whole]

    def whole(self, history: History, report: Report, has_critic: bool = False) -> Decision:
        judged = [*self._seen_by_rules(history), report] if self._is_past_warmup(report) else []
        if judged and not has_critic and self._auto is not None and self._auto.wants_critic(judged):
            return Decision(report, wants_critic=True)
        reason, value = self._reason(judged) if judged else None, self.ranking.value(report)
        return Decision(report, reason, value, self.ranking.prefers(report, value, history.rival, history.best_value))

    def early(self, history: History, report: Report) -> Decision | None:
        """Returns a decision if the samples so far give a clear answer, else None. Rules fire only on full samples."""
        worst, epsilon = report.axes[report.worst], self.threshold.epsilon if self.threshold else 0.0
        precision = self._options.precision or 0.0
        plain = worst.lower() > epsilon and worst.std <= precision * worst.mmd2
        plain = plain and self.ranking.is_settled(report, history.best_value, precision)
        if not (plain or math.isinf(worst.mmd2)):
            return None
        if any(plateau.is_near(self._seen_by_rules(history)) for plateau in self._plateaus):
            return None
        decision = self.whole(history, report)
        return None if decision.reason else decision

    def _reason(self, judged: list[Report]) -> str | None:
        """The reason of the first rule that fires. On the paper's axes, a built-in rule also says what it watched."""
        for rule in self._rules:
            if reason := reason_of(rule, judged):
                watched = what_was_watched(judged[-1]) * isinstance(rule, ThresholdRule | Plateau | AutoRule)
                return f"{reason.removesuffix('.')}.{watched}" if watched else reason
        return None

    def _seen_by_rules(self, history: History) -> list[Report]:
        """Returns the reports on this real data after the warmup. The cache assumes one history, which only grows."""
        self._past_warmup += filter(self._is_past_warmup, history.reports[max(self._read, history.start) :])
        self._read = len(history.reports)
        return self._past_warmup

    def _is_past_warmup(self, report: Report) -> bool:
        return (report.step or 0) >= self._options.warmup


_FLOORS = 3  # The automatic ε, in noise floors. A perfect generator nearly always passes at this level.
# The fewest evaluations without progress that make a plateau. GANs can stall for ten, and longer at the start.
_WAIT = 20
_SMOOTHING = 5  # Progress is the running median of this many evaluations, which ignores a lucky dip.
_GAIN = 0.05  # The smallest drop in the log of a bound that counts as progress. Less is within sampling noise.
_FOLLOWED = 32  # The number of worst axes checked for progress. Among more, some would always improve by chance.
# The gap between critics doubles up to 8 evaluations, or up to a twelfth of the run if that is longer.
_LONGEST_GAP, _GAPS_IN_A_RUN = 8, 12
# The smallest relative drop that counts as progress. Two critics of the same samples differ by about this much.
_CRITIC_GAIN = 0.1


class AutoRule:
    """Stops when the samples have converged, or when they have stopped improving. Each instance serves one run.

    Args:
        thorough: If True, the score measures progress, and a critic must agree before the run converges. If False,
            the bound measures progress.
    """

    def __init__(self, threshold: ThresholdRule, thorough: bool) -> None:
        self.threshold, self._thorough = threshold, thorough
        self._measure = by_score if thorough else by_bound
        self._critics = CriticSchedule(threshold.epsilon)
        self._progress = StallDetector(self._progress_point, _is_gain, _SMOOTHING)
        self._values, self._axis_levels = HistoryCache(self._value), HistoryCache(self._levels)
        self._counted_levels = HistoryCache(self._counted_level)

    def wants_critic(self, history: Sequence[Report]) -> bool:
        """Whether a critic should be trained before the last report is judged."""
        if not (self._thorough and self._passes(history)):
            return False
        # A run may go on after it has converged, and should not pay for a critic each time.
        return self._critics.is_due(history[:-1]) and self._critics.last_approval(history) is None

    def __call__(self, history: Sequence[Report]) -> str | None:
        last, window = history[-1], max(_WAIT, len(history) // 3)
        critic_improves = self._critics.has_improved(history, window)
        if critic_objects(last, self.threshold.epsilon):
            stalled = f"every axis passes, but {objection(last)}, and that has not fallen in {window} evaluations"
            return None if critic_improves else f"plateau at step {last.step}: {stalled}"
        if not (reason := self._passes(history)):
            return None if critic_improves else self._plateau(history)
        checked = self._critics.last_approval(history) if self._thorough else last
        if checked is None and not _why_no_critic(last):
            return None  # The last critic objected, and the next one is not due yet.
        return self._converged(reason, checked or last, last)

    def _passes(self, history: Sequence[Report]) -> str | None:
        """The threshold's reason, unless a verdict is "different". With few real rows, one can be so under ε."""
        if any(report.verdict == "different" for report in history[-self.threshold.patience :]):
            return None
        return self.threshold(history)

    def _converged(self, reason: str, checked: Report, last: Report) -> str:
        epsilon = self.threshold.epsilon
        loose = (
            f", at {_FLOORS} noise floors. With so few samples, a shift of about {2 * epsilon**0.5:.1g} standard "
            "deviations could pass too: more real samples (or groups) and a larger num_samples would show finer faults"
        )
        critic = _why_no_critic(checked)
        if checked.critic is not None:
            critic = f"a critic finds no more, with MMD² {checked.critic.mmd2:.2g}"
        chosen = f"stop='auto' chose this epsilon{loose * (epsilon > 2 * CLOSE)}"
        notes = "".join(f". Note: {note.removesuffix('.')}" for note in last.notes)
        remains = f". A small difference remains: {messages(last.findings)}" * (last.verdict == "close")
        return "; ".join(filter(None, [reason, critic, chosen])) + notes + remains

    def _plateau(self, history: Sequence[Report]) -> str | None:
        epsilon, last = self.threshold.epsilon, history[-1]
        improved = self._progress.last_improvement(history) or 0
        # A run that has never improved may still be starting, so it gets twice the time.
        window = max(_WAIT * (1 if improved >= _SMOOTHING else 2), len(history) // 3)
        may_converge = by_bound(last) < epsilon and not last.failed_checks and last.verdict != "different"
        if len(history) - 1 - improved < window or may_converge:
            return None
        levels = np.array([point.value for point in self._progress.points(history).values()])
        if _falling(levels, window, sigmas=1, gain=_GAIN / 2) or self._an_axis_improves(history, window):
            return None

        best = history[place := int(np.argmin(self._values(history)))]
        is_recent = len(history) - 1 - place < window
        lucky = " That evaluation is recent, but the ones around it show no lasting gain." * is_recent
        now = messages(last.findings) or f"{last.worst} has bound {last.upper:.3g}"
        times = f"which is {best.upper / epsilon:.3g} times" if epsilon < best.upper < math.inf else "against"
        if self._thorough:
            stalled = f"the score has made no lasting progress in {window} evaluations, and {_still_off(best)}"
            its = f"The best score, at step {best.step}, was {best.score:.3g}, with bound"
        else:
            stalled = f"no axis has made lasting progress in {window} evaluations, and the samples are still off"
            its = f"The best bound, at step {best.step}, was"
        figures = f"{its} {best.upper:.3g}, {times} epsilon = {epsilon:g}"
        return f"plateau at step {last.step}: {stalled}. {figures}.{lucky} Now: {now}"

    def _an_axis_improves(self, history: Sequence[Report], window: int) -> bool:
        """Whether the MMD² of one of the worst axes, or the share of samples that fail counted checks, still falls."""
        last, levels = history[-1], self._axis_levels(history)
        worst = sorted(last.axes, key=lambda name: -last.axes[name].mmd2)[:_FOLLOWED]
        # A resumed run may have axes that its earlier reports lack. Those count as unchanged.
        curves = [np.array([own.get(name, levels[-1][name]) for own in levels]) for name in worst]
        curves.append(np.array(self._counted_levels(history)))
        # An axis that is under ε, or far better than the worst one, no longer matters.
        least = max(math.log(self.threshold.epsilon), self._level(by_bound(last)) - 4)
        return any(
            median(curve[-_SMOOTHING:]) > least and _falling(curve, window, sigmas=3, gain=_GAIN) for curve in curves
        )

    def _level(self, value: float) -> float:
        """The logarithm of an MMD², limited to the range in which a change means something."""
        return math.log(min(max(value, self.threshold.epsilon / 2), 1e3))

    def _progress_point(self, report: Report) -> Point:
        value = self._measure(report)
        return Point(math.log(min(value, 1e3)) if self._thorough else self._level(value))

    def _value(self, _earlier: list[float], report: Report) -> float:
        return self._measure(report)

    def _levels(self, _earlier: list[dict[str, float]], report: Report) -> dict[str, float]:
        return {name: self._level(estimate.mmd2) for name, estimate in report.axes.items()}

    def _counted_level(self, _earlier: list[float], report: Report) -> float:
        return self._level(sum(finding.share or 0.0 for finding in report.failed_checks if finding.kind != "copies"))


class CriticSchedule:
    """Decides when to retrain the critic, backing off after each failed check."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon
        self._objections = StallDetector(self._objection, _is_critic_gain)

    def last_approval(self, history: Sequence[Report]) -> Report | None:
        """Returns the latest recent report whose critic had no objection, if the axes have passed ever since."""
        for report in reversed(history[-_LONGEST_GAP:]):
            if report.upper >= self._epsilon or report.verdict == "different" or critic_objects(report, self._epsilon):
                return None
            if report.critic is not None:
                return report
        return None

    def is_due(self, earlier: Sequence[Report]) -> bool:
        """Whether a critic may be trained for the evaluation that follows `earlier`."""
        objected = self._objections.points(earlier)
        gap = min(2 ** len(objected), max(_LONGEST_GAP, len(earlier) // _GAPS_IN_A_RUN))
        return not objected or len(earlier) - max(objected) >= gap

    def has_improved(self, history: Sequence[Report], window: int) -> bool:
        """Whether the MMD² of the objecting critics has reached a new low within the last `window` evaluations."""
        improved = self._objections.last_improvement(history)
        return improved is not None and len(history) - 1 - improved < window

    def _objection(self, report: Report) -> Point | None:
        return Point(report.critic.mmd2) if report.critic and critic_objects(report, self._epsilon) else None


def objection(report: Report) -> str:
    """What the report's critic found, as part of a sentence."""
    assert report.critic is not None
    return f"a critic tells the samples from real ones by {report.critic_note} (MMD² {report.critic.mmd2:.2g})"


def _why_no_critic(report: Report) -> str | None:
    if report.critic is not None or report.critic_note is None:
        return None
    return f"not checked by a critic for what the axes miss, since {report.critic_note}"


def _still_off(report: Report) -> str:
    name, aspect = max(report.aspects.items(), key=lambda item: item[1].mmd2)
    if aspect.lower() > 0:
        return f"the aspect that is furthest off is {name} (MMD² {aspect.mmd2:.2g})"
    return "the samples are still off"


def _is_gain(new: Point, record: Point) -> bool:
    return new.value < record.value - _GAIN


def _is_critic_gain(new: Point, record: Point) -> bool:
    return new.value < (1 - _CRITIC_GAIN) * record.value


def _falling(curve: np.ndarray, window: int, sigmas: float, gain: float) -> bool:
    """Whether the window's second half is lower than every earlier stretch of that length, by more than the noise.

    So a curve that only recovers from a spike does not count as falling.
    """
    half, sums = window // 2, np.concatenate([[0.0], curve.cumsum()])
    means = (sums[half:] - sums[:-half]) / half
    scatter = np.abs(np.diff(curve[-window:])).mean() * math.sqrt(math.pi) / 2
    return bool(means[:-half].min() - means[-1] > max(gain, sigmas * scatter * math.sqrt(2 / half)))


def resolved(rules: Sequence[Rule | str], reference: Reference, num_samples: int) -> list[Rule]:
    """Returns the rules for one run: "auto" becomes an `AutoRule` for this reference, a `PlateauRule` a `Plateau`."""

    def auto() -> AutoRule:
        epsilon = max(CLOSE, float(f"{_FLOORS * reference.noise_floor(num_samples):.2g}"))
        # This ε is no claim about the true MMD². The verdict and the critic guard the stop, so the usual bound serves.
        return AutoRule(ThresholdRule(epsilon, patience=2, safe=False), fitted_of(reference).settings.thorough)

    return [auto() if isinstance(rule, str) else Plateau(rule) if type(rule) is PlateauRule else rule for rule in rules]


def thresholds(rules: Sequence[Rule]) -> list[ThresholdRule]:
    """The rules that claim convergence, the loosest first."""
    inner = [rule.threshold if isinstance(rule, AutoRule) else rule for rule in rules]
    return sorted((rule for rule in inner if isinstance(rule, ThresholdRule)), key=lambda rule: -rule.epsilon)
