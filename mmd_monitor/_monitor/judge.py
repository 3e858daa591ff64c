"""Rank 0's decision: whether to draw more samples, and whether to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._report import Report
from .._rules import Plateau, PlateauRule, ThresholdRule, first_reason
from .._scoring.scorer import Scorer
from .auto import resolved, thresholds
from .options import Options

_FIRST_SIZE = 256  # With fewer samples, `std` itself is too unsure to stop on.


class Verdict(NamedTuple):
    report: Report
    reason: str | None = None  # To stop.
    met: float | None = None  # The ε that the report has met.


class Judge:
    def __init__(self, options: Options, scorer: Scorer) -> None:
        self._options, self._rules = options, resolved(options.rules, scorer, options.num_samples)
        self.threshold: ThresholdRule | None = next(iter(thresholds(self._rules)), None)  # The charts show its ε.
        plateaus = (Plateau(rule) if isinstance(rule, PlateauRule) else rule for rule in self._rules)
        self._plateaus = [rule for rule in plateaus if isinstance(rule, Plateau)]
        self._read, self._past_warmup = 0, list[Report]()

    def sizes(self) -> list[int]:
        """How many samples an evaluation has after each of its rounds."""
        whole = self._options.num_samples
        doublings = () if self._options.precision is None else range(whole.bit_length())
        return [*(size for i in doublings if (size := _FIRST_SIZE << i) < whole), whole]

    def whole(self, history: Sequence[Report], report: Report) -> Verdict:
        if not self._counts(report):
            return Verdict(report)
        judged = [*self._counted(history), report]
        met = next((rule.epsilon for rule in thresholds(self._rules) if rule(judged)), None)
        return Verdict(report, first_reason(self._rules, judged), met)

    def early(self, history: Sequence[Report], report: Report) -> Verdict | None:
        """None unless the answer is plain already. No rule fires on part of the samples."""
        worst, epsilon = report.axes[report.worst], self.threshold.epsilon if self.threshold else 0.0
        plain = worst.lower() > epsilon and worst.std <= (self._options.precision or 0) * worst.mmd2
        if not (plain or math.isinf(worst.mmd2)):
            return None
        if any(plateau.is_near(self._counted(history)) for plateau in self._plateaus):
            return None
        verdict = self.whole(history, report)
        return None if verdict.reason else verdict

    def _counted(self, history: Sequence[Report]) -> list[Report]:
        """The reports that the rules see. A judge serves one history, which only grows."""
        self._past_warmup += filter(self._counts, history[self._read :])
        self._read = len(history)
        return self._past_warmup

    def _counts(self, report: Report) -> bool:
        return (report.step or 0) >= self._options.warmup
