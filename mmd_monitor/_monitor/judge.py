"""The decisions of a run: whether to draw more samples, and whether to stop, which includes stop="auto"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._common.constants import AUTO_FLOORS, AUTO_PATIENCE, AUTO_SMOOTHING, CLOSE, LEAST_CRITIC_GAIN, LEAST_GAIN
from .._reference import Reference, fitted_of
from .._report import Report, messages, what_was_watched
from .._rules import PlateauRule, ThresholdRule, evaluations_without_gain, log_scores, reason_of, stalled_for
from .events import divergence
from .history import History, Ranking, critic_objects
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
        self._options, thorough = options, fitted_of(reference).settings.thorough
        self._auto = AutoRule.of(reference, options.num_samples) if "auto" in options.rules else None
        self._rules: list[Any] = [self._auto if rule == "auto" else rule for rule in options.rules]
        inner = [rule.threshold if isinstance(rule, AutoRule) else rule for rule in self._rules]
        thresholds = [rule for rule in inner if isinstance(rule, ThresholdRule)]
        self.threshold = max(thresholds, key=lambda rule: rule.epsilon, default=None)  # The charts show its ε.
        deciding = self.threshold if self._auto is None else self._auto.threshold
        self.ranking = Ranking(
            options.best_by or ("score" if thorough else "bound"), deciding.epsilon if deciding else 0.0
        )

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
        seen, plateaus = self._seen_by_rules(history), (rule for rule in self._rules if isinstance(rule, PlateauRule))
        if any(evaluations_without_gain(rule, seen) >= max(rule.patience // 2, 1) for rule in plateaus):
            return None  # A plateau may be forming, and only full evaluations can confirm it.
        decision = self.whole(history, report)
        return None if decision.reason else decision

    def _reason(self, judged: list[Report]) -> str | None:
        """The reason of the first rule that fires. On the paper's axes, a built-in rule also says what it watched."""
        for rule in self._rules:
            if reason := reason_of(rule, judged):
                watched = what_was_watched(judged[-1]) * isinstance(rule, ThresholdRule | PlateauRule | AutoRule)
                return f"{reason.removesuffix('.')}.{watched}" if watched else reason
        return None

    def _seen_by_rules(self, history: History) -> list[Report]:
        """Returns the reports on this real data after the warmup."""
        return list(filter(self._is_past_warmup, history.reports[history.start :]))

    def _is_past_warmup(self, report: Report) -> bool:
        return (report.step or 0) >= self._options.warmup


# The gap between critics doubles up to 8 evaluations, or up to a twelfth of the run if that is longer.
_LONGEST_GAP, _GAPS_IN_A_RUN = 8, 12


@dataclass(frozen=True)
class AutoRule:
    """Stops when the samples have converged, when the run has diverged, or when the score has stopped improving."""

    threshold: ThresholdRule
    asks_critic: bool  # Whether a critic must agree before the run converges.

    @classmethod
    def of(cls, reference: Reference, num_samples: int) -> AutoRule:
        epsilon = max(CLOSE, float(f"{AUTO_FLOORS * reference.noise_floor(num_samples):.2g}"))
        # This ε is no claim about the true MMD². The verdict and the critic guard the stop, so the usual bound serves.
        return cls(ThresholdRule(epsilon, patience=2, safe=False), fitted_of(reference).settings.thorough)

    def wants_critic(self, history: Sequence[Report]) -> bool:
        """Whether a critic should be trained before the last report is judged. Each objection doubles the wait."""
        # A run may go on after it has converged, and should not pay for a critic each time.
        if not (self.asks_critic and self._passes(history)) or self._last_approval(history) is not None:
            return False
        objected, done = self._objections(history[:-1]), len(history) - 1
        return not objected or done - max(objected) >= min(
            2 ** len(objected), max(_LONGEST_GAP, done // _GAPS_IN_A_RUN)
        )

    def __call__(self, history: Sequence[Report]) -> str | None:
        if reason := divergence(history):
            return reason
        last, window, objected = history[-1], max(AUTO_PATIENCE, len(history) // 3), self._objections(history)
        waited = stalled_for([math.log(mmd2) for mmd2 in objected.values()], least=LEAST_CRITIC_GAIN)
        critic_improves = bool(objected) and len(history) - 1 - list(objected)[-1 - waited] < window
        if critic_objects(last, self.threshold.epsilon):
            stalled = f"every axis passes, but {objection(last)}, and that has not fallen in {window} evaluations"
            return None if critic_improves else f"plateau at step {last.step}: {stalled}"
        if not (reason := self._passes(history)):
            return None if critic_improves else self._plateau(history)
        checked = self._last_approval(history) if self.asks_critic else last
        if checked is None and not _why_no_critic(last):
            return None  # The last critic objected, and the next one is not due yet.
        return self._converged(reason, checked or last, last)

    def _objections(self, history: Sequence[Report]) -> dict[int, float]:
        """The MMD² of each critic that has objected, by its place in the history."""
        epsilon = self.threshold.epsilon
        return {i: each.critic.mmd2 for i, each in enumerate(history) if each.critic and critic_objects(each, epsilon)}

    def _last_approval(self, history: Sequence[Report]) -> Report | None:
        """Returns the latest recent report whose critic had no objection, if the axes have passed ever since."""
        epsilon = self.threshold.epsilon
        for report in reversed(history[-_LONGEST_GAP:]):
            if report.upper >= epsilon or report.verdict == "different" or critic_objects(report, epsilon):
                return None
            if report.critic is not None:
                return report
        return None

    def _passes(self, history: Sequence[Report]) -> str | None:
        """The threshold's reason, unless a verdict is "different". With few real rows, one can be so under ε."""
        if any(report.verdict == "different" for report in history[-self.threshold.patience :]):
            return None
        return self.threshold(history)

    def _converged(self, reason: str, checked: Report, last: Report) -> str:
        epsilon = self.threshold.epsilon
        loose = (
            f", at {AUTO_FLOORS} noise floors. With so few samples, a shift of about {2 * epsilon**0.5:.1g} standard "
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
        epsilon, last, curve = self.threshold.epsilon, history[-1], log_scores(history)
        waited = stalled_for(curve, least=LEAST_GAIN, smoothing=AUTO_SMOOTHING)
        # A run that has never improved may still be starting, so it gets twice the time.
        window = max(AUTO_PATIENCE * (2 if waited == len(history) - 1 else 1), len(history) // 3)
        may_converge = last.upper < epsilon and not last.failed_checks and last.verdict != "different"
        if waited < window or may_converge:
            return None
        best = history[place := curve.index(min(curve))]
        lucky = " That evaluation is recent, but the ones around it show no lasting gain." * (
            len(history) - place <= window
        )
        times = f"which is {best.upper / epsilon:.3g} times" if epsilon < best.upper < math.inf else "against"
        now = messages(last.findings) or f"{last.worst} has bound {last.upper:.3g}"
        return (
            f"plateau at step {last.step}: the score has made no lasting progress in {window} evaluations, and "
            f"{_still_off(best)}. The best score, at step {best.step}, was {best.score:.3g}, with bound "
            f"{best.upper:.3g}, {times} epsilon = {epsilon:g}.{lucky} Now: {now}"
        )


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
