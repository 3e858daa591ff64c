"""The evaluations so far, which of them is best, its weights, and their compact stored form."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.stored import check_intact
from .._compare.measurements import Evaluation
from .._data.reservoir import Reservoir
from .._estimate import Estimate
from .._model.fitted import Fitted
from .._model.projector import Projections
from .._report import ClassTable, Event, Finding, Report, copy_penalty, score_of
from .events import Story
from .peers import Weights, on_cpu

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = [field.name for field in dataclasses.fields(Estimate)]
_KEYS = [name.lstrip("_") for name in _FIELDS]
# The fields of a report that hold a float or None, by their stored keys.
_FIGURES = {
    name.lstrip("_"): name
    for name in (
        "copied",
        "p_value",
        "diversity",
        "overfit",
        "_score_std",
        "_independent",
        "_independent_samples",
        "_class_distance",
    )
}


class _PackedReport(NamedTuple):
    axes: str  # JSON: the aspect of each axis, by its name.
    estimates: np.ndarray  # (axes, fields)
    findings: str  # JSON: for each finding, its number among the distinct findings, then the numbers of its axes.


class _Packer:
    """Packs a history into a few arrays and texts, which load far faster than as many small objects.

    Each report is converted only once, however often the state is saved.
    """

    def __init__(self) -> None:
        self._packed: list[_PackedReport] = []
        self._table: dict[Finding, int] = {}  # The distinct findings, without axes. Most recur throughout a run.

    def pack(self, reports: Sequence[Report]) -> dict[str, Any]:
        packed = self._packed
        packed += map(self._pack_report, reports[len(packed) :])
        stretches = itertools.groupby(packed, attrgetter("axes"))
        critics = [[i, r.critic, r.critic_note] for i, r in enumerate(reports) if r.critic_note is not None]
        return {
            "stretches": [_stretch(axes, [each.estimates for each in own]) for axes, own in stretches],
            **{key: _optional([getattr(r, name) for r in reports]) for key, name in _FIGURES.items()},
            "planned": _optional([r.planned_samples for r in reports]),
            "exact_copies": _optional([r.exact_copies for r in reports]),
            "classes": [
                _class_stretch(names, own) for names, own in itertools.groupby(reports, lambda r: list(r.classes))
            ],
            "finding_table": json.dumps([[f.kind, f.subjects, f.message, f.share, f.counted] for f in self._table]),
            "findings": f"[{','.join(each.findings for each in packed)}]",
            "notes": json.dumps([report.notes for report in reports]),
            "critics": json.dumps(critics, default=dataclasses.astuple),
        }

    def _pack_report(self, report: Report) -> _PackedReport:
        places, findings = {name: i for i, name in enumerate(report.axes)}, []
        for finding in report.findings:
            number = self._table.setdefault(dataclasses.replace(finding, axes=()), len(self._table))
            findings.append([number, *(places[name] for name in finding.axes)])
        estimates = np.array([*map(attrgetter(*_FIELDS), report.axes.values())], np.float64)
        axes = sys.intern(json.dumps(report._aspect_of, separators=(",", ":")))  # All reports share one copy.
        return _PackedReport(axes, estimates, json.dumps(findings, separators=(",", ":")))


def _stretch(axes: str, estimates: list[np.ndarray]) -> dict[str, Any]:
    """Packs the estimates of successive reports that have the same axes. Those can change only at a resume."""
    numbers = np.array(estimates)  # (reports, axes, fields)
    columns = {key: _collapsed(numbers[..., i]) for i, key in enumerate(_KEYS)}
    return {"axes": axes, "count": len(estimates), "estimates": columns}


def _unpack_stretch(stretch: Mapping[str, Any]) -> list[tuple[dict[str, Estimate], tuple[str, ...]]]:
    """Returns the estimates of each report by axis, and the aspects of those axes."""
    aspect_of = json.loads(stretch["axes"])
    shape, aspects = (stretch["count"], len(aspect_of)), tuple(aspect_of.values())
    columns = [_listed(stretch["estimates"][key].expand(shape), whole=key in ("n", "m")) for key in _KEYS]
    rows = zip(*columns, strict=True)
    return [(dict(zip(aspect_of, map(Estimate, *row), strict=True)), aspects) for row in rows]


def _class_stretch(names: list[str], reports: Iterable[Report]) -> dict[str, Any]:
    """Packs the figures of successive reports that have the same classes."""
    figures = np.array([getattr(report.classes, "figures", ()) for report in reports], np.float64)
    return {"names": json.dumps(names), "figures": torch.from_numpy(figures)}


def _unpack_classes(stretch: Mapping[str, Any]) -> list[ClassTable]:
    places = {name: i for i, name in enumerate(json.loads(stretch["names"]))}
    return [ClassTable(places, figures) for figures in stretch["figures"].tolist()]


def _unpack(steps: Sequence[int], packed: Mapping[str, Any]) -> list[Report]:
    estimates = [each for stretch in packed["stretches"] for each in _unpack_stretch(stretch)]
    figures = {name: _listed(packed[key], whole=False) for key, name in _FIGURES.items()}
    planned, figures["exact_copies"] = (_listed(packed[key], whole=True) for key in ("planned", "exact_copies"))
    figures["classes"] = [each for stretch in packed["classes"] for each in _unpack_classes(stretch)]
    table, findings = json.loads(packed["finding_table"]), json.loads(packed["findings"])
    notes = json.loads(packed["notes"])
    critics = {i: (fields and Estimate(*fields), note) for i, fields, note in json.loads(packed["critics"])}

    def finding(names: list[str], number: int, *axes: int) -> Finding:
        kind, subjects, message, share, counted = table[number]
        return Finding(kind, tuple(subjects), message, share, tuple(names[i] for i in axes), counted)

    reports = []
    for i, (step, (axes, aspects)) in enumerate(zip(steps, estimates, strict=True)):
        (critic, note), names = critics.get(i, (None, None)), list(axes)
        reports.append(
            Report(
                axes,
                step,
                findings=tuple(finding(names, *numbers) for numbers in findings[i]),
                notes=tuple(notes[i]),
                critic=critic,
                critic_note=note,
                planned_samples=planned[i],
                _aspect_names=aspects,
                **{name: values[i] for name, values in figures.items()},
            )
        )
    return reports


def _optional(values: Sequence[float | None]) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64))  # NaN stands for None.


def _collapsed(table: np.ndarray) -> Tensor:
    """Keeps one row if all rows are equal (as for bandwidths), and one column if all columns are (as for sizes)."""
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


@dataclass
class History:
    weights: Weights | None
    reports: list[Report] = field(default_factory=list)
    _best: int | None = None
    _kept: Mapping[str, Any] | None = None
    _own: bool = True  # Whether this rank saved the weights in `_kept`.
    start: int = 0  # The first report on the present real data. A resume with strict=False can change that data.
    best_value: float = math.inf  # The ranking value of the best report.
    latest_value: float = math.inf  # The ranking value of the latest report.
    _packer: _Packer = field(default_factory=_Packer)
    _story: Story = field(default_factory=Story)
    _told: int = 0  # How many reports the story has been given.

    def __post_init__(self) -> None:
        self.counts = Counter(report.step for report in self.reports)  # How often each step was evaluated.

    @property
    def best(self) -> Report | None:
        return None if self._best is None else self.reports[self._best]

    @property
    def events(self) -> list[Event]:
        """The events on the present real data."""
        for report in self.reports[max(self._told, self.start) :]:
            self._story.add(report)
        self._told = len(self.reports)
        return list(self._story.events)

    @property
    def rival(self) -> Report | None:
        """The report that a new one must beat. One on other real data cannot be compared, and so is no rival."""
        return None if self._best is None or self._best < self.start else self.best

    @property
    def last_whole(self) -> Report | None:
        """The latest report that did not stop sampling early. A short one has too few samples to clear a check."""
        return next((report for report in reversed(self.reports) if not report.planned_samples), None)

    def add(self, report: Report, value: float, is_best: bool) -> None:
        # In this order, state that is saved after Ctrl-C never pairs a report with another one's weights.
        place, kept = len(self.reports), self.weights.copy() if is_best and self.weights is not None else None
        self.reports.append(report)
        if is_best:
            self._kept, self._own, self._best, self.best_value = kept, True, place, value
        self.latest_value = value
        self.counts[report.step] += 1

    def restore_best(self) -> Report:
        if self.weights is None:
            raise RuntimeError("the monitor keeps no weights. Pass model= when you create it.")
        if self.best is None or self._kept is None:
            raise RuntimeError("there are no best weights yet: no evaluation of model has had a finite bound.")
        self.weights.load(self._kept, self._own)
        return self.best

    def records(self) -> list[dict[str, Any]]:
        records = []
        for report in self.reports:
            shared = ({} if report.copied is None else {"copied": report.copied}) | {"score": report.score}
            shared["score_std"] = report.score_std
            for axis, e in report.axes.items():
                band = {
                    "mmd2": e.mmd2,
                    "std": e.std,
                    "lower": e.lower(),
                    "upper": e.upper(),
                    "safe_upper": e.safe_upper(),
                }
                details = {name: getattr(e, name) for name in ("first_order", "second_order", "n", "m", "bandwidth")}
                records.append({"step": report.step, "axis": axis, **band, **details, **shared})
        return records

    def rank_by(self, ranking: Ranking, stored: Sequence[Any] | None) -> None:
        """Sets the ranking values after a resume. The best report stays the best, even if the ranking has changed."""
        if stored is not None and stored[0] == ranking.name:
            _, self.best_value, self.latest_value = stored
        elif self.reports:
            self.best_value = math.inf if self.best is None else ranking.value(self.best)
            self.latest_value = ranking.value(self.reports[-1])

    def state(self, ranking: Ranking) -> dict[str, Any]:
        return {
            "ranked": [ranking.name, self.best_value, self.latest_value],
            "history": [report.step for report in self.reports],
            "reports": self._packer.pack(self.reports),
            "start": self.start,
            "best": self._best,
            "best_weights": self._kept,
        }

    @classmethod
    def from_state(cls, weights: Weights | None, state: Mapping[str, Any], own: bool) -> History:
        """`own` says whether this rank saved the state."""
        kept, reports = state["best_weights"], _unpack(state["history"], state["reports"])
        check_intact(state["best"] in (None, *range(len(reports))), "its best evaluation is not in its history")
        return cls(weights, reports, state["best"], kept and on_cpu(kept), own, state["start"])


class _Drawn(NamedTuple):
    report: Report
    projections: Projections
    preview: Reservoir

    def evaluation(self) -> Evaluation:
        # With several ranks or fed batches, the places of these samples among the projections are not known.
        samples = dataclasses.replace(self.preview.rows(), numbers=None) if self.preview else None
        return Evaluation(self.report, self.projections, samples)


class Diagnostics:
    """Keeps the samples of the latest finite evaluation and of the best one, to be shown. They are not stored.

    Most evaluations are never shown, so the rows to show are chosen only when they are asked for.
    """

    def __init__(self) -> None:
        self._shown: _Drawn | None = None
        self._best: _Drawn | None = None

    def add(self, report: Report, projections: Projections, preview: Reservoir, is_best: bool) -> None:
        self._shown = _Drawn(report, projections, preview)
        self._best = self._shown if is_best else self._best

    def show_best(self) -> None:
        self._shown = self._best or self._shown  # The best evaluation may be from before a resume.

    def best_or_latest(self) -> Evaluation | None:
        drawn = self._best or self._shown
        return None if drawn is None else drawn.evaluation()

    def plot(self, fitted: Fitted, best: Report | None) -> Figure:
        from .._show.figures import plot_diagnostics

        if self._shown is None:
            raise RuntimeError(
                "there are no samples to plot: this process has had no finite evaluation, and stored state holds no "
                "samples. Call evaluate() first, or reference.plot(generated), which leaves the run alone."
            )
        report = self._shown.report
        title = f"step {report.step}, the {'best' if report is best else 'latest'} evaluation"
        if best is not None and best is not report:
            title += f" (the best is at step {best.step})"
        return plot_diagnostics(fitted, self._shown.evaluation(), title)


def critic_objects(report: Report, epsilon: float) -> bool:
    """Whether the critic's MMD² is clearly above zero, and above `epsilon` by more than its standard error."""
    return report.critic is not None and report.critic.lower() > 0 and report.critic.lower(1) > epsilon


def by_bound(report: Report) -> float:
    """The upper bound, rescaled to `num_samples` if fewer were drawn, plus the copy rate when that is at least 5%."""
    bound, planned = report.upper, report.planned_samples
    if not math.isfinite(bound):
        return math.inf
    if planned is not None:
        bound = max(
            e.mmd2 + 3 * math.sqrt(max(e.std**2 - e.generated_variance * (1 - e.m / planned), 0.0))
            for e in report.axes.values()
        )
    return bound + copy_penalty(report)


def by_score(report: Report) -> float:
    """The score, plus the copy rate when that is at least 5%.

    An evaluation that stopped sampling early is penalised by one standard error, since luck may have lowered its score.
    """
    if report.planned_samples is None or not math.isfinite(report.score):
        return report.score + copy_penalty(report)
    return score_of(report, sigmas=1) + copy_penalty(report)


def _on_axes(report: Report, names: list[str]) -> Report:
    aspect_of = report._aspect_of
    axes, aspects = {name: report.axes[name] for name in names}, tuple(aspect_of[name] for name in names)
    return dataclasses.replace(report, axes=axes, _aspect_names=aspects)


_MEASURES = {"score": by_score, "bound": by_bound}


class Ranking:
    """Ranks reports by `best_by`. `epsilon` is the tolerance of the run's rule, or zero if there is none."""

    def __init__(self, best_by: str | Callable[[Report], float], epsilon: float) -> None:
        self.name = best_by if isinstance(best_by, str) else "best_by"
        self._measure, self._epsilon = _MEASURES[best_by] if isinstance(best_by, str) else best_by, epsilon

    def value(self, report: Report) -> float:
        """Returns the value to rank by. Lower is better, and a report that can never be the best gets infinity."""
        if not math.isfinite(report.upper):
            return math.inf
        found = self._measure(report)
        try:
            return math.inf if math.isnan(found) else float(found)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"best_by returned {found!r}. Return one number, which is lower for better.") from None

    def prefers(self, new: Report, value: float, best: Report | None, best_value: float) -> bool:
        if best is None or value == math.inf:
            return value < math.inf
        if self.name not in _MEASURES:
            return value < best_value
        if new.axes.keys() != best.axes.keys():  # The best report is from before a resume that changed the axes.
            value, best_value = self._on_shared_axes(new, best)
        # Once the axes pass, reports differ on them only by noise, so the critic and the counted checks decide.
        if critic_objects(best, self._epsilon) or (critic_objects(new, self._epsilon) and best.critic is None):
            return new.critic is not None and (best.critic is None or new.critic.mmd2 < best.critic.mmd2)
        if self._passes(new) != self._passes(best) and any(map(self._is_faulted, (new, best))):
            return self._passes(new)
        return value < best_value

    def _on_shared_axes(self, new: Report, best: Report) -> tuple[float, float]:
        """The values of both reports on the axes that both have. Without any, the new one is the better."""
        shared = [name for name in new.axes if name in best.axes]
        return (self.value(_on_axes(new, shared)), self.value(_on_axes(best, shared))) if shared else (0.0, math.inf)

    def is_settled(self, short: Report, best_value: float, precision: float) -> bool:
        """Whether the partial evaluation `short` gives the score to within `precision`, or shows it is no new best."""
        if self.name != "score":
            return True
        return score_of(short, 1) <= (1 + precision) * short.score or score_of(short, -1) > best_value

    def _is_faulted(self, report: Report) -> bool:
        return bool(report.failed_checks or critic_objects(report, self._epsilon))

    def _passes(self, report: Report) -> bool:
        return report.upper < self._epsilon and not self._is_faulted(report)
