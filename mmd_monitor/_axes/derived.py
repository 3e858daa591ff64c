"""Axes for what real data keeps exactly and no other axis shows: rounding, the calendar, sums, and rising channels.

Each maps a sample to a level, which says how the sample keeps a rule. The tests of all axes do the rest, so a new kind
of rule needs only a new axis.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.tensors import indices
from .._data.scaler import Points, scales
from .._data.schema import Block, Names, column_names
from .._data.split import HeldOut
from .describe import describe_levels
from .family import Axis, AxisFamily, AxisValues, Explanation, Role

# Most generators break such a rule in every sample, from the first step to the last. The wide kernel keeps that from
# hiding their progress in the bound and the score. The rank test and the tails do not depend on the kernel.
RULE = Role("marginal", ("shape", "{} breaks a rule of the real data."), width=1000, discrete=True, is_rule=True)
_MOST_COLUMNS = 256  # The most columns that are examined.
_FLOAT32 = 3e-7  # A value that has passed through float32 and some arithmetic is off by at most this share.


def _cells(block: Block, places: Tensor) -> Tensor:
    """Returns some columns, shaped (columns, rows), with NaN for a blank."""
    values = block.values.T[places].double()
    return values if block.blanks is None else values.masked_fill(block.blanks.T[places] > 0, math.nan)


def _axis(given: dict[int, str], place: int, suffix: str, role: Role, levels: list[str]) -> Axis:
    names = column_names(given)
    return Axis.about(f"{names.prefix(place)}|{suffix}", role, names, place)._replace(levels=tuple(levels))


_MOST_ROUNDED = 64  # Each rounded column adds an axis. A generator that loses the rounding usually loses it everywhere.
_TRIED_VALUES, _LEAST_VALUES = 256, 6  # The distinct values that a step is tried on. A few could fit one by chance.
_ON_GRID = 0.97  # The share of them that must be multiples of the step. The rest may have been imputed.
_SLACK = 1e-3  # A value counts as a multiple of a step if it is within this share of the step.
# A step that is finer than both a cent and this share of the spread is only the precision that a file was saved with.
_CENT, _FINEST_STEP = 0.01, 1e-3
_COARSER = 3  # The number of coarser steps that have a level.
_TIME_STEPS = {86_400: "day", 3600: "hour", 900: "quarter of an hour", 60: "minute", 1: "second"}


@dataclass
class Rounding(AxisFamily):
    """Gives each rounded column an axis: 0 off its grid, 1 on it, and higher on coarser grids."""

    stored_name = "rounding"
    places: Tensor
    names: dict[int, str]  # The user's names of those columns, if they have any.
    steps: Tensor  # (columns, 1 + coarser): each step is a multiple of the one before it. Unused ones are NaN.
    is_time: Tensor

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        clocks, ladders = held_out.numeric_columns, dict[int, list[float]]()
        places, rows = list(clocks)[:_MOST_COLUMNS], held_out.rows[: 8 * _TRIED_VALUES].to("cpu")
        for place, cells in zip(places, _cells(rows, indices(places)), strict=True):
            distinct = cells[cells.abs() > 0].unique()
            distinct = distinct[:: len(distinct) // _TRIED_VALUES + 1]
            if len(distinct) >= _LEAST_VALUES and (steps := _steps_of(distinct, clocks[place] is not None)):
                ladders[place] = (steps + [math.nan] * _COARSER)[: 1 + _COARSER]
            if len(ladders) == _MOST_ROUNDED:
                break
        all_steps = torch.tensor(list(ladders.values()), dtype=torch.float64, device="cpu")
        is_time = torch.tensor([clocks[place] is not None for place in ladders], device="cpu")
        return [cls(indices(list(ladders)), held_out.names_at(ladders), all_steps, is_time)] if ladders else []

    @property
    def axes(self) -> list[Axis]:
        axes = []
        for place, steps, is_time in zip(self.places.tolist(), self.steps.tolist(), self.is_time.tolist(), strict=True):
            words = [f"a whole {_TIME_STEPS[s]}" if is_time else f"{s:,.12g}" for s in steps if not math.isnan(s)]
            if is_time:
                off = f"not {words[0]}"
            else:
                off = "not a whole number" if steps[0] == 1 else f"not a multiple of {words[0]}"
            axes.append(_axis(self.names, place, "rounding", RULE, [off, *(f"rounded to {step}" for step in words)]))
        return axes

    def project(self, points: Points) -> Tensor:
        cells = _cells(points.block, self.places)
        step, coarser = self.steps[:, :1], (self.steps[:, 1:] / self.steps[:, :1]).round()
        counts = (cells / step).round()  # Whole numbers of steps, so that no rounding error decides a coarser grid.
        level = _is_multiple(cells, step) * (1 + (counts[:, None].remainder(coarser[..., None]) == 0).sum(1))
        # A zero or a blank is on the grid, and says nothing about coarser ones.
        return torch.where(cells.abs() > 0, level, 1).float()

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """Coarser rounding breaks no rule, since the values are still on the real grid."""
        found, axes = {}, self.axes
        for i in values.wanted:
            if values.generated[i].mean() > values.real[i].mean():
                finding, clarity = describe_levels(axes[i], values.real[i], values.generated[i])
                found[i] = Explanation(dataclasses.replace(finding, kind="shape"), clarity)
        return found


def _is_multiple(values: Tensor, step: Tensor) -> Tensor:
    ratio, may_be_float32 = values / step, values == values.float()
    return (ratio - ratio.round()).abs() <= _SLACK + _FLOAT32 * ratio.abs() * may_be_float32


def _steps_of(values: Tensor, is_time: bool) -> list[float]:
    """Returns the coarsest step that the values are multiples of, and then some coarser ones. It may find none."""
    size = float(values.abs().median())
    top = math.floor(math.log10(size))
    steps = [float(f"{lead}e{power}") for power in range(top, top - 10, -1) for lead in (5, 2.5, 2, 1)]
    finest = min(_CENT, _FINEST_STEP * float(scales(values[None])[1]))
    if values.equal(values.float().double()):  # On a finer grid, float32 cannot tell a multiple from any other value.
        finest = max(finest, 20 * _FLOAT32 * size)
    steps = [*map(float, _TIME_STEPS)] if is_time else [step for step in steps if step >= finest]
    fits = _is_multiple(values, values.new_tensor(steps)[:, None]).double().mean(1) >= _ON_GRID
    if not fits.any():
        return []
    best = int(fits.nonzero()[0])
    if is_time:
        return steps[best::-1]
    power = math.floor(math.log10(steps[best]) + 1e-9)
    return [steps[best], *(float(f"1e{power + i + 1}") for i in range(_COARSER))]


# The shares of weekdays or hours matter as those of categories do, so these axes have the usual kernel.
CALENDAR = RULE._replace(width=1.0)
_DAY = 86_400
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_CYCLES = {
    "weekday": [f"on a {day}" for day in _WEEKDAYS],
    "hour": [f"between {hour}:00 and {hour + 1}:00" for hour in range(24)],
    "monthday": [f"on day {day} of the month" for day in range(1, 32)],
}
_FEW_DAYS = 5  # The day of the month gets an axis if the real dates fall on at most this many, as monthly ones do.
_MOST_DATES = 8  # The most columns of dates that get these axes.


@dataclass
class Calendar(AxisFamily):
    """Gives a column of dates an axis for its weekday, its hour or its day of the month.

    The levels are in the order of their real frequency, so that those which real dates avoid form the upper tail.
    """

    stored_name = "calendar"
    place: Tensor  # (1,)
    names: dict[int, str]
    cycle: str  # A key of `_CYCLES`.
    ranks: Tensor  # The level of each position in the cycle.
    is_utc: bool

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        found: list[AxisFamily] = []
        dates = [(place, clock) for place, clock in held_out.numeric_columns.items() if clock in ("date", "utc")]
        for place, clock in dates[:_MOST_DATES]:
            seconds = _cells(held_out.rows.to("cpu"), indices([place]))[0]
            seconds = seconds[seconds.isfinite()]
            days = float(seconds.max() - seconds.min()) / _DAY if len(seconds) else 0.0
            for cycle, words in _CYCLES.items():
                counts = _position(seconds, cycle).bincount(minlength=len(words))
                # A cycle needs a few turns. Dates without a time of day are watched by their rounding.
                is_watched = {
                    "weekday": days > 14,
                    "hour": days > 2 and bool(seconds.remainder(_DAY).any()),
                    "monthday": days > 60 and int(counts.count_nonzero()) <= _FEW_DAYS,
                }
                if is_watched[cycle]:
                    ranks = counts.argsort(descending=True, stable=True).argsort()
                    found.append(cls(indices([place]), held_out.names_at([place]), cycle, ranks, clock == "utc"))
        return found

    @property
    def axes(self) -> list[Axis]:
        levels = [_CYCLES[self.cycle][i] + " in UTC" * self.is_utc for i in self.ranks.argsort().tolist()]
        return [_axis(self.names, int(self.place), self.cycle, CALENDAR, levels)]

    def project(self, points: Points) -> Tensor:
        seconds = _cells(points.block, self.place)
        levels = self.ranks[_position(seconds.nan_to_num(0).clamp(-1e15, 1e15), self.cycle)]
        return levels.masked_fill(seconds.isnan(), 0).float()


def _position(seconds: Tensor, cycle: str) -> Tensor:
    """The weekday, the hour or the day of the month of seconds since 1970, counted from zero."""
    hours = (seconds / 3600).floor().long()
    if cycle == "hour":
        return hours % 24
    if cycle == "weekday":
        return (hours // 24 + 3) % 7  # 1970 began on a Thursday.
    # The Gregorian calendar repeats after 146,097 days. With years that begin in March, a leap day is a year's last,
    # and every five months have 153 days. The count starts on 1 March 2000.
    day = (hours // 24 - 11_017) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day = day - (365 * year + year // 4 - year // 100)
    return day - (153 * ((5 * day + 2) // 153) + 2) // 5


_MOST_RELATIONS = 16  # Data of low rank has many, and a few of them show the same fault.
_SPARE_ROWS = 8  # A relation needs this many more rows than there are columns, or any column would fit the others.
_MOST_FITTED = 2000  # More rows find no more relations.
# A relation is exact if its error is under this share of the column's spread. That allows for rounding to cents.
_EXACT = 2e-3
_FINEST = 1e-4  # Its tolerance is at least this share of the spread, and at least three times the largest real error.
_WRITTEN = 4  # The most terms that a message writes out.


@dataclass
class LinearRelations(AxisFamily):
    """Flags the samples in which a column is not the weighted sum of other columns that it is in the real data."""

    stored_name = "relations"
    places: Tensor
    names: dict[int, str]  # The user's names of those columns, if they have any.
    targets: list[int]  # For each relation, the column that is the sum.
    weights: Tensor  # (relations, columns): weights · row + offset is zero. A target's weight is −1.
    offsets: Tensor  # (relations, 1)
    tolerances: Tensor  # (relations, 1)

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        columns = indices(list(held_out.numeric_columns)[:_MOST_COLUMNS])
        cells = _cells(held_out.rows[:_MOST_FITTED].to("cpu"), columns)
        # A column that is often blank would leave too few whole rows, and a constant one is watched by its own axis.
        is_usable = (cells.isnan().double().mean(1) < 0.2) & (
            cells.nan_to_num(math.inf).amin(1) < cells.nan_to_num(-math.inf).amax(1)
        )
        usable = is_usable.nonzero()[: max(cells.shape[1] - _SPARE_ROWS, 0), 0]
        cells = cells[usable][:, cells[usable].isfinite().all(0)]
        if len(usable) < 2 or cells.unique(dim=1).shape[1] < len(usable) + _SPARE_ROWS:
            return []
        _, spread = scales(cells)
        relations = _exact_relations(((cells - cells.mean(1, keepdim=True)) / spread[:, None]).T)
        if not relations:
            return []
        targets = list(relations)
        weights = torch.stack(list(relations.values())) / spread * spread[targets, None]
        offsets = -(weights @ cells).mean(1, keepdim=True)
        errors = (weights @ cells + offsets).abs().amax(1)
        tolerances = torch.maximum(3 * errors, _FINEST * spread[targets])[:, None]
        return [
            cls(columns[usable], held_out.names_at(columns[usable].tolist()), targets, weights, offsets, tolerances)
        ]

    @property
    def axes(self) -> list[Axis]:
        axes, names, places = [], column_names(self.names), self.places.tolist()
        for i, target in enumerate(self.targets):
            terms = {place: weight for place, weight in zip(places, self.weights[i].tolist(), strict=True) if weight}
            del terms[places[target]]
            offset = float(self.offsets[i]) * bool(self.offsets[i].abs() > self.tolerances[i])
            formula = _formula({names.words(place): weight for place, weight in terms.items()}, offset)
            role, levels = RULE._replace(aspect="fidelity"), [formula, f"not {formula}"]
            axis = _axis(self.names, places[target], "sum", role, levels)
            axes.append(axis._replace(subjects=(*axis.subjects, *map(names.subject, terms))))
        return axes

    def project(self, points: Points) -> Tensor:
        cells = _cells(points.block, self.places)
        has_blank = (self.weights != 0).double() @ cells.isnan().double() > 0
        cells = cells.nan_to_num(0)
        errors = (self.weights @ cells + self.offsets).abs()
        return ((errors > self.tolerances + _FLOAT32 * (self.weights.abs() @ cells.abs())) & ~has_blank).float()


def _exact_relations(rows: Tensor) -> dict[int, Tensor]:
    """Returns the weights for each column of centred, scaled `rows` that earlier columns predict."""

    def weights_for(target: int, inputs: Tensor) -> Tensor:
        return torch.linalg.lstsq(rows[:, inputs], rows[:, target, None], driver="gelsd").solution[:, 0]

    relations: dict[int, Tensor] = {}
    independent, basis = list[int](), rows.new_zeros(rows.shape[1], len(rows))
    for target, column in enumerate(rows.T):
        known = basis[: len(independent)]
        rest = column - known @ column @ known
        if rest.abs().max() > _EXACT:
            basis[len(independent)] = rest / rest.norm()
            independent.append(target)
        elif independent and len(relations) < _MOST_RELATIONS:
            inputs = indices(independent)
            inputs = inputs[weights_for(target, inputs).abs() > _EXACT]
            if len(inputs):
                relations[target] = torch.zeros_like(rows[0]).index_copy_(0, inputs, weights_for(target, inputs))
                relations[target][target] = -1
    return relations


def _formula(terms: dict[str, float], offset: float) -> str:
    """Writes a weighted sum, such as 'a' − 2 × 'b' + 1."""
    if len(terms) > _WRITTEN:
        return f"the weighted sum of {len(terms)} other columns that it should be"
    parts = [
        (weight, name if f"{abs(weight):.3g}" == "1" else f"{abs(weight):.3g} × {name}")
        for name, weight in terms.items()
    ]
    parts = sorted(parts + [(offset, f"{abs(offset):.4g}")] * bool(offset), key=lambda part: part[0] < 0)
    return " ".join(f"{'−' if weight < 0 else '+'} {text}" for weight, text in parts).removeprefix("+ ")


_MOST_CHANNELS = 16  # The most channels that get an axis for their smallest step.
_KEPT = 0.99  # A channel gets one if this share of the real series never steps the other way.
_MOST_SERIES = 2000  # This many series show whether a channel only rises.
_FLAT = 0.02  # Where real series may stand still, a step back by this share of the usual step is invisible.


@dataclass
class SmallestStep(AxisFamily):
    """Gives a channel that only rises or only falls, such as a clock, an axis for its smallest step."""

    stored_name = "smallest_step"
    steps: Tensor  # (channels, length): indices into a block's values.
    channels: list[int]  # It is [-1] if the series has only one.
    signs: Tensor  # (channels, 1): 1 for a channel that rises, and −1 for one that falls.
    limits: Tensor  # (2, channels, 1): a step under the first is too small, and one under the second goes back.
    names: list[str] = dataclasses.field(default_factory=list)  # Of all channels, if they have any.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        grid = held_out.structure.grid
        assert grid is not None
        steps = held_out.rows.values[:_MOST_SERIES].cpu()[:, grid].diff()
        signs = steps.sum((0, 2)).sign()
        least, usual = (steps * signs[:, None]).amin(2), steps.abs().mean((0, 2))
        kept = (((least >= 0).double().mean(0) >= _KEPT) & (signs != 0)).nonzero()[:_MOST_CHANNELS, 0]
        if not len(kept):
            return []
        back = torch.where((least > 0).double().mean(0) >= _KEPT, 0, -_FLAT * usual)
        limits = torch.stack([torch.where(least.amin(0) > 0, least.amin(0) / 2, back), back])[:, kept, None]
        channels = kept.tolist() if len(grid) > 1 or held_out.channel_names else [-1]
        return [cls(grid[kept], channels, signs[kept, None], limits, held_out.channel_names)]

    @property
    def axes(self) -> list[Axis]:
        axes, names = [], Names(self.names)
        for channel, sign in zip(self.channels, self.signs[:, 0].tolist(), strict=True):
            way, back = ("rising", "falling") if sign > 0 else ("falling", "rising")
            levels = (f"{way} throughout", f"hardly {way} at some step", f"{back} at some step")
            axis = Axis("smallest_step", RULE, "The series")
            if channel >= 0:
                axis = Axis.about(f"{names.prefix(channel)}_smallest_step", RULE, names, channel)
            axes.append(axis._replace(levels=levels))
        return axes

    def project(self, points: Points) -> Tensor:
        least = (points.block.values[:, self.steps].diff() * self.signs).amin(2).T
        return (least < self.limits).sum(0).float()
