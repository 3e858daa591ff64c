"""The evaluations so far, and the weights of the best one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._report import Report, pack_report, score, unpack_report
from .weights import Weights, on_cpu


@dataclass
class History:
    weights: Weights | None
    reports: list[Report] = field(default_factory=list)
    _best: int | None = None
    _kept: Mapping[str, Any] | None = None
    _own: bool = True  # Whether it was this rank that kept them.

    @property
    def best(self) -> Report | None:
        return None if self._best is None else self.reports[self._best]

    def add(self, report: Report) -> None:
        if math.isfinite(report.upper) and (self.best is None or score(report) < score(self.best)):
            self._kept, self._own = None if self.weights is None else self.weights.copy(), True
            self._best = len(self.reports)
        self.reports.append(report)

    def restore_best(self) -> Report:
        if self.weights is None:
            raise RuntimeError("the monitor keeps no weights. Pass model= to MMDMonitor.")
        if self.best is None or self._kept is None:
            raise RuntimeError("there are no best weights yet: no evaluation of model has had a finite bound.")
        self.weights.load(self._kept, self._own)
        return self.best

    def state(self) -> dict[str, Any]:
        return {"history": list(map(pack_report, self.reports)), "best": self._best, "best_weights": self._kept}

    @classmethod
    def from_state(cls, weights: Weights | None, state: Mapping[str, Any], own: bool) -> History:
        kept = state["best_weights"]
        return cls(weights, list(map(unpack_report, state["history"])), state["best"], kept and on_cpu(kept), own)
