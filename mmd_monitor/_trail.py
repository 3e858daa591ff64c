"""Numbers that follow a run, worked out once for each report."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._report import Report


class Trail:
    """A few curves over a history, of which each call computes only the points that it has not seen.

    Args:
        point: Gives the curves' values at a report, from their values so far, shaped (curves, reports).
    """

    def __init__(self, point: Callable[[np.ndarray, Report], ArrayLike]) -> None:
        self._point = point
        self._seen: list[Report] = []
        self._curves = np.empty((0, 0))

    def __call__(self, history: Sequence[Report]) -> np.ndarray:
        """The curves, shaped (curves, reports). A history may end otherwise than the last one did."""
        known = min(len(self._seen), len(history))
        while known and self._seen[known - 1] is not history[known - 1]:
            known -= 1
        del self._seen[known:]
        for report in history[known:]:
            self._append(np.asarray(self._point(self._curves[:, : len(self._seen)], report)))
            self._seen.append(report)
        return self._curves[:, : len(history)]

    def _append(self, values: np.ndarray) -> None:
        count = len(self._seen)
        if not count:
            self._curves = np.empty((len(values), 1))
        elif count == self._curves.shape[1]:
            self._curves = np.concatenate([self._curves, np.empty_like(self._curves)], 1)
        self._curves[:, count] = values
