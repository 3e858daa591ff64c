"""The decisions of a run: whether to draw more samples, and whether to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._reference.reference import Reference
from .._report import Report
from .._rules import Plateau, PlateauRule, ThresholdRule, first_reason
from .auto import AutoRule, resolved, thresholds
from .history import History
from .options import Options
from .ranking import Ranking

_FIRST_SIZE = 256  # With fewer samples, `std` itself is too unsure to stop on.


class Decision(NamedTuple):
    report: Report
    reason: str | None = None  # To stop.
    met: float | None = None  # The ε that the report has met.
    value: float = math.inf  # By which it is ranked,
    is_best: bool = False  # and the result.
    wants_critic: bool = False  # If so, nothing has been decided. Ask again with the critic's word in the report.


class Judge:
    def __init__(self, options: Options, reference: Reference) -> None:
        self._options, self._rules = options, resolved(options.rules, reference, options.num_samples)
        self.threshold: ThresholdRule | None = next(iter(thresholds(self._rules)), None)  # The charts show its ε.
        plateaus = (Plateau(rule) if isinstance(rule, PlateauRule) else rule for rule in self._rules)
        self._plateaus = [rule for rule in plateaus if isinstance(rule, Plateau)]
        self._auto = next((rule for rule in self._rules if isinstance(rule, AutoRule)), None)
        self.calls_critic = self._auto is not None and reference._settings.thorough
        usual = "score" if self.calls_critic else "bound"
        deciding = self.threshold if self._auto is None else self._auto.threshold
        self.ranking = Ranking(options.best_by or usual, deciding.epsilon if deciding else 0.0)
        self._waits_for_score = reference._reader.schema.edition > 2  # An older run draws as many samples as it did.
        self._read, self._past_warmup = 0, list[Report]()

    def sizes(self) -> list[int]:
        """How many samples an evaluation has after each of its rounds."""
        whole = self._options.num_samples
        doublings = () if self._options.precision is None else range(whole.bit_length())
        return [*(size for i in doublings if (size := _FIRST_SIZE << i) < whole), whole]

    def whole(self, history: History, report: Report, criticised: bool = False) -> Decision:
        judged = [*self._counted(history.reports), report] if self._counts(report) else []
        if judged and not criticised and self._auto is not None and self._auto.wants_critic(judged):
            return Decision(report, wants_critic=True)
        met = next((rule.epsilon for rule in thresholds(self._rules) if judged and rule(judged)), None)
        reason, value = first_reason(self._rules, judged) if judged else None, self.ranking.value(report)
        return Decision(
            report, reason, met, value, self.ranking.prefers(report, value, history.best, history.best_value)
        )

    def early(self, history: History, report: Report) -> Decision | None:
        """None unless the answer is plain already. No rule fires on part of the samples."""
        worst, epsilon = report.axes[report.worst], self.threshold.epsilon if self.threshold else 0.0
        precision = self._options.precision or 0.0
        plain = worst.lower() > epsilon and worst.std <= precision * worst.mmd2
        if plain and self._waits_for_score:
            plain = self.ranking.is_settled(report, history.best_value, precision)
        if not (plain or math.isinf(worst.mmd2)):
            return None
        if any(plateau.is_near(self._counted(history.reports)) for plateau in self._plateaus):
            return None
        decision = self.whole(history, report)
        return None if decision.reason else decision

    def _counted(self, history: Sequence[Report]) -> list[Report]:
        """The reports that the rules see. A judge serves one history, which only grows."""
        self._past_warmup += filter(self._counts, history[self._read :])
        self._read = len(history)
        return self._past_warmup

    def _counts(self, report: Report) -> bool:
        return (report.step or 0) >= self._options.warmup
