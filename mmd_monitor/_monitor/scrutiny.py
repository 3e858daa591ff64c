"""When stop="auto" calls the critic, and whether its objection is still fading."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._report import Report, objection
from .._trail import Trail

_LONGEST_GAP, _GAPS_IN_A_RUN = 8, 12  # Evaluations between two checks double up to the first, or a twelfth of the run.
_GAIN = 0.1  # Two critics of the same samples differ by about this share.


class Scrutiny:
    """It follows one run. All its counts are of evaluations."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon, self._trail = epsilon, Trail(self._point)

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
        if report.critic.mmd2 < (1 - _GAIN) * record:
            record, gained = report.critic.mmd2, count
        return [objections + 1, count, record, gained]
