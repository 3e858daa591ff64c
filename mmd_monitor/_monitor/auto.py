"""stop="auto": a tolerance that the data can meet, and a test for the end of progress that survives noisy curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from statistics import fmean, median

from .._reference import Reference
from .._report import Report, findings, score
from .._rules import Rule, ThresholdRule

_LEAST_EPSILON = 0.005  # About a shift of 0.14 standard deviations.
_FLOORS = 3  # A perfect generator nearly always passes at this many noise floors.
_WAIT = 20  # The fewest evaluations without progress. A run that has not improved yet gets twice as many.
_SMOOTHING = 5  # A median of so many evaluations ignores a lucky dip.
_GAIN = 0.05  # The least fall of a bound's logarithm that counts as progress.
_FOLLOWED = 32  # Of more axes, some would always seem to improve by chance.


@dataclass(frozen=True)
class AutoRule:
    threshold: ThresholdRule

    def __call__(self, history: Sequence[Report]) -> str | None:
        epsilon, last = self.threshold.epsilon, history[-1]
        if reason := self.threshold(history):
            loose = (
                f", at {_FLOORS} noise floors. With so few samples, a shift of about {2 * epsilon**0.5:.1g} standard "
                "deviations could pass too: more real samples and a larger num_samples would show finer faults"
            )
            return f"{reason}; stop='auto' chose this epsilon{loose * (epsilon > 2 * _LEAST_EPSILON)}"
        worst = [self._level(score(report)) for report in history]
        gained = _last_gain(worst)
        waited = len(history) - 1 - gained
        window = max(_WAIT * (1 if gained >= _SMOOTHING else 2), len(history) // 3)
        if waited < window or score(last) < epsilon or _falling(worst, window, sigmas=1, gain=_GAIN / 2):
            return None
        for name in sorted(last.axes, key=lambda name: -last.axes[name].mmd2)[:_FOLLOWED]:
            curve = [self._level(report.axes[name].mmd2) for report in history]
            # An axis that is all but right, or far better than the worst, no longer matters.
            matters = median(curve[-_SMOOTHING:]) > max(math.log(epsilon), worst[-1] - 4)
            if matters and _falling(curve, window, sigmas=3, gain=_GAIN):
                return None
        best, faults = min(history, key=score), findings(last) or [f"{last.worst} has bound {last.upper:.3g}"]
        times = f"which is {best.upper / epsilon:.3g} times" if epsilon < best.upper < math.inf else "against"
        return (
            f"plateau at step {last.step}: no axis has improved in {window} evaluations, and the samples are still "
            f"off. The best bound, at step {best.step}, was {best.upper:.3g}, "
            f"{times} epsilon = {epsilon:g}. Now: {'; '.join(faults)}"
        )

    def _level(self, value: float) -> float:
        return math.log(min(max(value, self.threshold.epsilon / 2), 1e3))


def _last_gain(curve: list[float]) -> int:
    """Where the running median last fell below its record."""
    at, record = 0, median(curve[:_SMOOTHING])
    for i in range(_SMOOTHING, len(curve)):
        level = median(curve[i + 1 - _SMOOTHING : i + 1])
        if level < record - _GAIN:
            at, record = i, level
    return at


def _falling(curve: list[float], window: int, sigmas: float, gain: float) -> bool:
    """Whether the window's second half lies under every earlier stretch as long, by more than its scatter explains.

    A curve that only comes back from an excursion makes no progress.
    """
    half, sums = window // 2, [0.0, *accumulate(curve)]
    means = [(end - start) / half for start, end in zip(sums, sums[half:], strict=False)]
    scatter = fmean(abs(a - b) for a, b in pairwise(curve[-window:])) * math.sqrt(math.pi) / 2
    return min(means[:-half]) - means[-1] > max(gain, sigmas * scatter * math.sqrt(2 / half))


def resolved(rules: Sequence[Rule | str], reference: Reference, num_samples: int) -> list[Rule]:
    """The rules, with "auto" made into one for this reference."""

    def auto() -> AutoRule:
        epsilon = max(_LEAST_EPSILON, float(f"{_FLOORS * reference.noise_floor(num_samples):.2g}"))
        return AutoRule(ThresholdRule(epsilon, patience=2))

    return [auto() if isinstance(rule, str) else rule for rule in rules]


def thresholds(rules: Sequence[Rule]) -> list[ThresholdRule]:
    """The rules that claim convergence, the loosest first."""
    inner = [rule.threshold if isinstance(rule, AutoRule) else rule for rule in rules]
    return sorted((rule for rule in inner if isinstance(rule, ThresholdRule)), key=lambda rule: -rule.epsilon)
