"""Rank 0's decision: whether to draw more samples, and whether to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._reference import Reference
from .._report import Report, cut_short
from .._rules import ThresholdRule, first_reason, needs_whole_evaluations
from .auto import resolved, thresholds
from .options import Options

_FIRST_SIZE = 256


class Verdict(NamedTuple):
    report: Report
    reason: str | None = None  # To stop.
    met: float | None = None  # The ε that the report has met.


class Judge:
    def __init__(self, options: Options, reference: Reference) -> None:
        self._options, self._rules = options, resolved(options.rules, reference, options.num_samples)
        self.threshold: ThresholdRule | None = next(iter(thresholds(self._rules)), None)  # The charts show its ε.

    def sizes(self) -> list[int]:
        """How many samples an evaluation has after each of its rounds."""
        whole = self._options.num_samples
        doublings = () if self._options.precision is None else range(whole.bit_length())
        return [*(size for i in doublings if (size := _FIRST_SIZE << i) < whole), whole]

    def whole(self, history: Sequence[Report], report: Report) -> Verdict:
        if not self._counted([report]):
            return Verdict(report)
        judged = self._counted([*history, report])
        met = next((rule.epsilon for rule in thresholds(self._rules) if rule(judged)), None)
        return Verdict(report, first_reason(self._rules, judged), met)

    def early(self, history: Sequence[Report], report: Report) -> Verdict | None:
        """None unless the answer is plain already. No rule fires on part of the samples."""
        worst, epsilon = report.axes[report.worst], self.threshold.epsilon if self.threshold else 0.0
        plain = worst.lower() > epsilon and worst.std <= (self._options.precision or 0) * worst.mmd2
        if not (plain or math.isinf(worst.mmd2)):
            return None
        if any(needs_whole_evaluations(rule, self._counted(history)) for rule in self._rules):
            return None
        verdict = self.whole(history, cut_short(report, self._options.num_samples))
        return None if verdict.reason else verdict

    def _counted(self, reports: Sequence[Report]) -> list[Report]:
        return [report for report in reports if (report.step or 0) >= self._options.warmup]
