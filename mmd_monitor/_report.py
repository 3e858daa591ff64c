"""The result of one comparison."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ._estimate import Estimate, generated_variance

PLAINLY_COPIED = 0.05  # From this share of near copies on, a generator cannot converge. Fresh samples stay under 0.02.
TABLE_ROWS = 6  # A printed report is read at a glance.


@dataclass(frozen=True)
class Report:
    """One comparison of generated with real samples. Printed, it is a table of the worst axes and what they mean.

    Attributes:
        axes: The estimate on each axis, by name.
        step: The training step, or None outside a monitor.
        copied: The estimated share of generated samples that are near copies of real rows. None unless thorough.
    """

    axes: dict[str, Estimate]
    step: int | None = None
    copied: float | None = None
    # What is wrong on the axes that best explain a difference, the most telling first.
    _readings: dict[str, str] | None = field(default=None, repr=False, compare=False)
    _planned: int | None = field(default=None, repr=False, compare=False)  # `num_samples`, if fewer were enough.

    @property
    def worst(self) -> str:
        """The name of the axis with the largest MMD² + 3·std."""
        return max(self.axes, key=lambda name: self.axes[name].upper())

    @property
    def upper(self) -> float:
        """The largest MMD² + 3·std over the axes. It is infinite if the samples held NaN or infinity."""
        return max(estimate.upper() for estimate in self.axes.values())

    def __str__(self) -> str:
        readings = self._readings or {}
        by_bound = sorted(self.axes, key=lambda name: -self.axes[name].upper())
        shown = list(dict.fromkeys([self.worst, *readings, *by_bound]))[:TABLE_ROWS]
        first, width = self.axes[self.worst], max(4, *map(len, shown))
        lines = [
            f"{'' if self.step is None else f'step {self.step}: '}bound {self.upper:.3g} on the worst of "
            f"{len(self.axes)} axes, from {first.m:,} generated and {first.n:,} real samples",
            f"{'axis':{width}}  {'MMD²':>8}  {'bound':>8}  reading",
        ]
        for name in sorted(shown, key=by_bound.index):
            estimate = self.axes[name]
            reading = readings.get(name, "differs" if estimate.lower() > 0 else "no clear difference")
            lines.append(f"{name:{width}}  {estimate.mmd2:8.4f}  {estimate.upper():8.4f}  {reading}")
        if self.copied is not None:
            lines.append(f"copied: {copying(self) or f'{self.copied:.0%}'}")
        return "\n".join(lines)


def highlights(report: Report, count: int) -> dict[str, str]:
    """The axes that tell most, and then the worst, each with its reading if it has one."""
    readings = report._readings or {}
    by_bound = sorted(report.axes, key=lambda name: -report.axes[name].upper())
    return {name: readings.get(name, "") for name in list(dict.fromkeys([*readings, *by_bound]))[:count]}


def copying(report: Report) -> str | None:
    """Says so if the generator plainly copies."""
    if report.copied is None or report.copied < PLAINLY_COPIED:
        return None
    return f"{report.copied:.0%} of the samples are near copies of real rows"


def findings(report: Report, above: float = 0.0) -> list[str]:
    """What is wrong, as a few phrases. Axes whose MMD² is not `above` this are left out."""
    readings = report._readings or {report.worst: "the samples differ"}
    found: dict[str, str] = {}
    for name, reading in readings.items():
        minor = report.axes[name].mmd2 < min(report.axes[report.worst].mmd2, 1) / 20
        if report.axes[name].mmd2 > above and report.axes[name].lower() > 0 and not minor:
            found.setdefault(reading, f"{name}: MMD² {report.axes[name].mmd2:.2g}")
    return [*filter(None, [copying(report)]), *(f"{text} ({where})" for text, where in list(found.items())[:3])]


def score(report: Report) -> float:
    """What `best` minimises: the bound at the planned size, and the share of copies if that is plain."""
    bound, planned = report.upper, report._planned
    if not math.isfinite(bound):
        return math.inf
    if planned is not None:
        bound = max(
            e.mmd2 + 3 * math.sqrt(max(e.std**2 - generated_variance(e) * (1 - e.m / planned), 0.0))
            for e in report.axes.values()
        )
    return bound + (report.copied or 0.0) * bool(copying(report))


def is_short(report: Report) -> bool:
    return report._planned is not None


def records_of(report: Report) -> list[dict[str, Any]]:
    return [
        {
            "step": report.step,
            "axis": axis,
            "mmd2": estimate.mmd2,
            "std": estimate.std,
            "lower": estimate.lower(),
            "upper": estimate.upper(),
            "safe_upper": estimate.safe_upper(),
            **{name: getattr(estimate, name) for name in ("first_order", "second_order", "n", "m", "bandwidth")},
            **({} if report.copied is None else {"copied": report.copied}),
        }
        for axis, estimate in report.axes.items()
    ]
