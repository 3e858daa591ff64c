"""Axes for single columns and channels, so that a fault in one of them shows whatever the others do."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.constants import DESCRIBED
from .._data.arrays import ArrayScaler
from .._data.scaler import FAR_BLANK, MOST_UNSEEN, Points, Scaler, TableScaler
from .._data.schema import Names, Schema, column_names
from .._data.split import HeldOut
from .._report import Finding
from .describe import describe_present, describe_values
from .family import VALUE, Axis, AxisFamily, AxisValues, Explanation, Role
from .units import Quantity, Units, percent


@dataclass
class Columns(AxisFamily):
    stored_name = "columns"
    columns: Tensor

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        scaler = held_out.scaler
        assert isinstance(scaler, ArrayScaler)
        return [cls(scaler.columns)] if len(scaler.columns) else []

    @property
    def axes(self) -> list[Axis]:
        return [Axis.about(f"column{i}", VALUE, column_names([]), i)._replace(column=i) for i in self.columns.tolist()]

    def project(self, points: Points) -> Tensor:
        return points.scaled.T[self.columns]


_PADDING = 3.7  # A scaled value beyond this lies over a dozen spreads out, and is taken for padding.
_LINEAR_MEAN = 1.5  # Up to this scaled mean, most of a channel's values lie where the scaling is linear.

RANGE = Role(
    "marginal",
    ("spread", "The range of {} within a sample has the wrong distribution."),
    higher=("spread", "{} varies too much within a sample."),
    lower=("spread", "{} varies too little within a sample."),
    noise=0.2,
)
ROUGHNESS = Role(
    "marginal",
    ("texture", "{} has the wrong amount of detail."),
    higher=("noise", "{} is too noisy."),
    lower=("smooth", "{} is too smooth."),
    topic="texture",
    blunt=True,
)


@dataclass
class Channels(AxisFamily):
    """Axes for each channel's mean, spread and mean step between adjacent values. Padding is left out."""

    stored_name = "channels"
    shape: list[int]
    dim: int
    names: list[str] = field(default_factory=list)  # Of the channels, if they have any.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        scaler = held_out.scaler
        assert isinstance(scaler, ArrayScaler)
        return [] if scaler.channel_dim is None else [cls(scaler.shape, scaler.channel_dim, held_out.channel_names)]

    @property
    def axes(self) -> list[Axis]:
        kinds = (("", VALUE), ("_range", RANGE), ("_steps", ROUGHNESS))
        channels, names = range(self.shape[self.dim]), Names(self.names)
        return [Axis.about(names.prefix(i) + end, role, names, i) for end, role in kinds for i in channels]

    def project(self, points: Points) -> Tensor:
        values = points.scaled.view(-1, *self.shape).movedim(self.dim + 1, 0).flatten(2)
        valid = values.abs().lt_(_PADDING)
        valid.add_(1 - valid.amax(2, keepdim=True))  # A channel that lies far out as a whole has no padding.

        def mean(terms: Tensor, weights: Tensor) -> Tensor:
            return terms.mul_(weights).sum(2) / weights.sum(2).clamp(min=1)

        level = mean(values.clone(), valid)
        spread = mean((values - level[..., None]).abs_(), valid)
        return torch.cat([level, spread, mean(values.diff().abs_(), valid[..., 1:] * valid[..., :-1])])

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """Gives a channel's mean in its own units. That is possible only while the scaling is linear."""
        found = {}
        for i in values.wanted:
            if i < self.shape[self.dim] and (values.generated[i].abs() < _LINEAR_MEAN).float().mean() > 0.5:
                axis = self.axes[i]._replace(words=f"The mean of {Names(self.names).words(i)}")
                units = self._units(i, values.scaler)
                found[i] = Explanation(
                    describe_values(axis, values.real[i], values.generated[i], units).finding, DESCRIBED
                )
        return found

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity:
        measure, channel = divmod(place, self.shape[self.dim])
        name, units = Names(self.names).subject(channel), self._units(channel, scaler)
        words = ("mean", "mean deviation", "mean step")[measure]
        return Quantity(f"{words} of {name} in a sample", units._replace(centre=0.0) if measure else units)

    def _units(self, channel: int, scaler: Scaler) -> Units:
        return Units(*scaler.scale_of(channel * math.prod(self.shape[self.dim + 1 :])))


# The range of shares in which a category gets its own flag. A larger share shows on its column's axis, and a smaller
# one does not show even on a weighted flag.
_RARE = (0.01, 0.1)
_MOST_RARE = 48  # Each rare category adds an axis, which raises the noise floor.
_LEAST_ROWS = 1000  # With fewer rows, a category with a share of 1% has under ten rows.

_NAMED_LEVELS = 64  # The most levels of a category column whose texts are stored for messages.
_LEAST_BLANKS = 0.001  # A true value equals a blank's scaled value far more rarely than this.

CATEGORY = Role(
    "marginal",
    ("shape", "{} has the wrong shares of its values."),
    narrower=("shape", "{} has too little variety."),
    noise=0.2,
    discrete=True,
)
SHARE = Role(
    "marginal",
    ("shape", "{} has the wrong share."),
    higher=("shape", "{} is too common."),
    lower=("missing", "{} is too rare."),
    few_higher=("shape", "{} is too common."),
    noise=0.4,
    discrete=True,
    is_flag=True,
)
BLANKS = Role(
    "marginal",
    ("shape", "{} has the wrong share of blanks."),
    higher=("shape", "{} has too many blanks."),
    lower=("missing", "{} has too few blanks."),
    few_higher=("shape", "{} has too many blanks."),
    noise=0.3,
    discrete=True,
    is_flag=True,
)
UNSEEN = Role(
    "marginal",
    ("outliers", "{} has too many values that are blank, new or very rare."),
    lower=("missing", "{} lacks the real column's rarest values."),
    few_higher=("outliers", "{} has too many values that are blank, new or very rare."),
    noise=0.2,
    discrete=True,
    is_flag=True,
    blunt=True,
)


@dataclass
class Cells(AxisFamily):
    """Gives each column of a table an axis, plus flags for faults that affect too few rows to show on that axis.

    The flags mark blanks, values that the real column lacks, and each rare category.
    """

    stored_name = "cells"
    names: list[str]
    numbers: int  # The number of numeric columns. They come first.
    blanks: Tensor  # The columns with real blanks.
    rare: Tensor  # (2, r): the column and the level of each rare category.
    texts: list[str]  # The text of each rare category.
    # For each category column, the `levels` of its axis.
    levels: list[list[str]]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        scaler, cells = held_out.scaler, held_out.points.cells
        assert isinstance(scaler, TableScaler)
        assert cells is not None
        levels, found = cells.values.cpu().long(), []
        for column in range(len(scaler.centre), len(scaler.names)) if len(levels) >= _LEAST_ROWS else ():
            shares = (levels[:, column].bincount() / len(levels)).tolist()
            found += [(-s, column, level) for level, s in enumerate(shares) if level and _RARE[0] < s < _RARE[1]]
        codes = {column: scaler.codes(column) for column in range(len(scaler.centre), len(scaler.names))}
        coded = ((column, level, codes[column][level - 1]) for _, column, level in sorted(found)[:_MOST_RARE])
        rare = sorted(entry for entry in coded if entry[2])  # Blanks have the code 0, and an axis already.
        texts = [held_out.reader.seen(scaler.names[c]).get(code, f"#{level}") for c, level, code in rare]
        places = scaler.used.new_tensor([entry[:2] for entry in rare]).view(-1, 2).T
        words = [_level_words(own, held_out.reader.seen(scaler.names[column])) for column, own in codes.items()]
        return [cls(scaler.names, len(scaler.centre), scaler.blanks.nonzero()[:, 0], places, texts, words)]

    @property
    def axes(self) -> list[Axis]:
        names, size = self.names, self._bundle_size
        axes = [Axis(name, VALUE, repr(name), (name,), given=True, column=i) for i, name in enumerate(names)]
        for i in range(self.numbers, len(names)):
            axes[i] = axes[i]._replace(role=CATEGORY, levels=tuple(self.levels[i - self.numbers]))
        axes += [Axis.about(f"{names[i]}|blank", BLANKS, Names(names), i) for i in self.blanks.tolist()]
        for bundle in (names[i : i + size] for i in range(0, len(names), size)):
            span = bundle[0] if len(bundle) == 1 else f"{bundle[0]}…{bundle[-1]}"
            # A bundle's axis cannot tell which column is wrong.
            role = UNSEEN if len(bundle) == 1 else UNSEEN._replace(indirect=1)
            axes.append(Axis(f"{span}|unseen", role, " or ".join(map(repr, bundle)), tuple(bundle)))
        for column, text in zip(self.rare[0].tolist(), self.texts, strict=True):
            axes.append(Axis(f"{names[column]}={text}", SHARE, f"{text!r} in {names[column]!r}", (names[column],)))
        return axes

    def project(self, points: Points) -> Tensor:
        assert points.cells is not None
        values, blank, unseen = points.cells.values.T, points.cells.blank.T, points.cells.unseen.T
        unseen = pad(unseen, (0, 0, 0, -len(unseen) % self._bundle_size)).unflatten(0, (-1, self._bundle_size)).amax(1)
        return torch.cat([values, blank[self.blanks], unseen, (values[self.rare[0]] == self.rare[1, :, None]).float()])

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """A blank in a column of numbers is scaled to a number, which must not count as one of the column's values."""
        axes, found = self.axes, {}
        flags = {column: len(self.names) + i for i, column in enumerate(self.blanks.tolist())}
        n, m = values.real.shape[1], values.generated.shape[1]
        for i in values.wanted:
            if (column := i if i < self.numbers else self._column_of_unseen(i)) is None:
                continue
            real, generated, name = values.real[column].cpu(), values.generated[column].cpu(), self.names[column]
            if column in flags:  # Its blanks are at the centre, which is zero.
                start, count = int(torch.searchsorted(real, 0.0)), int(values.real[flags[column]].sum())
                real = torch.cat([real[:start], real[start + count :]])
                generated = generated[values.generated[flags[column]].cpu() == 0]
            else:
                generated = generated[~_is_far_blank(generated)]
                if len(generated) > (1 - _LEAST_BLANKS) * m:
                    continue

            if i == column:
                units = Units.of_column(i, values.scaler, values.schema)
                only_blanks = Explanation(Finding("shape", (name,), f"{name!r} has the wrong share of blanks."), 0.0)
                found[i] = describe_present(axes[i], real, generated, units, n, m) or only_blanks
            elif column not in flags:
                share = 1 - len(generated) / m
                message = (
                    f"{name!r} is blank or unreadable in {percent(share)} of the samples, and in hardly any real one."
                )
                found[i] = Explanation(Finding("outliers", (name,), message, share))
        return found

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity | None:
        if place >= self.numbers:
            return None
        flagged, is_blank = self.blanks.tolist(), _is_far_blank(values[place])
        if place in flagged:
            is_blank = values[len(self.names) + flagged.index(place)] > 0
        return Quantity(self.names[place], Units.of_column(place, scaler, schema), is_blank)

    def _column_of_unseen(self, axis: int) -> int | None:
        """The column of numbers whose flag for unseen values is this axis, if it is one."""
        column = axis - len(self.names) - len(self.blanks)
        return column if self._bundle_size == 1 and 0 <= column < self.numbers else None

    @property
    def _bundle_size(self) -> int:
        return math.ceil(len(self.names) / MOST_UNSEEN)


def _is_far_blank(values: Tensor) -> Tensor:
    """Marks the blanks among the scaled values of a column that has no real blanks."""
    return (values - FAR_BLANK).abs() < 1e-5


def _level_words(codes: list[int], texts: dict[int, str]) -> list[str]:
    named = [repr(texts[code]) if code in texts else "a value" if code else "blank" for code in codes[:_NAMED_LEVELS]]
    other = "a new or very rare value" if 0 in codes else "blank, or a new or very rare value"
    return [other, *named, "one of the rarer values"]
