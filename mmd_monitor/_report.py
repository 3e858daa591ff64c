"""The result of one comparison."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ._estimate import Estimate, pack_estimate, unpack_estimate


@dataclass(frozen=True)
class Report:
    """One comparison of generated with real samples.

    Attributes:
        axes: The estimate on each axis, by name.
        step: The training step, or None outside a monitor.
    """

    axes: dict[str, Estimate]
    step: int | None = None

    @property
    def worst(self) -> str:
        """The name of the axis with the largest MMD² + 3·std."""
        return max(self.axes, key=lambda name: self.axes[name].upper())

    @property
    def upper(self) -> float:
        """The largest MMD² + 3·std over the axes. It is infinite if the samples held NaN or infinity."""
        return max(estimate.upper() for estimate in self.axes.values())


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
        }
        for axis, estimate in report.axes.items()
    ]


def pack_report(report: Report) -> dict[str, Any]:
    return {"step": report.step, "axes": {axis: pack_estimate(estimate) for axis, estimate in report.axes.items()}}


def unpack_report(state: Mapping[str, Any]) -> Report:
    return Report({axis: unpack_estimate(fields) for axis, fields in state["axes"].items()}, state["step"])
