"""The evaluations so far, and the weights of the best one."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._report import Report
from .archive import Archive, unpack, unpack_dicts
from .weights import Weights, on_cpu


@dataclass
class History:
    weights: Weights | None
    reports: list[Report] = field(default_factory=list)
    _best: int | None = None
    _kept: Mapping[str, Any] | None = None
    _own: bool = True  # Whether it was this rank that kept them.
    best_value: float = math.inf  # What made it the best.
    _archive: Archive = field(default_factory=Archive)

    def __post_init__(self) -> None:
        self.counts = Counter(report.step for report in self.reports)  # How often each step was evaluated.

    @property
    def best(self) -> Report | None:
        return None if self._best is None else self.reports[self._best]

    def add(self, report: Report, value: float, is_best: bool) -> None:
        if is_best:
            self._kept, self._own = None if self.weights is None else self.weights.copy(), True
            self._best, self.best_value = len(self.reports), value
        self.reports.append(report)
        self.counts[report.step] += 1

    def restore_best(self) -> Report:
        if self.weights is None:
            raise RuntimeError(
                "the monitor keeps no weights. Pass model= to MMDMonitor, or after ddp_spawn load best_model_path."
            )
        if self.best is None or self._kept is None:
            raise RuntimeError("there are no best weights yet: no evaluation of model has had a finite bound.")
        self.weights.load(self._kept, self._own)
        return self.best

    def state(self) -> dict[str, Any]:
        return {
            "history": [report.step for report in self.reports],
            "reports": self._archive.pack(self.reports),
            "best": self._best,
            "best_weights": self._kept,
        }

    @classmethod
    def from_state(
        cls, weights: Weights | None, state: Mapping[str, Any], groups: tuple[str, ...], own: bool
    ) -> History:
        kept = state["best_weights"]
        history = state["history"]
        reports = unpack(history, state["reports"]) if state["format_version"] >= 3 else unpack_dicts(history)
        reports = [dataclasses.replace(report, _groups=groups) for report in reports]
        return cls(weights, reports, state["best"], kept and on_cpu(kept), own)
