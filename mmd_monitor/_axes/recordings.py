"""What recordings have beside their values: gaps, and intervals between rows."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.constants import DESCRIBED, VAGUE
from .._common.tensors import random_subset
from .._data.scaler import Points, Scaler, scales
from .._data.schema import Block, Names, Schema
from .._data.split import HeldOut
from .._report import Finding, FindingKind
from .describe import describe_values
from .family import VALUE, Axis, AxisFamily, AxisValues, Explanation, Role
from .units import Quantity, Units, percent

GAPS = Role("marginal", ("shape", "The samples have the wrong gaps."), topic="gaps")
_ALL_GAPS, _GAP_COUNT = 0, 1  # The places of the first two axes. Those of single channels follow.
_GAP_UNIT = 0.05  # The bandwidth where real windows have no gaps. One gap in twenty steps is then a clear difference.
_MOST_CHANNELS = 16  # With more channels, only their gaps together have an axis.
_OTHER_SHARE = 1.25  # A share of gaps is named if it is off by this factor. If not, their pattern is the fault.
_LEAST_COMPLETE = 0.25  # Windows without gaps can stand for all windows if they are at least this share.


def complete_rows(block: Block) -> Tensor | None:
    """Marks the windows without gaps. Returns None if the rows are no windows, or if too few are complete."""
    if block.gaps is None:
        return None
    is_complete = ~block.gaps.flatten(1).any(1)
    return is_complete if has_enough(is_complete) else None


def has_enough(is_complete: Tensor) -> bool:
    return int(is_complete.sum()) >= max(_LEAST_COMPLETE * len(is_complete), 4)


@dataclass
class Gaps(AxisFamily):
    """Axes for the share of a window's values that are missing, and for the number of separate gaps."""

    stored_name = "gaps"
    channels: int
    names: list[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        windowing = held_out.reader.access.windowing
        return [] if windowing is None else [cls(windowing.channels or 1, windowing.names)]

    @property
    def axes(self) -> list[Axis]:
        names = Names(self.names)
        own = [Axis.about(f"{names.prefix(i)}_gaps", GAPS, names, i) for i in self._own_channels]
        return [axis._replace(unit=_GAP_UNIT) for axis in (Axis("gaps", GAPS), Axis("gap_count", GAPS), *own)]

    @property
    def _own_channels(self) -> range:
        return range(self.channels if 1 < self.channels <= _MOST_CHANNELS else 0)

    def project(self, points: Points) -> Tensor:
        assert points.block.gaps is not None
        gaps = points.block.gaps.float()
        begins = (gaps[:, :1].sum((1, 2)) + gaps.diff(dim=1).clamp(min=0).sum((1, 2))) / gaps[0].numel()
        shares = gaps.mean(1).T
        return torch.cat([shares.mean(0)[None], begins[None], shares[: len(self._own_channels)]])

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """All axes get one account: the share of gaps in the channels where it is wrong, or else their length."""
        real, generated = values.real.mean(1).tolist(), values.generated.mean(1).tolist()

        def is_off(i: int) -> bool:
            return max(real[i], generated[i]) > _OTHER_SHARE * min(real[i], generated[i])

        wrong = [i for i in values.wanted if i > _GAP_COUNT and is_off(i)]  # The axes of single channels.
        wrong.sort(key=lambda i: -abs(generated[i] - real[i]))
        names_channels = bool(wrong) and (len(wrong) < self.channels or not is_off(_ALL_GAPS))
        lead = wrong[0] if names_channels else _ALL_GAPS
        if not is_off(lead) and is_off(_GAP_COUNT):
            return dict.fromkeys(values.wanted, Explanation(_gaps_of_wrong_length(real, generated)))

        kind: FindingKind = "shape"
        fault = "too many gaps" if is_off(lead) else "their gaps in the wrong places"
        if is_off(lead) and generated[lead] < real[lead]:
            kind, fault = "missing", "too few gaps"
        subjects, where = tuple[str, ...](), ""
        if names_channels:
            subjects, where = tuple(self.axes[i].subjects[0] for i in wrong), f" in {self.axes[lead].words}"
        message = (
            f"The samples have {fault}{where}: {percent(generated[lead])} of the values are missing (NaN), against "
            f"{percent(real[lead])} in the real data."
        )
        finding = Finding(kind, subjects, message, abs(generated[lead] - real[lead]))
        return dict.fromkeys(values.wanted, Explanation(finding))

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity:
        what = self.axes[place].subjects[0] if place > _GAP_COUNT else "the values"
        label = "gaps for each value of a window" if place == _GAP_COUNT else f"share of {what} missing in a window"
        return Quantity(label, Units(0.0, _GAP_UNIT, is_scaled=False))


def _gaps_of_wrong_length(real: list[float], generated: list[float]) -> Finding:
    """`real` and `generated` are the means on the axes of `Gaps`."""
    own, usual = (side[_ALL_GAPS] / side[_GAP_COUNT] for side in (generated, real))
    message = (
        f"The gaps in the samples are too {'long' if own > usual else 'short'}: within a window, they last "
        f"{own:.1f} steps on average, against {usual:.1f} in the real data."
    )
    return Finding("shape", (), message)


def spreads_of(values: Tensor) -> Tensor:
    """The spread of each row. A regular interval or length has none, and a tenth of it then tells wrong from right."""
    return torch.where(values.amax(1) > values.amin(1), scales(values)[1], values[:, 0] / 10)


INTERVALS = VALUE._replace(topic="intervals")
_QUANTILES = 1024  # This many real windows stand for the intervals of samples that have no times.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples cover the range from 0 to 1 evenly, however many are taken.


@dataclass
class Intervals(AxisFamily):
    """Axes for the interval between a window's first two rows, and for the time from its first row to its last."""

    stored_name = "intervals"
    name: str  # The column of times.
    is_duration: bool  # Whether the times are dates or durations, so that the intervals are in seconds.
    units: list[float]
    quantiles: Tensor  # (2, quantiles): the real values on each axis.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        windowing, intervals = held_out.reader.access.windowing, held_out.rows.intervals
        if windowing is None or windowing.time is None or intervals is None:
            return []
        is_duration = windowing.time in windowing.table_schema.clocks
        spreads = spreads_of(intervals.T.cpu())
        return [cls(windowing.time, is_duration, spreads.tolist(), intervals.T[:, :0])]

    @property
    def axes(self) -> list[Axis]:
        words = (f"The interval between rows in {self.name!r}", f"The span of a window in {self.name!r}")
        return [
            Axis(name, INTERVALS, own, (self.name,), unit=unit)
            for name, own, unit in zip(("interval", "interval_sum"), words, self.units, strict=True)
        ]

    def project(self, points: Points) -> Tensor:
        """Samples without times get the real quantiles, so that these axes show nothing. `HasTimes` says so."""
        assert points.block.intervals is not None
        values = points.block.intervals.T
        if not self.quantiles.shape[1]:
            return values
        shares = torch.arange(values.shape[1], dtype=values.dtype, device=values.device).mul_(_GOLDEN).frac_()
        return torch.where(values.isnan(), self.quantiles[:, (shares * self.quantiles.shape[1]).long()], values)

    def completed(self, real: Tensor) -> AxisFamily:
        return dataclasses.replace(self, quantiles=real[:, random_subset(real.shape[1], _QUANTILES)].to(self.quantiles))

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        found = {}
        for i in values.wanted:
            units = self.quantity(i, values.generated, values.scaler, values.schema).units
            finding, clarity = describe_values(self.axes[i], values.real[i], values.generated[i], units)
            # If both axes differ, the interval itself gives the clearer message.
            found[i] = Explanation(finding, min(clarity, DESCRIBED) * VAGUE if i else clarity)
        return found

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity:
        units = Units(0.0, self.units[place], is_scaled=False, clock="duration" if self.is_duration else None)
        return Quantity(f"{('interval between rows', 'span of a window')[place]} in {self.name}", units)
