"""Turns the values on an axis back into the user's units, and writes numbers as text."""

from __future__ import annotations

import datetime
import math
from typing import NamedTuple

from torch import Tensor

from .._data.scaler import Scaler, TableScaler, soft_clip, unclipped
from .._data.schema import Schema
from .._data.tables import LARGEST

TIES = 1e-4  # Values that are closer than this many spreads differ only by rounding.
_DAY, _LAST_SECOND = 86_400, 6e10  # Python's dates end about that long before and after 1970.
_FLOAT32 = 1e-6  # A value that has been scaled in float32 and restored is right to within this share of the spread.


class Units(NamedTuple):
    """How to turn the values on an axis into the user's units, and those into text."""

    centre: float
    spread: float
    is_scaled: bool = True  # If not, the values are in the user's units, less `centre`.
    clock: str | None = None  # For a column of times, its entry in `Schema.clocks`.

    @classmethod
    def of_column(cls, place: int, scaler: Scaler, schema: Schema) -> Units:
        """The units of a column, given its place among the scaler's."""
        name = scaler.names[place] if isinstance(scaler, TableScaler) else ""
        return cls(*scaler.scale_of(place), clock=schema.clocks.get(name))

    def restore(self, values: Tensor) -> Tensor:
        values = values.cpu().double()
        return self.centre + (unclipped(values) * self.spread if self.is_scaled else values)

    def scale(self, values: Tensor) -> Tensor:
        """The inverse of `restore`."""
        if not self.is_scaled:
            return values - self.centre
        return soft_clip(values, values.new_tensor(self.centre), values.new_tensor(self.spread)).double()

    def text(self, value: float, other: float = math.inf) -> str:
        """Writes `value` to about a thirtieth of the spread, or finely enough to tell it from `other`."""
        known = _FLOAT32 * (self.spread + abs(value - self.centre))  # No digit is written that scaling has lost.
        step = max(min(self.spread / 30, abs(value - other) / 3), known)
        if self.clock is not None and abs(value) < _LAST_SECOND:
            return self._time(value, max(step, TIES * self.spread))
        value = round(value, min(max(math.ceil(-math.log10(step)), 0), math.floor(-math.log10(known)))) + 0.0
        if abs(value) > 0.99 * LARGEST:  # Larger values, and infinity, are read as this one.
            return f"beyond {math.copysign(LARGEST, value):g}"
        if abs(value) >= 1e15:
            return f"{value:.3g}"
        return f"{value:,.15g}" if abs(value) >= 1e4 else f"{value:.15g}"

    def _time(self, seconds: float, step: float) -> str:
        unit = 60 if step > 60 else 1 if step > 0.1 else 1e-3
        duration = datetime.timedelta(seconds=abs(round(seconds / unit) * unit))
        if self.clock == "duration":
            return f"{'-' * (seconds < 0)}{duration}"
        moment = datetime.datetime(1970, 1, 1) + (duration if seconds > 0 else -duration)
        if step >= _DAY or moment.time() == datetime.time():
            return moment.date().isoformat()
        return moment.isoformat(" ", "minutes" if step > 60 else "seconds") + " UTC" * (self.clock == "utc")

    def span(self, low: float, high: float) -> str:
        """Words for a range, which follow "is". An end may be infinite."""
        lower, higher = ("earlier", "later") if self.clock in ("date", "utc") else ("less", "more")
        if math.isinf(low) or math.isinf(high):
            return f"{self.text(high)} or {lower}" if math.isinf(low) else f"{self.text(low)} or {higher}"
        if high - low <= 2 * TIES * self.spread:
            return self.text(low, low)
        return f"between {self.text(low, high)} and {self.text(high, low)}"


class Quantity(NamedTuple):
    """What an axis measures, in the user's terms."""

    label: str
    units: Units
    is_blank: Tensor | None = None  # True for each row whose value on the axis only stands in for a blank.


def percent(share: float) -> str:
    """A share with enough digits that it reads as 0% or 100% only if it is that."""
    rest = min(share, 1 - share)
    decimals = 0 if rest == 0 or rest >= 0.095 else max(math.ceil(-math.log10(100 * rest)), 1)
    return f"{share:.{decimals}%}"


def against(generated: float, real: float) -> str:
    return f"{percent(generated)} of the samples, against {percent(real)} in the real data"
