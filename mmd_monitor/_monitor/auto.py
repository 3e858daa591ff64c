"""stop="auto": a tolerance that the data can meet, and a test for the end of progress that survives noisy curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median

import numpy as np

from .._report import Report, findings, score
from .._rules import Plateau, PlateauRule, Rule, ThresholdRule
from .._scoring.scorer import Scorer
from .._trail import Trail

_LEAST_EPSILON = 0.005  # About a shift of 0.14 standard deviations.
_FLOORS = 3  # A perfect generator nearly always passes at this many noise floors.
_WAIT = 20  # The fewest evaluations without progress. GANs can stall for ten, and at their start for longer.
_SMOOTHING = 5  # A median of so many evaluations ignores a lucky dip.
_GAIN = 0.05  # A smaller fall of a bound's logarithm is under its sampling noise.
_FOLLOWED = 32  # Of more axes, some would always seem to improve by chance.


class AutoRule:
    """It follows one run, and looks at each report once."""

    def __init__(self, threshold: ThresholdRule) -> None:
        self.threshold = threshold
        self._progress = Trail(self._point)
        self._axes = Trail(lambda _, report: [self._level(estimate.mmd2) for estimate in report.axes.values()])

    def __call__(self, history: Sequence[Report]) -> str | None:
        epsilon, last = self.threshold.epsilon, history[-1]
        if reason := self.threshold(history):
            loose = (
                f", at {_FLOORS} noise floors. With so few samples, a shift of about {2 * epsilon**0.5:.1g} standard "
                "deviations could pass too: more real samples and a larger num_samples would show finer faults"
            )
            return f"{reason}; stop='auto' chose this epsilon{loose * (epsilon > 2 * _LEAST_EPSILON)}"
        (scores, worst, _, gains), curves = self._progress(history), self._axes(history)
        gained = int(gains[-1])
        waited = len(history) - 1 - gained
        window = max(_WAIT * (1 if gained >= _SMOOTHING else 2), len(history) // 3)
        if waited < window or scores[-1] < epsilon or _falling(worst, window, sigmas=1, gain=_GAIN / 2):
            return None
        highest = np.argsort([-estimate.mmd2 for estimate in last.axes.values()], kind="stable")[:_FOLLOWED]
        for curve in map(curves.__getitem__, highest):
            # An axis that is all but right, or far better than the worst, no longer matters.
            matters = median(curve[-_SMOOTHING:]) > max(math.log(epsilon), worst[-1] - 4)
            if matters and _falling(curve, window, sigmas=3, gain=_GAIN):
                return None
        best, faults = history[int(scores.argmin())], findings(last) or [f"{last.worst} has bound {last.upper:.3g}"]
        times = f"which is {best.upper / epsilon:.3g} times" if epsilon < best.upper < math.inf else "against"
        return (
            f"plateau at step {last.step}: no axis has improved in {window} evaluations, and the samples are still "
            f"off. The best bound, at step {best.step}, was {best.upper:.3g}, "
            f"{times} epsilon = {epsilon:g}. Now: {'; '.join(faults)}"
        )

    def _level(self, value: float) -> float:
        return math.log(min(max(value, self.threshold.epsilon / 2), 1e3))

    def _point(self, so_far: np.ndarray, report: Report) -> list[float]:
        """The score, its level, the record of the level's running median, and where that record was set."""
        value, count = score(report), so_far.shape[1]
        earlier = so_far[1, 1 - _SMOOTHING :].tolist() if count else []
        smooth = median([*earlier, self._level(value)])
        if count < _SMOOTHING:
            record = [smooth, 0]
        else:
            record = [smooth, count] if smooth < so_far[2, -1] - _GAIN else so_far[2:, -1].tolist()
        return [value, self._level(value), *record]


def _falling(curve: np.ndarray, window: int, sigmas: float, gain: float) -> bool:
    """Whether the window's second half lies under every earlier stretch as long, by more than its scatter explains.

    A curve that only comes back from an excursion makes no progress.
    """
    half, sums = window // 2, np.concatenate([[0.0], curve.cumsum()])
    means = (sums[half:] - sums[:-half]) / half
    scatter = np.abs(np.diff(curve[-window:])).mean() * math.sqrt(math.pi) / 2
    return bool(means[:-half].min() - means[-1] > max(gain, sigmas * scatter * math.sqrt(2 / half)))


def resolved(rules: Sequence[Rule | str], scorer: Scorer, num_samples: int) -> list[Rule]:
    """The rules, with "auto" made into one for this reference, ready to follow a run."""

    def auto() -> AutoRule:
        epsilon = max(_LEAST_EPSILON, float(f"{_FLOORS * scorer.noise_floor(num_samples):.2g}"))
        return AutoRule(ThresholdRule(epsilon, patience=2))

    return [auto() if isinstance(rule, str) else Plateau(rule) if type(rule) is PlateauRule else rule for rule in rules]


def thresholds(rules: Sequence[Rule]) -> list[ThresholdRule]:
    """The rules that claim convergence, the loosest first."""
    inner = [rule.threshold if isinstance(rule, AutoRule) else rule for rule in rules]
    return sorted((rule for rule in inner if isinstance(rule, ThresholdRule)), key=lambda rule: -rule.epsilon)
