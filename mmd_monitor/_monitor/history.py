"""The evaluations so far, the weights of the best one, and their compact stored form."""

from __future__ import annotations

import dataclasses
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._estimate import Estimate
from .._report import Fault, Report
from .._rules import HistoryCache
from .ranking import Ranking
from .weights import Weights, on_cpu

_FIELDS = [field.name for field in dataclasses.fields(Estimate)]
_KEYS = [name.lstrip("_") for name in _FIELDS]
_COMMON_FIELDS = ("copied", "_readings", "_planned")  # Of a report. These are arrays, and the next ones a text.
_RARE_FIELDS = ("_faults", "critic", "_critique")
_LACKING = {"weight": 1.0, "generated": None}  # In format 1.


class Archive:
    """Packs a history. It converts each report once, however often the state is asked for."""

    def __init__(self) -> None:
        self._numbers = HistoryCache(_numbers_of)

    def pack(self, reports: Sequence[Report]) -> dict[str, Any]:
        names = list(reports[0].axes) if reports else []
        numbers = self._numbers(reports).reshape(len(names), len(_KEYS), len(reports))
        copied, readings, planned = ([getattr(report, name) for report in reports] for name in _COMMON_FIELDS)
        return {
            "axes": names,
            "estimates": {key: _collapsed(numbers[:, i].T) for i, key in enumerate(_KEYS)},  # (reports, axes)
            "copied": torch.from_numpy(np.array(copied, np.float64)),  # NaN stands for None.
            "planned": torch.from_numpy(np.array(planned, np.float64)),
            **_packed_readings(readings),
            "rare": _packed_rare(reports),
        }


def unpack(steps: Sequence[int], packed: Mapping[str, Any]) -> list[Report]:
    names, shape = packed["axes"], (len(steps), len(packed["axes"]))
    columns = [_listed(packed["estimates"][key].expand(shape), whole=key in ("n", "m")) for key in _KEYS]
    axes = [dict(zip(names, map(Estimate, *rows), strict=True)) for rows in zip(*columns, strict=True)]
    copied, planned = _listed(packed["copied"], whole=False), _listed(packed["planned"], whole=True)
    reports = list(map(Report, axes, steps, copied, _unpacked_readings(packed), planned))
    for i, faults, critic, critique in json.loads(packed["rare"]):
        faults, critic = tuple(Fault(*fault) for fault in faults), critic and Estimate(*critic)
        reports[i] = dataclasses.replace(reports[i], _faults=faults, critic=critic, _critique=critique)
    return reports


def unpack_dicts(reports: Sequence[Mapping[str, Any]]) -> list[Report]:
    """Formats 1 and 2 have a dict for each report and each estimate."""

    def estimate(fields: Mapping[str, Any]) -> Estimate:
        return Estimate(*map({**_LACKING, **fields}.__getitem__, _KEYS))

    return [
        Report(
            {name: estimate(fields) for name, fields in report["axes"].items()},
            report["step"],
            report.get("copied"),
            report.get("readings"),
            report.get("planned"),
        )
        for report in reports
    ]


def _numbers_of(_so_far: np.ndarray, report: Report) -> np.ndarray:
    return np.array([*map(attrgetter(*_FIELDS), report.axes.values())], np.float64).ravel()


def _collapsed(table: np.ndarray) -> Tensor:
    """Keeps one row if all are the same, as for bandwidths, and likewise one column, as for sample sizes."""
    if (table == table[:1]).all():
        table = table[:1]
    if (table == table[:, :1]).all():
        table = table[:, :1]
    return torch.from_numpy(table.copy())


def _listed(values: Tensor, whole: bool) -> list[Any]:
    array = values.cpu().numpy()
    absent = np.isnan(array)
    array = np.where(absent, 0, array).astype(np.int64) if whole else array
    return (np.where(absent, None, array) if absent.any() else array).tolist()  # type: ignore[call-overload]


def _packed_readings(readings: list[dict[str, str] | None]) -> dict[str, Any]:
    """Each distinct pair of an axis and its reading, and for each report the pairs' numbers, padded with −1."""
    pairs: dict[tuple[str, str], int] = {}
    numbers = np.full((len(readings), max((len(found or ()) for found in readings), default=0)), -1, np.int32)
    for row, found in zip(numbers, readings, strict=True):
        row[: len(found or ())] = [pairs.setdefault(pair, len(pairs)) for pair in (found or {}).items()]
    return {"phrases": list(map(list, pairs)), "readings": torch.from_numpy(numbers)}


def _packed_rare(reports: Sequence[Report]) -> str:
    """One text, which loads far faster than as many lists."""
    rare = ((i, *fields) for i, fields in enumerate(map(attrgetter(*_RARE_FIELDS), reports)) if any(fields))
    return json.dumps(list(rare), default=dataclasses.astuple)


def _unpacked_readings(packed: Mapping[str, Any]) -> list[dict[str, str]]:
    return [dict(packed["phrases"][i] for i in row if i >= 0) for row in packed["readings"].tolist()]


@dataclass
class History:
    weights: Weights | None
    reports: list[Report] = field(default_factory=list)
    _best: int | None = None
    _kept: Mapping[str, Any] | None = None
    _own: bool = True  # Whether it was this rank that kept them.
    best_value: float = math.inf  # The value that the best report was ranked by,
    latest_value: float = math.inf  # and that of the latest report.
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
        self.latest_value = value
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

    def rank_by(self, ranking: Ranking, stored: Sequence[Any] | None) -> None:
        """Sets the values after a resume. The best report stays the best, even if the run was ranked otherwise."""
        if stored is not None and stored[0] == ranking.name:
            _, self.best_value, self.latest_value = stored
        elif self.reports:
            self.best_value = math.inf if self.best is None else ranking.value(self.best)
            self.latest_value = ranking.value(self.reports[-1])

    def state(self, ranking: Ranking) -> dict[str, Any]:
        return {
            "ranked": [ranking.name, self.best_value, self.latest_value],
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
