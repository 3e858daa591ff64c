"""The monitor's share of a run's time."""

from __future__ import annotations

import time

from .options import Options

_SHARE = 0.1  # From here on, the monitor is worth tuning.
_LEAST_SECONDS, _LEAST_EVALUATIONS = 2.0, 2  # Less may be one hiccup, or a run too short for anyone to mind.


class Cost:
    """It counts from the end of the first evaluation, which pays for imports and caches."""

    def __init__(self, options: Options) -> None:
        self._options, self._spent, self._count = options, 0.0, 0
        self._since: float | None = None

    def add(self, started: float) -> str | None:
        """Takes an evaluation that has just ended, and returns advice if they take too long."""
        now, options = time.perf_counter(), self._options
        if self._since is None:
            self._since = now
            return None
        self._spent, self._count = self._spent + now - started, self._count + 1
        share = self._spent / max(now - self._since, 1e-9)
        if share <= _SHARE or self._spent < _LEAST_SECONDS or self._count < _LEAST_EVALUATIONS:
            return None
        remedies = [
            *["precision=0.15, which draws fewer samples while the answer is plain"] * (options.precision is None),
            f"a larger every than {options.every}",
            f"a smaller num_samples than {options.num_samples}, which raises the noise floor",
            *["images=False"] * bool(options.images),
        ]
        return (
            f"evaluations have taken {share:.0%} of the run's time, {self._spent / self._count:.2g} s each. "
            f"These would help: {'; '.join(remedies)}."
        )
