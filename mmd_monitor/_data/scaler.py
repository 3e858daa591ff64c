"""Puts values on a common scale, so that no unit or heavy tail hides the others, and encodes the cells of tables."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.stored import Stored
from .._common.tensors import Rowwise, indices, private_generator, sort_rows, standard_normal
from .schema import UNREADABLE, Block, Names, Schema, column_names

_PIXEL_SPREAD = 64  # The usual standard deviation of the 8-bit values of photographs.


@dataclass
class TableCells(Rowwise):
    """A table's cells, each field shaped (rows, columns)."""

    values: Tensor  # A scaled number, or a category's level.
    blank: Tensor
    unseen: Tensor  # 1 where the real column has no such value.


@dataclass
class Points(Rowwise):
    """A block in each representation that an axis may need."""

    block: Block  # As it was read.
    scaled: Tensor  # (rows, d): the values after scaling each column or channel.
    compact: Tensor  # `scaled`, narrowed by a count sketch where needed, for computing distances.
    cells: TableCells | None = None

    @property
    def signal(self) -> Tensor:
        """The flat steps or pixels, with a spread near one. They are `scaled`, unless an encoder has replaced them."""
        pixels = self.block.pixels
        return self.scaled if pixels is None else pixels.flatten(1) / _PIXEL_SPREAD - 2


class ColumnLayout(NamedTuple):
    """Which scaled values make up each column."""

    names: Names
    places: list[int]  # Each column's place in `names`.
    members: Tensor  # Indices into the scaled values.
    owners: Tensor  # The column that each member belongs to.
    numbers: int  # The number of numeric columns. They come first, and each has one member, which is its place.

    def part(self, start: int, end: int) -> ColumnLayout:
        """Returns the layout of the columns from `start` up to `end`."""
        inside = (self.owners >= start) & (self.owners < end)
        members, owners = self.members[inside], self.owners[inside] - start
        return ColumnLayout(self.names, self.places[start:end], members, owners, max(self.numbers - start, 0))


class Scaler(Stored):
    """Turns a `Block` into `Points`. A scaler is fitted on held-out rows, and then frozen."""

    @property
    def is_scaled(self) -> bool:
        """Whether all values have a spread near one."""
        return False

    def __call__(self, block: Block) -> Points:
        raise NotImplementedError

    def layout(self) -> ColumnLayout:
        raise NotImplementedError

    def scale_of(self, place: int) -> tuple[float, float]:
        """The centre and the spread of one scaled number."""
        raise NotImplementedError

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        """The compact form that these samples would have with their values in another order."""
        raise NotImplementedError

    def left_out(self, columns: list[str]) -> list[str]:
        """Returns the table columns, out of `columns`, that this scaler does not use."""
        return []


@dataclass
class IdentityScaler(Scaler):
    """Leaves the samples unscaled."""

    def __call__(self, block: Block) -> Points:
        return Points(block, block.values, block.values)


_WIDEST = 1024  # A count sketch reduces wider samples to this width, and preserves their distances to about 2%.
# Scaling is linear up to this many spreads, which covers 99% of normal values, and logarithmic beyond.
_LINEAR = 2.5
_PROBE_VALUES = 2**21  # The number of values used to estimate scales. Sorting them takes a tenth of a second.
NORMAL_IQR = 1.349  # The distance between a standard normal's quartiles.


def rows_for_scales(rows: Tensor) -> Tensor:
    """Returns enough of the first rows to estimate scales. `rows` must be in random order."""
    return rows[: max(_PROBE_VALUES // rows.shape[1], 16)].cpu().double().contiguous()


def soft_clip(values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    z = (values - centre.to(values.dtype)).div_(spread.to(values.dtype))
    scaled = z.clamp(-_LINEAR, _LINEAR)
    return scaled.add_(z.sub_(scaled).abs().log1p_().copysign_(z), alpha=0.5).float()


def unclipped(scaled: Tensor) -> Tensor:
    """Undoes the logarithm of `soft_clip`, and returns the distance from the centre in spreads."""
    linear = scaled.clamp(-_LINEAR, _LINEAR)
    return linear + (2 * (scaled - linear).abs()).expm1().copysign(scaled)


def compression_at(scaled: Tensor) -> Tensor:
    """How many times `soft_clip` has shrunk small differences around these scaled values."""
    return (2 * (scaled.abs() - _LINEAR).clamp(min=0)).exp()


def count_sketch(rows: Tensor, signs: Tensor) -> Tensor:
    """Adds up pieces of `_WIDEST` values under random signs: a count sketch, in one pass over the values."""
    if rows.shape[1] <= _WIDEST:
        return rows
    return pad(rows * signs, (0, -rows.shape[1] % _WIDEST)).unflatten(1, (-1, _WIDEST)).sum(1)


def scales(values: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the median and a robust deviation of each row's distinct values, so padding or zeros count only once."""
    ordered = sort_rows(values[:, :: values.shape[1] // 2**16 | 1])
    # Values that differ only by rounding count as one value.
    distinct = pad(
        ordered.diff() > 1e-6 * ordered[:, 1:].abs() * (ordered == ordered.float()).all(), (1, 0), value=True
    )
    rank = distinct.cumsum(1) - 1
    at = rank[:, -1:] * ordered.new_tensor([0.25, 0.5, 0.75])
    below, above = (ordered.gather(1, torch.searchsorted(rank, end.long())) for end in (at.floor(), at.ceil()))
    low, centre, high = torch.lerp(below, above, at.frac()).unbind(1)
    spread = (high - low) / NORMAL_IQR
    # A constant row uses its magnitude as its spread. A row of zeros uses the others' median spread, capped at 1.
    typical = float(spread[spread > 0].median()) if (spread > 0).any() else 1.0
    return centre, torch.where(spread > 0, spread, torch.where(centre != 0, centre.abs(), min(typical, 1.0)))


def condition_scales(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the spread of each value of some real conditions, which may have blanks."""
    rows = rows.nan_to_num(torch.nan, torch.nan, torch.nan)
    centre, spread = scales(rows_for_scales(torch.where(rows.isnan(), rows.nanmean(0).nan_to_num(), rows)).T)
    return centre.to(rows.device), spread.to(rows.device)


def scaled_condition(rows: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """Returns the scaled conditions. A blank becomes 0, which is the centre."""
    return soft_clip(rows, centre, spread).nan_to_num_(0, 0, 0)


# In a column with no real blanks, a blank is placed this many spreads from the centre, beyond any real number.
_FAR = 20
# A number counts as unseen if it is `_BEYOND` spreads outside the real range. Where columns share an axis, that
# axis cannot name the column, so it counts only extreme values, `_WILD` spreads outside.
_BEYOND, _WILD = 0.25, 100
# In a wider table, columns share their axes for unseen values, which would otherwise be half of all axes.
MOST_UNSEEN = 64
# The value of a one-hot entry. Two categories are then about as far apart as the ends of a numeric column's bulk.
_ONE_HOT = 1.5
# The most one-hot positions per column and in total. Further levels share positions, to keep the encoding narrow.
_WIDEST_CATEGORY, _ALL_CATEGORIES = 64, 2048
_SCALE_CELLS = 2048  # This many cells estimate a spread to within about 3%.

# The scaled value of a blank in a column of numbers that has no real blanks.
FAR_BLANK = float(soft_clip(*torch.tensor([_FAR, 0, 1], dtype=torch.float64, device="cpu")))


@dataclass
class TableScaler(Scaler):
    names: list[str]  # The columns that are compared: the numbers, and then the categories.
    used: Tensor  # The positions of those columns in a block.
    centre: Tensor  # `centre` and `spread` have one value for each numeric column.
    spread: Tensor
    limits: Tensor  # (2, numbers): the lower and upper limit, outside which a number counts as unseen.
    fill: Tensor  # The value that replaces a blank in each numeric column.
    blanks: Tensor  # For each column, whether any real cell is blank.
    keys: Tensor  # Sorted. For each level seen at least twice: 2 × its index among the category columns + its code.
    levels: Tensor  # Each key's rank by frequency within its column, from 1. Level 0 stands for any other value.
    widths: Tensor  # The width of each category column's one-hot encoding.
    flagged: Tensor  # The columns of numbers that have real blanks.
    signs: Tensor
    scaled: bool  # If not, numbers keep their values, as they do in an array.

    @classmethod
    def fit(cls, rows: Block, schema: Schema, scaled: bool, share: float = 1.0) -> TableScaler:
        """Fits the scaler to `rows`, which are the fraction `share` of all real rows."""
        assert schema.kinds is not None
        assert rows.blanks is not None
        kinds, values, blank = schema.kinds, rows.values.cpu().T.contiguous(), rows.blanks.cpu().T.contiguous()
        place = {name: i for i, name in enumerate(kinds)}
        present = {name: values[i, blank[i] == 0] for name, i in place.items()}
        numbers, categories = _compared_columns(kinds, schema.unused, present, scaled, share)
        used = indices([place[name] for name in numbers + categories])
        blanks = blank[used].sum(1) > 0

        centre, spread, limits = _number_scales([present[name] for name in numbers])
        limits += torch.stack([-spread, spread]) * (_BEYOND if len(used) <= MOST_UNSEEN else _WILD)
        fill = torch.where(blanks[: len(numbers)], centre, centre + _FAR * spread)
        keys, levels, widths = _levels([values[place[name]] for name in categories])
        flagged = blanks[: len(numbers)].nonzero()[:, 0]
        signs = standard_normal(private_generator(0), len(numbers) + len(flagged) + int(widths.sum())).sign().float()
        names = numbers + categories
        scaler = cls(names, used, centre, spread, limits, fill, blanks, keys, levels, widths, flagged, signs, scaled)
        return scaler.to(rows.values.device)

    @property
    def is_scaled(self) -> bool:
        return self.scaled

    def left_out(self, columns: list[str]) -> list[str]:
        used = set(self.names)
        return [name for name in columns if name not in used]

    def __call__(self, block: Block) -> Points:
        assert block.blanks is not None
        count, places = len(self.centre), self.used.expand(len(block), -1)
        values, flags = block.values.gather(1, places), block.blanks.to(torch.uint8).gather(1, places)
        blank = flags > 0
        numbers = torch.where(blank[:, :count], self.fill, values[:, :count])
        numbers = soft_clip(numbers, self.centre, self.spread) if self.scaled else numbers

        keys = values[:, count:] + 2 * torch.arange(len(self.widths), device=values.device)
        at = torch.searchsorted(self.keys, keys.contiguous()).clamp_(max=len(self.keys) - 1)
        levels = self.levels[at] * (self.keys[at] == keys)
        one_hot = numbers.new_zeros(len(block), len(self.signs) - count - len(self.flagged))
        one_hot.scatter_(1, self.widths.cumsum(0) - self.widths + levels % self.widths, _ONE_HOT)

        rows = torch.cat([numbers, _ONE_HOT * blank[:, self.flagged].to(numbers.dtype), one_hot], 1)
        if not self.scaled:
            return Points(block, rows, rows)
        beyond = (values[:, :count] < self.limits[0]) | (values[:, :count] > self.limits[1])
        unseen = (blank & ~self.blanks) | (flags == UNREADABLE) | (torch.cat([beyond, levels == 0], 1) & ~blank)
        cells = TableCells(torch.cat([numbers, levels.float()], 1), blank.float(), unseen.float())
        return Points(block, rows, count_sketch(rows, self.signs), cells)

    def scale_of(self, place: int) -> tuple[float, float]:
        return float(self.centre[place]), float(self.spread[place])

    def layout(self) -> ColumnLayout:
        columns, count = torch.arange(len(self.names), device="cpu"), len(self.centre)
        owners = [columns[:count], self.flagged.cpu(), columns[count:].repeat_interleave(self.widths.cpu())]
        members = torch.arange(len(self.signs), device=self.used.device)
        return ColumnLayout(
            column_names(self.names), columns.tolist(), members, torch.cat(owners).to(members.device), count
        )

    def codes(self, column: int) -> list[int]:
        """The checksums of the texts of a category column's levels, from level 1 on."""
        keys, offset = self.keys.cpu(), 2 * (column - len(self.centre))
        start, end = torch.searchsorted(keys, keys.new_tensor([offset - 0.5, offset + 1.5])).tolist()
        order = self.levels[start:end].cpu().argsort()
        return ((keys[start:end][order] - offset) * 2**32).round().long().tolist()


def _compared_columns(
    kinds: dict[str, str], unused: list[str], present: dict[str, Tensor], scaled: bool, share: float
) -> tuple[list[str], list[str]]:
    """Returns the names of the numeric columns and of the category columns to compare, without identifiers."""
    kept = [name for name in kinds if name not in unused]
    kept = [name for name in kept if not identifies(name, kinds[name], present[name], scaled, share)]
    if not kept:
        raise ValueError(
            f"the real table has nothing to compare: each of its columns, {', '.join(map(repr, kinds))}, looks "
            "like an identifier or free text. Pass features= that turn the rows into numbers."
        )
    return [name for name in kept if kinds[name] != "category"], [name for name in kept if kinds[name] == "category"]


def _number_scales(columns: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Returns each column's centre, its spread, and its minimum and maximum."""
    found = torch.zeros(4, len(columns), dtype=torch.float64, device="cpu")
    for i, cells in enumerate(columns):
        if len(cells) == 0:
            cells = cells.new_zeros(1)
        some = cells[:_SCALE_CELLS] if cells[:_SCALE_CELLS].diff().any() else cells
        found[:2, i], found[2:, i] = torch.cat(scales(some[None])), torch.stack(cells.aminmax())
    return found[0], found[1], found[2:]


def _levels(columns: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the `keys`, `levels` and `widths` of a `TableScaler`, given columns of category codes."""
    keys, levels, widths = [torch.full((1,), -1, dtype=torch.float64, device="cpu")], [indices([0])], []
    for i, cells in enumerate(columns):
        codes, counts = cells.unique(return_counts=True)
        codes, counts = codes[counts > 1], counts[counts > 1]
        keys.append(2 * i + codes)
        levels.append(counts.argsort(descending=True, stable=True).argsort() + 1)
        widths.append(min(len(codes) + 1, _WIDEST_CATEGORY, max(_ALL_CATEGORIES // len(columns), 4)))
    return torch.cat(keys), torch.cat(levels), indices(widths)


_NAMED_AS_KEY = re.compile(r"(?i:(^|[\W_])(id|index|key|no|number)$)|[a-z]I[dD]$|^Unnamed")
_SUBJECTS = (
    "entity|customer|client|patient|subject|subj|participant|user|speaker|person|account|session|visitor|member|"
    "household|student|employee|device"
)
_NAMED_AS_SUBJECT = re.compile(
    rf"(?i:(^|[\W_])(p?id|uu?id|guid)$|^id[\W_]|^({_SUBJECTS})([\W_]?(id|no|nr|number|key))?$)|[a-z]I[dD]$"
)
# A column is mostly unique if a value recurs in fewer other rows of the whole table than this, on average.
_LEAST_REPEATS = 0.7


def identifies(name: str, kind: str, cells: Tensor, thorough: bool, share: float) -> bool:
    """Whether a column is an identifier or free text. `cells` are the fraction `share` of the column.

    Without `thorough`, only text columns whose values are mostly unique count.
    """
    if len(cells) < 8 or not (kind == "category" or (kind == "integer" and thorough)):
        return False
    counts = cells.unique(return_counts=True)[1]
    once, twice = (int((counts == times).sum()) for times in (1, 2))
    if kind == "category":
        return once / len(cells) > (0.5 if len(cells) >= 50 else 0.9) and not (thorough and _recur(once, twice, share))
    # Measurements in so narrow a range would often coincide, so all-distinct values indicate an identifier.
    crowded = len(cells) ** 2 / 2 > 5 * float(cells.max() - cells.min())
    return once == len(cells) and (crowded or bool(_NAMED_AS_KEY.search(name)) or names_subjects(name))


def _recur(once: int, twice: int, share: float) -> bool:
    """A Good-Turing estimate of repeats. With thousands of categories, a small sample also shows most only once."""
    return twice >= 8 and 2 * twice / max(once, 1) / share > _LEAST_REPEATS


def names_subjects(name: str) -> bool:
    return bool(_NAMED_AS_SUBJECT.search(name))
