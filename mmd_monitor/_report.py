"""The result of one comparison."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ._aspects import ASPECTS, Aspect, aspects_of, group_by_name, score_of
from ._estimate import Estimate

PLAINLY_COPIED = 0.05  # From this share of near copies on, a generator cannot converge. Fresh samples stay under 0.02.
TABLE_ROWS = 6  # A printed report is read at a glance.


class Fault(NamedTuple):
    """What a counted check has found."""

    text: str
    share: float  # Of the samples or of the real data.


@dataclass(frozen=True)
class Report:
    """One comparison of generated with real samples. Printed, it shows the aspects, and what the worst axes mean.

    Attributes:
        axes: The estimate on each axis, by name.
        step: The training step, or None outside a monitor.
        copied: The estimated share of generated samples that are near copies of real rows. None unless thorough.
        critic: The estimate on the output of a network that was trained to tell the two apart, if one was.
    """

    axes: dict[str, Estimate]
    step: int | None = None
    copied: float | None = None
    # What is wrong on the axes that best explain a difference, the most telling first.
    _readings: dict[str, str] | None = field(default=None, repr=False, compare=False)
    _planned: int | None = field(default=None, repr=False, compare=False)  # `num_samples`, if fewer were enough.
    _faults: tuple[Fault, ...] = field(default=(), repr=False, compare=False)
    critic: Estimate | None = field(default=None, kw_only=True)
    # What the critic relied on. Without a critic, why none could be trained when one was wanted.
    _critique: str | None = field(default=None, repr=False, compare=False)
    _groups: tuple[str, ...] | None = field(default=None, repr=False, compare=False)  # The aspect of each axis.

    @property
    def worst(self) -> str:
        """The name of the axis with the largest MMD² + 3·std."""
        return max(self.axes, key=lambda name: self.axes[name].upper())

    @property
    def upper(self) -> float:
        """The largest MMD² + 3·std over the axes. It is infinite if the samples held NaN or infinity."""
        return max(estimate.upper() for estimate in self.axes.values())

    @property
    def aspects(self) -> dict[str, Aspect]:
        """The mean MMD² of each kind of axis that there is: coverage, fidelity, texture, marginal and labels."""
        return aspects_of(self.axes.values(), list(groups_of(self).values()))

    @property
    def score(self) -> float:
        """One figure for comparing checkpoints on one reference. Lower is better. It is infinite where `upper` is."""
        return score_of(self.aspects.values())

    def __str__(self) -> str:
        aspects = sorted(self.aspects.items(), key=lambda item: -item[1].mmd2)
        lines = [
            *_table("aspect", [(name, aspect, "") for name, aspect in aspects]),
            f"{'score':8}  {_figure(self.score):>8}  lower is better",
            f"{'' if self.step is None else f'step {self.step}: '}bound {self.upper:.3g} on the worst of "
            f"{len(self.axes)} axes, from {self.axes[self.worst].m:,} generated and "
            f"{self.axes[self.worst].n:,} real samples",
            *_table("axis", self._rows()),
            *(f"counted: {fault.text}" for fault in self._faults),
        ]
        if self.copied is not None:
            lines.append(f"copied: {copying(self) or f'{self.copied:.0%}'}")
        return "\n".join(lines)

    def _rows(self) -> list[tuple[str, Estimate, str]]:
        readings = self._readings or {}
        by_bound = sorted(self.axes, key=lambda name: -self.axes[name].upper())
        shown = sorted(list(dict.fromkeys([self.worst, *readings, *by_bound]))[:TABLE_ROWS], key=by_bound.index)
        rows = [(name, self.axes[name], readings.get(name, "differs")) for name in shown]
        rows += [] if self.critic is None else [("critic", self.critic, f"tells them apart by {self._critique}")]
        return [(name, e, text if e.lower() > 0 else "no clear difference") for name, e, text in rows]


def _table(title: str, rows: Sequence[tuple[str, Aspect | Estimate, str]]) -> list[str]:
    is_of_axes = title == "axis"
    cells = [(title, "MMD²", "bound", "reading" * is_of_axes)]
    cells += [(name, _figure(value.mmd2), _figure(value.upper()), text) for name, value, text in rows]
    width = max(len(name) for name, *_ in cells) if is_of_axes else max(map(len, ASPECTS))
    return [f"{name:{width}}  {mmd2:>8}  {bound:>8}  {text}".rstrip() for name, mmd2, bound, text in cells]


def _figure(value: float) -> str:
    """A weighted flag can reach 100, where more digits would only distract."""
    return f"{value:.4f}" if abs(value) < 10 else f"{value:.1f}"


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


def flaws(report: Report) -> list[str]:
    """What rules convergence out, whatever the bound."""
    return [*filter(None, [copying(report)]), *(fault.text for fault in report._faults)]


def faulty_share(report: Report) -> float:
    return sum(fault.share for fault in report._faults)


def objection(report: Report, epsilon: float) -> str | None:
    """Says so if the critic's MMD² is plainly above zero, and above `epsilon` by its own deviation."""
    if report.critic is None or report.critic.lower() <= 0 or report.critic.lower(1) <= epsilon:
        return None
    return f"a critic tells the samples from real ones by {report._critique} (MMD² {report.critic.mmd2:.2g})"


def omission(report: Report) -> str | None:
    """Says so if a critic was wanted, and none could be trained."""
    if report.critic is not None or report._critique is None:
        return None
    return f"not checked by a critic for what the axes miss, since {report._critique}"


def findings(report: Report, above: float = 0.0) -> list[str]:
    """What is wrong, as a few phrases. Axes whose MMD² is not `above` this are left out."""
    readings = report._readings or {report.worst: "the samples differ"}
    found: dict[str, str] = {}
    for name, reading in readings.items():
        minor = report.axes[name].mmd2 < min(report.axes[report.worst].mmd2, 1) / 20
        if report.axes[name].mmd2 > above and report.axes[name].lower() > 0 and not minor:
            found.setdefault(reading, f"{name}: MMD² {report.axes[name].mmd2:.2g}")
    return [*flaws(report)[:3], *(f"{text} ({where})" for text, where in list(found.items())[:3])]


def groups_of(report: Report) -> dict[str, str]:
    """The aspect that each axis belongs to."""
    return dict(zip(report.axes, report._groups or map(group_by_name, report.axes), strict=True))


def planned_size(report: Report) -> int | None:
    """`num_samples`, if the evaluation was cut short."""
    return report._planned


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
