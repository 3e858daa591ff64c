"""The user's own axes and constraints. The reader has run their functions, and each block holds the results."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.checks import warn
from .._common.tensors import effective_count, indices
from .._data.scaler import Points, Scaler, scales
from .._data.schema import Schema
from .._data.split import HeldOut
from .._data.tables import LARGEST
from .._report import Finding
from .describe import Quantity, Units, describe_present, percent
from .family import CHANCE, VALUE, Axis, AxisValues, Detector, Explanation, FailedCheck, Part

_FAR = 20.37  # NaN is put this many spreads above the real values. It is not round, so that no true value equals it.
_OFFSET_SPREADS = 100  # Values this many spreads from zero are centred, or float32 would lose their differences.
# A check that has just failed keeps failing up to this level. Else a share near the limit of the test would pass on the
# first lucky draw of a long run.
_STILL_FAILING = 0.03

EXTRA = VALUE._replace(aspect="custom")


@dataclass
class ExtraAxes(Detector):
    """Gives each user function an axis in its own units, and counts the samples on which it is not finite.

    A function must be finite on every real sample. On a generated sample it may be NaN, as a heart rate is on noise.
    """

    stored_name = "extra_axes"
    names: list[str]
    columns: Tensor  # The column of each function in `Block.extra`.
    units: list[float]  # The robust standard deviation of each function.
    offsets: Tensor  # (axes, 1): subtracted from each function's values. It is usually zero.
    stand_ins: Tensor  # (axes, 1): the value that replaces NaN or infinity.
    rows: int = 0
    totals: Tensor | None = None  # (2, axes): the sums of all real rows' values and squares. Formats 4 to 8 lack it.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        names = list(held_out.reader.access.extra_axes)
        if not names:
            return []
        assert held_out.rows.extra is not None
        columns = _columns_of(names)
        values = held_out.rows.extra.cpu()[:, columns].clamp(-LARGEST, LARGEST)
        centre, spread = map(torch.cat, zip(*(scales(column[None]) for column in values.T), strict=True))
        # A smaller spread is only the rounding error of a constant.
        spread = torch.where(spread > 1e-12 * centre.abs(), spread, centre.abs())
        offsets = torch.where(centre.abs() > _OFFSET_SPREADS * spread, centre, 0)
        stand_ins = (values.amax(0) - offsets + _FAR * spread).float().double()
        fitted = cls(names, columns, spread.tolist(), offsets[:, None], stand_ins[:, None])
        return [fitted.to(held_out.rows.extra.device)]

    def observe(self, points: Points, scored: bool) -> None:
        values = self.project(points)
        totals = torch.stack([values.sum(1), values.square().sum(1)])
        self.rows, self.totals = self.rows + len(points), totals if self.totals is None else self.totals + totals

    def moments(self) -> dict[str, list[float]]:
        """The mean and the standard deviation of each function over all real rows."""
        if self.totals is None:
            return {}
        mean, square = self.totals.cpu() / self.rows
        both = torch.stack([mean + self.offsets.cpu()[:, 0], (square - mean**2).clamp(min=0).sqrt()], 1)
        return dict(zip(self.names, both.tolist(), strict=True))

    @property
    def axes(self) -> list[Axis]:
        return [
            Axis(name, EXTRA._replace(topic=f"extra axis {name}"), repr(name), (name,), given=True, unit=unit)
            for name, unit in zip(self.names, self.units, strict=True)
        ]

    def project(self, points: Points) -> Tensor:
        values = self._values(points)
        return torch.where(values.isfinite(), values.clamp(-LARGEST, LARGEST) - self.offsets, self.stand_ins)

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        found = {}
        for i in values.wanted:
            axis, real, generated = self.axes[i], values.real[i], values.generated[i].cpu()
            _, units, is_blank = self.quantity(i, values.generated, values.scaler, values.schema)
            assert is_blank is not None
            defined = generated[~is_blank.cpu()]
            undefined = Explanation(_undefined(axis.name, 1 - len(defined) / len(generated)))
            found[i] = describe_present(axis, real, defined, units, len(real), len(generated)) or undefined
        return found

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity:
        units = Units(float(self.offsets[place]), self.units[place], is_scaled=False)
        return Quantity(self.names[place], units, values[place] == float(self.stand_ins[place]))

    @property
    def mark_count(self) -> int:
        return len(self.names)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """For each function, 1 where it is not defined."""
        return ~self._values(points).isfinite()

    def findings(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        findings, m = [], marks.shape[1]
        for name, own, count in zip(self.names, marks, marks.long().sum(1).tolist(), strict=True):
            p_value = chance_of_so_many(round(count * independence), round(m * independence), 0, self.rows)
            if p_value < _level(name, len(self.names), failed_before):
                findings.append(
                    FailedCheck(dataclasses.replace(_undefined(name, count / m), counted=True), Part(own > 0))
                )
        return findings

    def _values(self, points: Points) -> Tensor:
        assert points.block.extra is not None
        return points.block.extra.T[self.columns]


@dataclass
class Constraints(Detector):
    """Counts the samples that break each of the user's constraints, and compares that with the real rows."""

    stored_name = "user_constraints"
    names: list[str]
    columns: Tensor  # The column of each constraint in `Block.broken`.
    real_shares: list[float]
    real_rows: list[float]  # The effective number of independent rows behind each real share.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        names = list(held_out.reader.access.constraints)
        return [_BreachCounter(names)] if names else []

    @property
    def mark_count(self) -> int:
        return len(self.names)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """For each constraint, 1 where a sample breaks it."""
        assert points.block.broken is not None
        return points.block.broken.T[self.columns]

    def findings(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        findings, m = [], marks.shape[1]
        for name, own, real_share, rows in zip(self.names, marks > 0, self.real_shares, self.real_rows, strict=True):
            count = int(own.sum())
            p_value = chance_of_so_many(
                round(count * independence), round(m * independence), round(real_share * rows), round(rows)
            )
            if p_value < _level(name, len(self.names), failed_before):
                shares = f"{percent(count / m)} of the samples, against {percent(real_share)} of the real ones"
                message = f"The constraint {name!r} is broken in {shares}."
                findings.append(
                    FailedCheck(Finding("constraint", (name,), message, count / m, counted=True), Part(own))
                )
        return findings


class _BreachCounter(Detector):
    """Counts the real rows that break each constraint, and then makes `Constraints`."""

    def __init__(self, names: list[str]) -> None:
        self._names, self._columns = names, _columns_of(names)
        self._rows, self._counts = 0, torch.zeros(len(names), dtype=torch.int64, device="cpu")
        self._groups, self._broken = list[Tensor](), list[Tensor]()

    def observe(self, points: Points, scored: bool) -> None:
        assert points.block.broken is not None
        broken = points.block.broken.cpu()[:, self._columns]
        self._rows, self._counts = self._rows + len(broken), self._counts + broken.sum(0)
        if points.block.groups is not None:
            self._groups.append(points.block.groups.cpu())
            self._broken.append(broken)

    def finish(self) -> Detector:
        shares = self._counts.double() / self._rows
        for name, share in zip(self._names, shares.tolist(), strict=True):
            if share > 0.5:
                warn(
                    f"{share:.0%} of the real samples break constraints[{name!r}], so it can hardly find a fault. "
                    "It must return True where a sample is valid. If it compares floats, give it a tolerance."
                )
        rows = self._rows / self._design_effects(shares)
        return Constraints(self._names, self._columns, shares.tolist(), rows.tolist())

    def _design_effects(self, shares: Tensor) -> Tensor:
        """Returns the factor by which groups raise each share's variance, or 1 if no real row breaks the constraint."""
        if not self._groups:
            return torch.ones_like(shares)
        groups = torch.cat(self._groups).unique(return_inverse=True)[1]
        deviations = torch.cat(self._broken).double() - shares
        by_group = deviations.new_zeros(int(groups.max()) + 1, len(shares)).index_add_(0, groups, deviations)
        measured = (by_group.square().sum(0) / deviations.square().sum(0)).nan_to_num(1.0).clamp(min=1)
        # When few groups break it, the measured factor is too low just where the share is too low. So its excess over
        # 1 is tripled, up to the factor for groups of identical rows.
        return (3 * measured - 2).clamp(max=len(groups) / effective_count(groups))


def _level(name: str, tests: int, failed_before: Sequence[Finding]) -> float:
    """The significance level for the function `name`, which is one of `tests` functions that are tested together."""
    has_failed = any(finding.subjects == (name,) for finding in failed_before)
    return _STILL_FAILING if has_failed else CHANCE / tests


def _undefined(name: str, share: float) -> Finding:
    message = f"{name!r} is NaN or infinite for {percent(share)} of the samples, and for no real one."
    return Finding("outliers", (name,), message, share)


def chance_of_so_many(count: int, m: int, real_count: int, n: int) -> float:
    """Returns Fisher's exact one-sided p-value for `count` of m samples against `real_count` of n real rows."""
    if count * n <= real_count * m:
        return 1.0  # The exact p-value is about 0.5 or more, far above any significance level.

    def log_choose(total: float, chosen: Tensor) -> Tensor:
        return math.lgamma(total + 1) - (chosen + 1).lgamma() - (total - chosen + 1).lgamma()

    marked = count + real_count
    counts = torch.arange(count, min(marked, m) + 1, dtype=torch.float64, device="cpu")
    ways = log_choose(m, counts) + log_choose(n, marked - counts)
    return float((ways.logsumexp(0) - log_choose(m + n, counts.new_tensor(marked))).exp())


def _columns_of(names: list[str]) -> Tensor:
    """A block has the functions in alphabetical order, so that it does not matter in which order a user lists them."""
    return indices([sorted(names).index(name) for name in names])
