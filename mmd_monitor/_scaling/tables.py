"""Tables: numbers on one scale, categories one-hot, blanks as flags, and identifiers left out."""

from __future__ import annotations

import re
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.tensors import indices, private_generator, standard_normal
from .._reading.schema import Block, Schema
from .scaler import Layout, Points, Scaler, TableCells, count_sketch, scales, soft_clip

_FAR = 20  # Where real cells are never blank, a blank lies this many spreads out, beyond any real number.
# A number is unseen so many spreads beyond the real range. A shared axis names no column, so it takes only wild ones.
_BEYOND, _WILD = 0.25, 100
MOST_UNSEEN = 64  # In a wider table, several columns share one axis for unseen values, which else would be half of all.
_ONE_HOT = 1.5  # Two categories then lie about as far apart as two numbers at the ends of their bulk.
_WIDEST_CATEGORY, _ALL_CATEGORIES = 64, 2048  # Beyond, levels share places in the one-hot form, to keep it narrow.
_SCALE_CELLS = 2048  # They put a spread within about 3%.


@dataclass
class TableScaler(Scaler):
    names: list[str]  # The columns that are compared: the numbers, and then the categories.
    used: Tensor  # Their places in a block.
    centre: Tensor  # For each column of numbers,
    spread: Tensor
    limits: Tensor  # (2, numbers): the least and the most that is not unseen,
    fill: Tensor  # and what stands in for a blank in it.
    blanks: Tensor  # For each column, whether real cells are blank.
    keys: Tensor  # Sorted: for each level that was seen twice, twice its column's index plus its code,
    levels: Tensor  # and its rank by frequency, from 1. Level 0 is any other.
    widths: Tensor  # The places of each category's one-hot form.
    flagged: Tensor  # The columns of numbers that have real blanks.
    signs: Tensor
    scaled: bool  # If not, numbers keep their values, as they do in an array.

    @classmethod
    def fit(cls, rows: Block, schema: Schema, scaled: bool, share: float = 1.0) -> TableScaler:
        """`rows` are this `share` of all real ones."""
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
        count, values, blank = len(self.centre), block.values[:, self.used], block.blanks[:, self.used]
        numbers = torch.where(blank[:, :count] > 0, self.fill, values[:, :count])
        numbers = soft_clip(numbers, self.centre, self.spread) if self.scaled else numbers

        keys = values[:, count:] + 2 * torch.arange(len(self.widths), device=values.device)
        at = torch.searchsorted(self.keys, keys.contiguous()).clamp_(max=len(self.keys) - 1)
        levels = self.levels[at] * (self.keys[at] == keys)
        one_hot = numbers.new_zeros(len(block), len(self.signs) - count - len(self.flagged))
        one_hot.scatter_(1, self.widths.cumsum(0) - self.widths + levels % self.widths, _ONE_HOT)

        rows = torch.cat([numbers, _ONE_HOT * blank[:, self.flagged].to(numbers.dtype), one_hot], 1)
        if not self.scaled:
            return Points(block, rows, rows)
        unseen = blank * ~self.blanks
        beyond = (values[:, :count] < self.limits[0]) | (values[:, :count] > self.limits[1])
        unseen += torch.cat([beyond, levels == 0], 1) * (1 - blank)
        cells = TableCells(torch.cat([numbers, levels.float()], 1), blank.float(), unseen.float())
        return Points(block, rows, count_sketch(rows, self.signs), cells)

    def layout(self) -> Layout:
        columns, count = torch.arange(len(self.names), device="cpu"), len(self.centre)
        owners = [columns[:count], self.flagged.cpu(), columns[count:].repeat_interleave(self.widths.cpu())]
        members = torch.arange(len(self.signs), device=self.used.device)
        return Layout(self.names, list(map(repr, self.names)), members, torch.cat(owners).to(members.device), count)

    def code(self, column: int, level: int) -> int:
        """The checksum of a level's text."""
        keys = self.keys.cpu() - 2 * (column - len(self.centre))
        return round(float(keys[(keys >= 0) & (keys <= 1) & (self.levels.cpu() == level)]) * 2**32)


def _compared_columns(
    kinds: dict[str, str], unused: list[str], present: dict[str, Tensor], scaled: bool, share: float
) -> tuple[list[str], list[str]]:
    """Those of numbers, and those of categories."""
    kept = [name for name in kinds if name not in unused]
    kept = [name for name in kept if not identifies(name, kinds[name], present[name], scaled, share)]
    if not kept:
        raise ValueError(
            f"the real table has nothing to compare: each of its columns, {', '.join(map(repr, kinds))}, looks "
            "like an identifier or free text. Pass features= that turn the rows into numbers."
        )
    return [name for name in kept if kinds[name] != "category"], [name for name in kept if kinds[name] == "category"]


def _number_scales(columns: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The centre, the spread, and the least and the most of each column."""
    found = torch.zeros(4, len(columns), dtype=torch.float64, device="cpu")
    for i, cells in enumerate(columns):
        if len(cells) == 0:
            cells = cells.new_zeros(1)
        some = cells[:_SCALE_CELLS] if cells[:_SCALE_CELLS].diff().any() else cells
        found[:2, i], found[2:, i] = torch.cat(scales(some[None])), torch.stack(cells.aminmax())
    return found[0], found[1], found[2:]


def _levels(columns: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """`keys`, `levels` and `widths`, for columns of codes."""
    keys, levels, widths = [torch.full((1,), -1, dtype=torch.float64, device="cpu")], [indices([0])], []
    for i, cells in enumerate(columns):
        codes, counts = cells.unique(return_counts=True)
        codes, counts = codes[counts > 1], counts[counts > 1]
        keys.append(2 * i + codes)
        levels.append(counts.argsort(descending=True, stable=True).argsort() + 1)
        widths.append(min(len(codes) + 1, _WIDEST_CATEGORY, max(_ALL_CATEGORIES // len(columns), 4)))
    return torch.cat(keys), torch.cat(levels), indices(widths)


_NAMED_AS_KEY = re.compile(r"(?i:(^|[\W_])(id|index|key|no|number)$)|[a-z]I[dD]$|^Unnamed")
_SUBJECTS = "entity|customer|client|patient|subject|participant|user|speaker|person|account|session|visitor|member"
_NAMED_AS_SUBJECT = re.compile(
    rf"(?i:(^|[\W_])(id|uu?id|guid)$|^id[\W_]|^({_SUBJECTS})([\W_]?(id|no|nr|number|key))?$)|[a-z]I[dD]$"
)
_FEW_SUBJECTS = 30  # An id with no more values is a code for a region or a product line, which a generator keeps.
_LEAST_REPEATS = 0.7  # A value with fewer other rows, on average and in the whole table, mostly stands alone.


def identifies(name: str, kind: str, cells: Tensor, thorough: bool, share: float) -> bool:
    """`cells` are this `share` of a column's. The default axes leave out only texts that mostly stand alone."""
    if len(cells) < 8 or not (kind == "category" or (kind == "integer" and thorough)):
        return False
    counts = cells.unique(return_counts=True)[1]
    if thorough and names_subjects(name) and len(counts) > _FEW_SUBJECTS:
        return True
    once, twice = (int((counts == times).sum()) for times in (1, 2))
    if kind == "category":
        # Good and Turing's estimate. Of thousands of categories, a few rows show most only once too.
        repeats = thorough and twice >= 8 and 2 * twice / max(once, 1) / share > _LEAST_REPEATS
        return once / len(cells) > (0.5 if len(cells) >= 50 else 0.9) and not repeats
    # Measurements this dense would often coincide.
    crowded = len(cells) ** 2 / 2 > 5 * float(cells.max() - cells.min())
    return once == len(cells) and (crowded or bool(_NAMED_AS_KEY.search(name)))


def names_subjects(name: str) -> bool:
    return bool(_NAMED_AS_SUBJECT.search(name))
