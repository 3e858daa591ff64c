"""The evaluations so far, and the weights of the best one."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from .._report import Report, pack_report, score, unpack_report


@dataclass
class History:
    model: nn.Module | None
    reports: list[Report] = field(default_factory=list)
    _best: int | None = None
    _weights: Mapping[str, Any] | None = None

    @property
    def best(self) -> Report | None:
        return None if self._best is None else self.reports[self._best]

    def add(self, report: Report) -> None:
        if math.isfinite(report.upper) and (self.best is None or score(report) < score(self.best)):
            self._weights = None if self.model is None else _on_cpu(self.model.state_dict())
            self._best = len(self.reports)
        self.reports.append(report)

    def restore_best(self) -> Report:
        if self.model is None:
            raise RuntimeError("the monitor keeps no weights. Pass model= to MMDMonitor.")
        if self.best is None or self._weights is None:
            raise RuntimeError("there are no best weights yet: no evaluation of model has had a finite bound.")
        self.model.load_state_dict(self._weights)
        return self.best

    def state(self) -> dict[str, Any]:
        return {"history": list(map(pack_report, self.reports)), "best": self._best, "best_weights": self._weights}

    @classmethod
    def from_state(cls, model: nn.Module | None, state: Mapping[str, Any]) -> History:
        weights = state["best_weights"]
        return cls(model, list(map(unpack_report, state["history"])), state["best"], weights and _on_cpu(weights))


def _on_cpu(weights: Mapping[str, Any]) -> Mapping[str, Any]:
    result: Any = copy.copy(weights)  # This keeps the module versions that a state dict carries.
    for name, value in weights.items():
        result[name] = value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)
    return result
