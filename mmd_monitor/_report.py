"""The result of one comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ._estimate import Estimate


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

    def _records(self) -> list[dict[str, Any]]:
        return [
            {
                "step": self.step,
                "axis": axis,
                "mmd2": estimate.mmd2,
                "std": estimate.std,
                "lower": estimate.lower(),
                "upper": estimate.upper(),
                "safe_upper": estimate.safe_upper(),
                "first_order": estimate.first_order,
                "second_order": estimate.second_order,
                "n": estimate.n,
                "m": estimate.m,
                "bandwidth": estimate.bandwidth,
            }
            for axis, estimate in self.axes.items()
        ]
